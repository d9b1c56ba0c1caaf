"""From Hydra overrides to a resolved configuration."""

import secrets
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dynlearn.config.from_data import implied_by_data
from dynlearn.config.implied import implied_groups
from dynlearn.config.loggers import name_loggers
from dynlearn.config.overrides import DECIDING, only, unknown_key, written
from dynlearn.config.request import Request
from dynlearn.config.tree import Config
from dynlearn.errors import UserError

# Hydra names default folders to the second, so two launches would collide.
OmegaConf.register_new_resolver("dynlearn.token", lambda: secrets.token_hex(2), replace=True)


def choices(values: Config) -> list[str]:
    """Remove from `values` what decides which files are read, and return it as overrides."""
    keys = [
        key for key, x in values.items() if key.lstrip("+") in DECIDING and not isinstance(x, dict)
    ]
    return [f"{key}={written(values.pop(key))}" for key in keys]


def compose_raw(application: str, overrides: list[str]) -> DictConfig:
    """Compose `conf/<application>.yaml` with its `hydra` section, and shorten Hydra's errors."""
    request = Request.of(overrides)
    layers, checked = request.layers, request.overrides
    try:
        with request.composing():
            last = [layers.store(checked, request.plugins)] if layers.files else []
            return hydra.compose(application, checked + last, return_hydra_config=True)
    except UserError as error:
        unknown = [key for key in request.typed if f"Could not override '{key}'" in str(error)]
        if not unknown:
            raise
    valid = [] if unknown[0] in DECIDING else only(overrides, DECIDING)
    raise unknown_key(unknown[0], resolve(compose_raw(application, valid)))


def resolve(raw: DictConfig) -> Config:
    """Plain dictionaries, without the sections that only serve the composition."""
    systems = OmegaConf.select(raw, "recipe.systems")
    if systems and raw.system.kind not in systems:
        raise UserError(
            f"recipe={raw.recipe.name} is published only for {' and '.join(systems)}. "
            f"Use recipe=fast with system={raw.system.kind}."
        )
    kept = [str(key) for key in raw if key not in ("hydra", "sweep", "resume")]
    try:
        config: Any = OmegaConf.to_container(OmegaConf.masked_copy(raw, kept), resolve=True)
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    config.get("recipe", {}).pop("systems", None)
    name_loggers(config)
    return config


def compose(overrides: list[str], values: Config | None = None) -> Config:
    """The training configuration that these command-line overrides give.

    Args:
        overrides: As on the command line.
        values: Dotted keys that the caller is going to set, and that may imply a group.
    """
    given = Request.of(overrides).given(values or {})
    keys = implied_by_data(given)
    groups = choices(implied_groups(given | keys)) + choices(keys)
    of_data = [f"{key}={written(value)}" for key, value in keys.items()]
    return resolve(compose_raw("train", groups + overrides + of_data))

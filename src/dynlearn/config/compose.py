"""From Hydra overrides to a resolved configuration."""

import difflib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dynlearn.config.implied import implied_groups
from dynlearn.config.loggers import name_loggers
from dynlearn.config.registered import options, registered_systems, store_option
from dynlearn.config.tree import CONF, Config, flatten
from dynlearn.errors import UserError

GROUPS = (
    "system",
    "method",
    "model",
    "trainer",
    "recipe",
    "solver",
    "callbacks",
    "evaluation",
    "logger",
    "sweep",
)

# Hydra names default folders to the second, so two launches would collide.
OmegaConf.register_new_resolver("dynlearn.token", lambda: secrets.token_hex(2), replace=True)


@contextmanager
def hydra_session() -> Iterator[None]:
    """Initialise Hydra on `conf/`, and restore a caller's own Hydra application afterwards."""
    state = GlobalHydra.instance()
    outer, state.hydra = state.hydra, None
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = outer


def parse(overrides: list[str]) -> list[Override]:
    """Parse overrides by Hydra's grammar, and name the first that cannot be read."""
    parsed = []
    for text in overrides:
        try:
            parsed += OverridesParser.create().parse_overrides([text])
        except HydraException:
            raise UserError(
                f"Cannot read the argument {text!r}. Write key=value, and quote a value that "
                "holds other signs, as in \"key='a=b, c'\"."
            ) from None
    return parsed


def choices(values: Config) -> list[str]:
    """Remove the groups from `values`, and return them as overrides for `compose`."""
    return [f"{group}={values.pop(group)}" for group in GROUPS if group in values]


def unknown_key(key: str, config: Config) -> UserError:
    """The error for a key that `config` lacks, with the nearest key that it has."""
    close = difflib.get_close_matches(key, [*flatten(config), *GROUPS], n=1, cutoff=0.75)
    hint = f"Did you mean {close[0]}?" if close else "See the keys with --cfg job."
    return UserError(f"{key} is not a setting of this run. {hint}")


def _checked(override: Override, application: str) -> str:
    """The text to give Hydra. A list of values, or an option that is not known, is refused."""
    key, text = override.key_or_group, override.input_line or ""
    if override.is_sweep_override():
        raise UserError(
            f"{text} lists several values. Add -m to sweep over them, or write a list in brackets."
        )
    chooses = key in GROUPS and not override.is_delete() and application == "train"
    several = chooses and key in ("logger", "callbacks") and isinstance(override.value(), list)
    if several and all(name in options(key) for name in override.value()):  # type: ignore[union-attr]
        return text
    if not chooses or (name := str(override.value())) in options(key):
        return text
    if key == "system" and name in registered_systems():
        return store_option(name)
    raise UserError(f"{text} is not known. Choose {key} from: {', '.join(options(key))}.")


def compose_raw(application: str, overrides: list[str]) -> DictConfig:
    """Compose `conf/<application>.yaml` with its `hydra` section, and shorten Hydra's errors."""
    parsed = parse(overrides)
    checked = [_checked(override, application) for override in parsed]
    try:
        with hydra_session():
            return hydra.compose(application, checked, return_hydra_config=True)
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).strip()
    for override in parsed:
        if f"Could not override '{override.key_or_group}'" in message:
            groups = [o.input_line or "" for o in parsed if o.key_or_group in GROUPS]
            valid = groups if application == "train" and override.input_line not in groups else []
            raise unknown_key(override.key_or_group, resolve(compose_raw(application, valid)))
    raise UserError("\n".join(message.splitlines()[:8]))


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


def compose(overrides: list[str]) -> Config:
    """The training configuration that these command-line overrides give."""
    given = {x.key_or_group: x.value() for x in parse(overrides) if not x.is_sweep_override()}
    implied = [f"{group}={name}" for group, name in implied_groups(given).items()]
    return resolve(compose_raw("train", implied + overrides))

"""Overrides, as Hydra writes them: reading, writing and applying them."""

import difflib
import json
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from dynlearn.config.project import SEARCHPATH
from dynlearn.config.schema import LightningSettings
from dynlearn.config.trainer_arguments import REFUSED
from dynlearn.config.tree import Config, flatten, matches, updated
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
    "experiment",
)
LIGHTNING_KEYS = tuple(f"trainer.{key}" for key in LightningSettings.model_fields)
# These keys, and those below them, may be set though no file has them.
OPEN = ("method.terms", "model.args", "callbacks", *LIGHTNING_KEYS)

DECIDING = (*GROUPS, SEARCHPATH, "plugins")  # these decide which files and classes there are


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([text])[0]
    except HydraException:
        raise UserError(
            f"Cannot read the argument {text!r}. Write key=value, and quote a value that "
            "holds other signs, as in \"key='a=b, c'\"."
        ) from None


def parse(overrides: list[str]) -> list[Override]:
    """Parse overrides by Hydra's grammar, and name the first that cannot be read."""
    return list(map(_parsed, overrides))


def only(overrides: list[str], keys: tuple[str, ...]) -> list[str]:
    """The overrides of these keys."""
    return [text for text in overrides if _parsed(text).key_or_group in keys]


def single_valued(overrides: list[str]) -> list[str]:
    """The overrides that sweep over nothing."""
    return [text for text in overrides if not _parsed(text).is_sweep_override()]


def written(value: Any) -> str:
    """In the grammar of Hydra's overrides, with quotes where that needs them."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{written(x)}" for key, x in value.items()) + "}"
    if not isinstance(value, str | Path):
        return json.dumps(value, default=str)
    with suppress(UserError):
        read = _parsed(f"key={value}")
        if not read.is_sweep_override() and read.value() == str(value):
            return str(value)
    return QuotedString(str(value), Quote.double).with_quotes()


def unknown_key(key: str, config: Config) -> UserError:
    """The error for a key that `config` lacks, with the nearest key that it has."""
    if key in REFUSED:
        return UserError(f"{key} cannot work here: {REFUSED[key]}.")
    close = difflib.get_close_matches(key, [*flatten(config), *GROUPS], n=1, cutoff=0.75)
    hint = f"Did you mean {close[0]}?" if close else "See the keys with --cfg job."
    return UserError(f"{key} is not a setting of this run. {hint}")


def with_values(config: Config, values: Config) -> Config:
    """Set dotted keys as Hydra would, but with nothing interpolated.

    Args:
        config: A whole configuration.
        values: A key that `config` lacks needs a `+`, unless it is in an open section. A `~`
            clears a key. A mapping is merged into its section.
    """
    known = flatten(config)
    for key, value in values.items():
        name = key.lstrip("+~")
        is_new = not any(matches(x, (name,)) for x in known)
        if is_new and not key.startswith("+") and not matches(name, OPEN):
            raise unknown_key(name, config)
        config = updated(config, flatten({name: None if key.startswith("~") else value}))
    return config

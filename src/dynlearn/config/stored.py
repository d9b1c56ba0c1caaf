"""Overrides on top of a stored configuration, for `resume=` and `run=`."""

import json
import shlex
from contextlib import suppress
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from dynlearn._compat.config import upgraded
from dynlearn.config.compose import GROUPS, compose, options, parse, unknown_key
from dynlearn.config.tree import Config, flatten, is_open, matches, updated
from dynlearn.errors import UserError

# These name the user's code. They are never taken from a run folder, since that would run it.
CODE_KEYS = (
    "system.field",
    "system.step",
    "system.jac",
    "system.tangent",
    "system.known",
    "system.command",
    "system.url",
    "system.observe",
    "system.lift",
    "system.baseline",
    "model.factory",
)
# These may change when a run is resumed.
INCIDENTAL = (
    *CODE_KEYS,
    "evaluation",
    "logger",
    "system.dim",
    "system.region",
    "system.shape",
    "system.reference",
    "system.variables",
    *(f"system.{key}" for key in ("path", "answers", "workers", "dask", "timeout")),
    "trainer.accelerator",
    "trainer.checkpoint_seconds",
    "trainer.max_time",
)
# These may differ when a model is evaluated, as may parameters of the known physics.
EVALUATION_KEYS = (
    *INCIDENTAL,
    *(f"system.{key}" for key in ("dt", "substeps", "rollout_dt", "transient", "max_calls", "u0")),
    *(f"data.{key}" for key in ("trajectories", "duration", "stride", "seed")),
    "solver",
    "threads",
    "trainer.devices",
)


def overlay(stored: Config, overrides: list[str]) -> Config:
    """Apply overrides without letting Hydra interpolate or instantiate anything stored.

    Args:
        stored: The configuration of a run folder.
        overrides: As on the command line. A group's option replaces its whole section.

    Raises:
        UserError: For an unknown key, or another system, recipe, method or model.
    """
    stored, parsed = upgraded(stored), parse(overrides)
    chosen = {o.key_or_group: o.value() for o in parsed if o.key_or_group in GROUPS}
    names = {group: stored[group]["name"] for group in ("recipe", "method", "model")}
    names["system"] = stored["system"]["kind"]
    for group, name in names.items():
        if chosen.pop(group, name) != name:
            raise UserError(
                f"The run was trained with {group}={name}, and {group} cannot change. "
                f"Leave {group}= out, or train a new run."
            )
    config = stored
    if chosen:
        # A model or a system from outside the package may be no option of its group.
        known = {group: name for group, name in names.items() if name in options(group)}
        fresh = compose([f"{group}={name}" for group, name in (known | chosen).items()])
        sections = {group: fresh[group] for group in chosen if group in fresh}
        if "trainer" in sections:  # the rest of that section belongs to the recipe
            sections["trainer"] = stored["trainer"] | {"devices": fresh["trainer"]["devices"]}
        config = stored | sections
    values = {o.key_or_group: o.value() for o in parsed if o.key_or_group not in GROUPS}
    for key in values:
        if key not in flatten(config):
            raise unknown_key(key, config)
    dt = stored["system"]["dt"]
    if stored["system"].get("learn_as") == "map" and values.get("system.dt", dt) != dt:
        raise UserError(
            f"system.dt={values['system.dt']}: the model is a map over {dt}. Leave it out, or "
            "train a new model with it."
        )
    return updated(config, values)


def _written(value: Any) -> str:
    """In the grammar of Hydra's overrides, with quotes where that needs them."""
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if not isinstance(value, str):
        return json.dumps(value)
    with suppress(UserError):
        (read,) = parse([f"key={value}"])
        if not read.is_sweep_override() and read.value() == value:
            return value
    return QuotedString(value, Quote.double).with_quotes()


def _names_code(key: str, value: Any) -> bool:
    return bool(value) and not (key == "system.observe" and isinstance(value, list))


def code_overrides(config: Config, keys: tuple[str, ...] = CODE_KEYS) -> list[str]:
    """The overrides that name again each of `keys` that the `config` has set."""
    flat = flatten(config)
    return [f"{key}={_written(flat[key])}" for key in keys if _names_code(key, flat.get(key))]


def require_code(stored: Config, overrides: list[str], keys: tuple[str, ...] = CODE_KEYS) -> None:
    """Refuse unless `overrides` names again each of `keys` that the stored run has set."""
    given = {o.key_or_group for o in parse(overrides)}
    if missing := code_overrides(stored, tuple(key for key in keys if key not in given)):
        raise UserError(
            "This run needs your own code, and a run folder is never allowed to import, start or "
            f"connect to any. If you trust it, add: {shlex.join(missing)}"
        )


def differences(stored: Config, wanted: Config, ignored: tuple[str, ...]) -> dict[str, str]:
    """Describe each key that differs and is not `ignored`. `auto` agrees with any value."""
    before, after = flatten(upgraded(stored)), flatten(upgraded(wanted))
    if isinstance(after.get("system.u0"), str):  # a file, of which the run holds the numbers
        del after["system.u0"]
    if not all(_names_code("system.observe", x.get("system.observe")) for x in (before, after)):
        ignored = tuple(key for key in ignored if key != "system.observe")
    return {
        key: f"{key}={value} (the run has {before.get(key)})"
        for key, value in after.items()
        if not is_open(key, value) and value != before.get(key) and not matches(key, ignored)
    }

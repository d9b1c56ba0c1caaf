"""Overrides on top of a stored configuration, for `resume=` and `run=`."""

from dynlearn._compat.config import upgraded
from dynlearn.config.compose import GROUPS, compose, parse, unknown_key
from dynlearn.config.implied import BLACK_BOXES
from dynlearn.config.tree import Config, flatten, is_open, matches, updated
from dynlearn.errors import UserError

# These name the user's code. They are never taken from a run folder, since that would run it.
CODE_KEYS = (
    "system.field",
    "system.step",
    "system.jac",
    "system.tangent",
    "system.known",
    "model.factory",
)
# These have no bearing on the weights.
INCIDENTAL = (
    *CODE_KEYS,
    "evaluation",
    "logger",
    "system.dim",
    "system.region",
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

# A run of format 1 does not hold these.
LATER_KEYS = ("system.answers", "system.workers", "system.dask", "system.timeout")


def overlay(stored: Config, overrides: list[str]) -> Config:
    """Apply overrides without letting Hydra interpolate or instantiate anything stored."""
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
        fresh = compose([f"{group}={name}" for group, name in (names | chosen).items()])
        sections = {group: fresh[group] for group in chosen if group in fresh}
        if "trainer" in sections:  # the rest of that section belongs to the recipe
            sections["trainer"] = stored["trainer"] | {"devices": fresh["trainer"]["devices"]}
        config = stored | sections
    values = {o.key_or_group: o.value() for o in parsed if o.key_or_group not in GROUPS}
    is_black_box = names["system"] in BLACK_BOXES
    for key in values:
        if key not in flatten(config) and not (key in LATER_KEYS and is_black_box):
            raise unknown_key(key, config)
    dt = stored["system"]["dt"]
    if stored["system"].get("learn_as") == "map" and values.get("system.dt", dt) != dt:
        raise UserError(
            f"system.dt={values['system.dt']}: the model is a map over {dt}. Leave it out, or "
            "train a new model with it."
        )
    return updated(config, values)


def require_code(stored: Config, overrides: list[str], keys: tuple[str, ...] = CODE_KEYS) -> None:
    """The user's functions must be named again on the command line."""
    given, flat = {o.key_or_group for o in parse(overrides)}, flatten(stored)
    missing = [f"{key}={flat[key]}" for key in keys if flat.get(key) and key not in given]
    if missing:
        raise UserError(
            "This run needs your own code, and a run folder is never allowed to import any. "
            f"If you trust it, add: {' '.join(missing)}"
        )


def differences(stored: Config, wanted: Config, ignored: tuple[str, ...]) -> dict[str, str]:
    """Keys that differ, each with a description. `auto` agrees with any stored value."""
    before, after = flatten(upgraded(stored)), flatten(upgraded(wanted))
    if isinstance(after.get("system.u0"), str):  # a file, of which the run holds the numbers
        del after["system.u0"]
    return {
        key: f"{key}={value} (the run has {before.get(key)})"
        for key, value in after.items()
        if not is_open(key, value) and value != before.get(key) and not matches(key, ignored)
    }

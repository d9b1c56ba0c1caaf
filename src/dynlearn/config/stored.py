"""Overrides on top of a stored configuration, for `resume=` and `run=`."""

import copy
import shlex
from typing import Any

import dynlearn
from dynlearn._compat.config import upgraded
from dynlearn.config.compose import choices, compose
from dynlearn.config.overrides import GROUPS, LIGHTNING_KEYS, only, parse, with_values, written
from dynlearn.config.project import SEARCHPATH
from dynlearn.config.registered import options, registered_systems
from dynlearn.config.request import Request
from dynlearn.config.tree import AUTO, TARGET, Config, flatten, is_open, matches
from dynlearn.errors import UserError

# These name the user's code. They are never taken from a run folder, since that would run it.
CODE_KEYS = (
    "system.field",
    "system.step",
    "system.jac",
    "system.tangent",
    "system.adjoint",
    "system.known",
    "system.command",
    "system.url",
    "system.observe",
    "system.lift",
    "system.baseline",
    "model.factory",
)
ADDRESSES = ("logger.tracking_uri",)  # nor are these, though a model can do without them
FIXED = ("system", "recipe", "method", "model")  # the groups that a stored run cannot change
UNSTORED = ("hydra", "sweep", "experiment")  # these only serve the composition
# These may change when a run is resumed.
INCIDENTAL = (
    *CODE_KEYS,
    "plugins",
    "optimized_metric",
    "callbacks",
    *LIGHTNING_KEYS,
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


def asked(overrides: list[str]) -> tuple[Config, Config]:
    """The groups, and the keys with any `+` or `~`, that overrides and the user's files set."""
    request = Request.of(overrides)
    values = {f"+{key}": x for key, x in request.in_files().items()}
    values |= {x.get_key_element(): x.value() for x in parse(overrides)}
    groups = {x: request.chosen[x] for x in GROUPS if x in request.chosen and x not in UNSTORED}
    own = [key for key in values if key.lstrip("+~") not in GROUPS]
    return groups, {key: values[key] for key in own if not matches(key.lstrip("+"), UNSTORED)}


def named(overrides: list[str]) -> Config:
    """The dotted keys, and the whole sections, that overrides or the user's files set."""
    groups, values = asked(overrides)
    sections = {group: x for group, x in groups.items() if group not in (*FIXED, "trainer")}
    return sections | flatten({key.lstrip("+~"): value for key, value in values.items()})


def overlay(stored: Config, overrides: list[str]) -> Config:
    """Apply overrides without letting Hydra interpolate or instantiate anything stored.

    Args:
        stored: The configuration of a run folder.
        overrides: As on the command line. A group's option replaces its whole section.

    Raises:
        UserError: For an unknown key, or another system, recipe, method or model.
    """
    stored = upgraded(stored)
    chosen, values = asked(overrides)
    names = {group: stored[group]["kind" if group == "system" else "name"] for group in FIXED}
    for group, name in names.items():
        option = chosen.get(group, name)
        # An option of the user's is known by the values that it sets, which are compared later.
        if option != name and option in (*options(group), *registered_systems()):
            raise UserError(
                f"The run was trained with {group}={name}, and {group} cannot change. "
                f"Leave {group}= out, or train a new run."
            )
    config, replaced = stored, [group for group in chosen if group not in FIXED]
    if replaced or "${" in str(values):
        # A model or a system from outside the package may be no option of its group.
        known = {group: name for group, name in names.items() if name in options(group)}
        project = only(overrides, (SEARCHPATH, "experiment", "plugins"))
        fresh = compose(choices(known | chosen) + project)
        sections = {group: fresh[group] for group in replaced if group in fresh}
        if "trainer" in sections:  # the rest of that section belongs to the recipe
            own = {key: fresh["trainer"][key] for key in ("devices", "accelerator")}
            sections["trainer"] = stored["trainer"] | own
        config, flat = stored | sections, flatten(fresh)
        values = {k: flat.get(k.lstrip("+"), x) if "${" in str(x) else x for k, x in values.items()}
    config = with_values(config, values)
    dt = stored["system"]["dt"]
    if stored["system"].get("learn_as") == "map" and config["system"]["dt"] != dt:
        raise UserError(
            f"system.dt={config['system']['dt']}: the model is a map over {dt}. Leave it out, or "
            "train a new model with it."
        )
    return config


def _names_code(key: str, value: Any) -> bool:
    return bool(value) and not (key == "system.observe" and isinstance(value, list))


def _acting(config: Config) -> Config:
    """The keys through which a job would build an object, or connect to a logger's server."""
    flat = flatten(config)
    return {key: x for key, x in flat.items() if x and (TARGET in f"{key}{x}" or key in ADDRESSES)}


def training_code(config: Config) -> tuple[str, ...]:
    """The keys that must be named again for this run's training to go on."""
    return (*CODE_KEYS, "plugins", *_acting(config))


def disarmed(config: Config, trusted: Config) -> Config:
    """Clear each entry that holds a `_target_` or an address which is not among `trusted` keys."""
    config = copy.deepcopy(config)
    kept = {key: x for key, x in config.items() if isinstance(x, dict) and not trusted.get(key)}
    for section, entries in kept.items():
        for name, entry in entries.items():
            if any(trusted.get(key) != x for key, x in _acting({section: {name: entry}}).items()):
                entries[name] = None
    return config


def code_overrides(config: Config, keys: tuple[str, ...] = CODE_KEYS) -> list[str]:
    """The overrides that name again each of `keys` that the `config` has set."""
    flat = flatten(config)
    return [f"{key}={written(flat[key])}" for key in keys if _names_code(key, flat.get(key))]


def require_code(stored: Config, overrides: list[str], keys: tuple[str, ...] = CODE_KEYS) -> None:
    """Refuse unless `overrides` names again each of `keys` that the stored run has set."""
    given = tuple(named(overrides))
    keys = (*keys, "plugins") if "plugins" not in keys and lacks_plugins(stored) else keys
    if missing := code_overrides(stored, tuple(key for key in keys if not matches(key, given))):
        raise UserError(
            "This run needs your own code, and a run folder is never allowed to import, start or "
            f"connect to any. If you trust it, add: {shlex.join(missing)}"
        )


def lacks_plugins(stored: Config) -> bool:
    """Whether the run had plug-ins, and its system or its model is not registered here."""
    if not stored.get("plugins"):
        return False  # without PyTorch
    has_system = stored["system"]["kind"] in dynlearn.SYSTEMS
    return not has_system or stored["model"]["name"] not in (*dynlearn.MODELS, AUTO)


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

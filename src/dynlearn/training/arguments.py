"""From the arguments of `fit` and `judge` to settings and a system."""

import os
from numbers import Integral, Real
from typing import Any

from torch import nn

from dynlearn.config.checks import notice_unused, validate
from dynlearn.config.compose import choices, compose
from dynlearn.config.overrides import with_values
from dynlearn.config.request import Request, naming_files
from dynlearn.config.schema import Settings
from dynlearn.config.sizes import require_room
from dynlearn.config.stored import CODE_KEYS
from dynlearn.config.tree import Config
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import Field
from dynlearn.errors import UserError
from dynlearn.sampling.pipeline.build import build_system
from dynlearn.systems.base import System
from dynlearn.systems.registry import SYSTEMS, system_class
from dynlearn.systems.simulators.signature import TIME_NAMES, accepts, parameter_names
from dynlearn.systems.simulators.states import as_plain, start_state
from dynlearn.training.devices import usable_accelerator


def _is_data(value: Any) -> bool:
    """Whether this is an xarray `DataArray` or `Dataset`."""
    return hasattr(value, "coords") and hasattr(value, "dims")


def _holds_data(value: Any) -> bool:
    several = isinstance(value, list | tuple) and len(value) > 0
    return all(map(_is_data, value if several else [value]))


def plain(value: Any) -> Any:
    """The value as plain data that YAML can hold. A function is recorded by its name."""
    if _is_data(value):
        return f"<{type(value).__name__}>"
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return f"{getattr(value, '__module__', None)}:{name}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return value if value is None or isinstance(value, str | bool) else repr(value)


def kinds_of(f: Any) -> list[str]:
    """The systems that `f` may be, the likelier first."""
    if isinstance(f, str):
        return [f]
    if not callable(f):
        raise UserError(
            f"Expected a function, the name of a system or xarray data, not {f!r:.200}."
        )
    timed = set(parameter_names(f)[:2]) & set(TIME_NAMES)
    if isinstance(f, Field) or (accepts(f, 0) and not timed):
        return ["custom"]
    return ["custom", "scipy"] if isinstance(f, nn.Module) or accepts(f, 0) else ["scipy", "custom"]


def named_system(keys: Config) -> type[System]:
    """The class that the key `system` names, for its traits. Without one, the base class."""
    kind, own = str(keys.get("system")), {k.removeprefix("system."): x for k, x in keys.items()}
    return system_class(kind, own) if kind in SYSTEMS else System


def _start(u0: Any, keeps_shape: bool) -> Any:
    """The start state as the configuration holds it. A batch of one is taken for its state."""
    if u0 is None or isinstance(u0, str | os.PathLike):
        return u0
    flat, layout = start_state(u0)
    state = as_plain(flat, layout)
    return state[0] if len(layout.shape) == 2 and len(state) == 1 and not keeps_shape else state


def _as_black_box(f: Dynamics) -> tuple[Any, Config]:
    """A model or a system that is no plain PyTorch field, with the keys that describe it."""
    space = f.space
    keys = {"system.period": space.period, "system.angles": list(space.angles) or None}
    if not f.is_map:
        return (lambda t, u: f.rhs(t, u)), keys | {"system": "scipy"}
    kind = {"system": "map"} if f.dt == 1 else {"system": "stepper", "system.dt": f.dt}
    step = (lambda u, t: f.step(u, t)) if space.forced else (lambda u: f.step(u))
    return step, keys | kind | {"system.vectorized": True}


def configure(f: Any, given: Config, overrides: Config | None) -> tuple[Settings, System]:
    """The settings and the system that a call of `fit` or `judge` describes.

    Where the signature leaves open whether `f` is NumPy or PyTorch, each is tried.

    Args:
        f: The simulator, the name of a system, or data as xarray objects.
        given: Keys and groups from the call's own arguments. Those that are None are left out.
        overrides: The user's keys and groups, which win.
    """
    overrides = overrides or {}
    if _holds_data(f):
        if given.get("system.u0") is not None:
            raise UserError("Data need no u0. Leave it out, and give any interval as dt=.")
        f, given = "data", given | {"system.path": f}
    chosen = Request.of(choices(dict(overrides))).chosen
    # An experiment's system, logger and evaluation win over the function's defaults.
    in_files = {key: chosen[key] for key in ("system", "logger", "evaluation") if key in chosen}
    given = given | in_files | ({"system": None} if isinstance(f, str) else {})
    values = {key: value for key, value in given.items() if value is not None} | overrides
    if isinstance(f, Dynamics) and (
        f.is_map or f.space.circles or isinstance(f, System) and f.simulator
    ):
        f, keys = _as_black_box(f)
        values = keys | values | {"system": keys["system"]}
    if "system.u0" in values:
        values["system.u0"] = _start(values["system.u0"], named_system(values).steps)
    refusals = []
    for kind in [values["system"]] if "system" in values else kinds_of(f):
        try:
            with naming_files(choices(dict(overrides)), values):
                return _configured(f, values | {"system": kind})
        except UserError as refusal:
            refusals.append(refusal)
    # An attempt that found a dependence on t had understood the function.
    raise next((x for x in refusals if "system.period" in str(x)), refusals[0])


def _configured(f: Any, values: Config) -> tuple[Settings, System]:
    deciding = choices(values)
    config = compose(deciding, values)
    if not isinstance(f, str):
        values = {"system.step" if "step" in config["system"] else "system.field": f} | values
    added = {"+" * (key in ("judged", "system.learn_as")) + key: x for key, x in values.items()}
    settings = validate(with_values(config, plain(added)))
    notice_unused(settings, [*Request.of(deciding).experiment_keys(), *values])
    usable_accelerator(settings.trainer.accelerator)
    require_room(settings)
    if settings.trainer.devices > 1:
        raise UserError("From Python, a run uses one device. For more, use dynlearn train.")
    own = [
        key for key in (*CODE_KEYS, "system.args") if key.startswith("system.") and key in values
    ]
    own += ["system.path"] * _holds_data(values.get("system.path"))
    return settings, build_system(settings, {key[7:]: values[key] for key in own})

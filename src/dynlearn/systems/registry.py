"""Reference systems, by name."""

import inspect
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from dynlearn.dynamics.integrator import Integrator
from dynlearn.errors import UserError
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded
from dynlearn.systems.dysts import Dysts
from dynlearn.systems.family import Family, ranges_of
from dynlearn.systems.kolmogorov import Kolmogorov
from dynlearn.systems.ks import KuramotoSivashinsky
from dynlearn.systems.lorenz63 import Lorenz63
from dynlearn.systems.lorenz96 import Lorenz96
from dynlearn.systems.lorenz96_single import Lorenz96Single
from dynlearn.systems.rossler import Rossler
from dynlearn.systems.simulators.base import Simulator
from dynlearn.systems.simulators.program import Program
from dynlearn.systems.simulators.umbridge_model import UMBridgeModel
from dynlearn.systems.user import UserSystem, require_step
from dynlearn.systems.user_defined import Custom, Map, Scipy, Stepper

# A `Simulator` that is listed here becomes a system that calls it as a black box.
SYSTEMS: dict[str, type[System] | type[Simulator]] = {
    "lorenz63": Lorenz63,
    "lorenz96": Lorenz96,
    "lorenz96_single": Lorenz96Single,
    "ks": KuramotoSivashinsky,
    "kolmogorov": Kolmogorov,
    "rossler": Rossler,
    "custom": Custom,
    "scipy": Scipy,
    "stepper": Stepper,
    "map": Map,
    "program": Program,
    "umbridge": UMBridgeModel,
    "dysts": Dysts,
    "data": Recorded,
}


def system_class(kind: str, keys: Mapping[str, Any] | None = None) -> type[System]:
    """The class of `system=KIND`. Its `keys` may decide a trait, as `system.returns` does."""
    if kind not in SYSTEMS:
        raise UserError(f"Unknown system {kind!r}. Choose from: {', '.join(SYSTEMS)}.")
    found = SYSTEMS[kind]
    if issubclass(found, Simulator):
        case = found.case(keys or {})
        return type(kind, (UserSystem,), {"simulator_class": case, "__module__": __name__})
    return found


def keys_of(kind: type[System]) -> dict[str, inspect.Parameter]:
    """The `system` keys that a class takes, with its simulator's own if it passes them on."""
    keys = dict(inspect.signature(kind).parameters)
    if issubclass(kind, UserSystem) and "keys" in keys:
        del keys["keys"]
        own, shared = (inspect.signature(x).parameters for x in (kind.simulator_class, Simulator))
        keys |= {name: x for name, x in own.items() if name not in shared}
    return keys


def build(kind: type[System], parameters: dict[str, Any]) -> System:
    """A system from its class and its keys, which are checked. Any takes `dt`, for its `step`."""
    accepted = keys_of(kind)
    dt = None if "dt" in accepted else parameters.pop("dt", None)
    if "vary" not in accepted and (ranges := ranges_of(parameters.pop("vary", None))):
        numbers = [key for key, x in accepted.items() if x.annotation is float]
        if unknown := [name for name in ranges if name not in numbers]:
            raise UserError(
                f"system.vary names {unknown[0]}, and this system can vary: {', '.join(numbers)}."
            )
        over = getattr(kind, "family", Family)  # a system that is not linear in them has its own
        family = over(lambda **values: build(kind, parameters | values | {"dt": dt}), ranges)
        family.fixed = {name: parameters.get(name, accepted[name].default) for name in ranges}
        return family
    for key, value in parameters.items():
        if key not in accepted:
            name = next((name for name, x in SYSTEMS.items() if x is kind), kind.__name__)
            raise UserError(
                f"system.{key} is not known to {name}, which takes: {', '.join(accepted)}."
            )
        number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if accepted[key].annotation is float and not number:
            raise UserError(f"system.{key}={value}: use a finite number.")
    system = kind(**parameters)
    if dt is not None:
        usual = system.integrator or Integrator(system.solver, require_step(dt))
        system.integrator = usual.over(require_step(dt))
    return system


def make_system(kind: str, /, **parameters: Any) -> System:
    """A reference system, with the methods of a model.

    Args:
        kind: An option of the `system` group, such as `"lorenz96"`, `"scipy"` or `"map"`.
        **parameters: Its keys, such as `F=20`, or `field=rhs, u0=[1, 1, 1], period=6.2832`.
            `dt` is the default length of `step`.

    Returns:
        An `nn.Module` from `[batch, d]` states to du/dt, with `step` and `step_jacobian`.

    Raises:
        UserError: For an unknown kind or key, or a function that fails at `u0` or depends on t
            with no `period` given.
    """
    return build(system_class(kind, parameters), parameters)

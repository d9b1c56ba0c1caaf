"""Reference systems, by name."""

import inspect
import math
from numbers import Real
from typing import Any

from dynlearn.errors import UserError
from dynlearn.systems.base import System
from dynlearn.systems.custom import Custom
from dynlearn.systems.data import Recorded
from dynlearn.systems.dysts import Dysts
from dynlearn.systems.ks import KuramotoSivashinsky
from dynlearn.systems.lorenz63 import Lorenz63
from dynlearn.systems.lorenz96 import Lorenz96
from dynlearn.systems.lorenz96_single import Lorenz96Single
from dynlearn.systems.rossler import Rossler
from dynlearn.systems.simulator import Scipy

SYSTEMS: dict[str, type[System]] = {
    "lorenz63": Lorenz63,
    "lorenz96": Lorenz96,
    "lorenz96_single": Lorenz96Single,
    "ks": KuramotoSivashinsky,
    "rossler": Rossler,
    "custom": Custom,
    "scipy": Scipy,
    "dysts": Dysts,
    "data": Recorded,
}


def system_class(kind: str) -> type[System]:
    if kind not in SYSTEMS:
        raise UserError(f"Unknown system {kind!r}. Choose from: {', '.join(SYSTEMS)}.")
    return SYSTEMS[kind]


def make_system(kind: str, /, **parameters: Any) -> System:
    """A reference field, `[batch, d]` to `[batch, d]`, such as `make_system("lorenz96", F=20)`."""
    accepted = inspect.signature(system_class(kind)).parameters
    for key, value in parameters.items():
        if key not in accepted:
            raise UserError(
                f"system.{key} is not known to {kind}, which takes: {', '.join(accepted)}."
            )
        number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if accepted[key].annotation is float and not number:
            raise UserError(f"system.{key}={value}: use a finite number.")
    return SYSTEMS[kind](**parameters)

"""What the simulators outside Python share: a program, and a model on a server."""

import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dynlearn.dynamics.given import positive_number
from dynlearn.errors import UserError
from dynlearn.systems.simulators.base import LEAST_TIMEOUT, TIMEOUT_CALLS, Simulator


@dataclass(eq=False)
class External(Simulator):
    """A subclass implements `call`, and gives up on it in time.

    Attributes:
        returns: `"step"` if it gives the state one `dt` later, and `"rhs"` if du/dt.
        args: Further values, by name.
        timeout: The seconds that a call may take. None is a hundred times the slowest call so far,
            and at least half a minute.
    """

    returns: str = "step"
    args: Any = None
    timeout: float | None = None

    steps = external = True
    reserved: ClassVar[tuple[str, ...]] = ("t", "dt")  # names that dynlearn fills in itself

    @classmethod
    def case(cls, keys: Mapping[str, Any]) -> type[Simulator]:
        gives_rhs = keys.get("returns") == "rhs"
        return type(cls.__name__, (cls,), {"steps": False}) if gives_rhs else cls

    def __post_init__(self) -> None:
        if self.returns not in ("step", "rhs"):
            raise UserError(
                f"system.returns={self.returns}: use step for the next state, or rhs for du/dt."
            )
        if not isinstance(self.args, Mapping | None):
            raise UserError(f"system.args={self.args}: give them by name, as {{rho: 28}}.")
        self.args = dict(self.args or {})
        for key, names in (("args", self.args), ("vary", self.varied)):
            if taken := [name for name in names if name in self.reserved]:
                raise UserError(f"system.{key} names {taken[0]}, which is taken. Rename it.")
        if self.timeout is not None:
            self.timeout = positive_number("system.timeout", self.timeout)
        self._slowest = 0.0

    @abstractmethod
    def call(self, u: np.ndarray, values: dict[str, Any], seconds: float) -> np.ndarray:
        """`value`, within so many `seconds`.

        Args:
            u: One state, as `layout` describes it.
            values: What `named` gives.
            seconds: After which it must raise `CallFailed`.
        """

    def named(self, t: float, parameters: list[float]) -> dict[str, Any]:
        """`args`, the varied parameters, `t`, and `dt` if there is one."""
        own = {"t": float(t)} | ({} if self.dt is None else {"dt": self.dt})
        return self.args | dict(zip(self.varied, parameters, strict=True)) | own

    def in_time(self, call: Callable[[float], np.ndarray]) -> np.ndarray:
        """Give `call` its seconds, and note how many it took."""
        began = time.monotonic()
        value = call(self.timeout or max(LEAST_TIMEOUT, TIMEOUT_CALLS * self._slowest))
        self._slowest = max(self._slowest, time.monotonic() - began)
        return value

    def value(self, t: float, u: np.ndarray, parameters: list[float]) -> np.ndarray:
        values = self.named(t, parameters)
        return self.in_time(lambda seconds: self.call(u, values, seconds))


def too_late(seconds: float) -> str:
    """What to say of a call that has hung."""
    return f"gave no answer within {seconds:.3g} s. If a call takes longer, raise system.timeout."

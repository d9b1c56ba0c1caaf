"""Release 0.1's names for what is in `dynlearn.systems.simulators.torch_code` and `systems`."""

from typing import Any

from torch import Tensor

from dynlearn._compat import user_systems
from dynlearn._compat.user_code import load_function
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.space import Space
from dynlearn.systems.simulators import torch_code
from dynlearn.systems.simulators.call_count import CallCount
from dynlearn.systems.simulators.caller import Caller
from dynlearn.systems.simulators.signature import Call, Given
from dynlearn.systems.user_defined import Custom

__all__ = ["Custom", "TorchSimulator", "UserFunction", "known_part"]


class UserFunction(Field):
    """The `[batch, d]` function that `spec` is or names, for any d. Errors call it `key`."""

    def __init__(self, key: str, spec: Any) -> None:
        super().__init__()
        self.key, self.call = key, Call(load_function(key, spec, ("u",)), (Given.STATE,), {})

    def sized(self, dim: int) -> user_systems.UserFunction:
        return user_systems.UserFunction(self.key, self.call, Space.of(dim))

    def forward(self, u: Tensor) -> Tensor:
        return self.sized(u.shape[-1]).forward(u)

    def apply_to(self, rows: Tensor) -> Tensor:
        return self.forward(rows)

    def check(self, u0: Tensor) -> None:
        self.sized(len(u0)).check(u0)


class TorchSimulator(torch_code.TorchField):
    """Counts the calls of `function` on `[dim]` states, up to `max_calls`."""

    def __init__(self, function: UserFunction, dim: int, max_calls: int | None) -> None:
        super().__init__(Caller(function.sized(dim).code, CallCount(max_calls)), Space.of(dim))


def known_part(spec: Any, u0: Tensor | None = None) -> UserFunction | None:
    """The function that `spec` is or names, if any, tried at the `[d]` state `u0`."""
    known = None if spec is None else UserFunction("system.known", spec)
    if known is not None and u0 is not None:
        known.check(u0)
    return known

"""Release 0.1's names for what is in `dynlearn.systems.simulators.black_box`."""

from typing import Any

import numpy as np

from dynlearn._compat.user_systems import Code
from dynlearn.dynamics.space import Space
from dynlearn.systems.simulators import black_box
from dynlearn.systems.simulators.call_count import CallCount
from dynlearn.systems.simulators.caller import Caller
from dynlearn.systems.simulators.signature import Arguments
from dynlearn.systems.simulators.states import Layout
from dynlearn.systems.user_defined import Scipy

__all__ = ["BlackBox", "Scipy"]


class BlackBox(black_box.BlackBox):
    """Of `rhs(t, u)` on `[dim]` states. The other arguments are `system=scipy`'s keys."""

    def __init__(
        self,
        rhs: Any,
        dim: int,
        jac: Any = None,
        tangent: Any = None,
        vectorized: bool = False,
        max_calls: int | None = None,
    ) -> None:
        calls = {
            name: Arguments(None, True).of_field(name, function, name == "tangent")
            for name, function in {"value": rhs, "jac": jac, "tangent": tangent}.items()
            if function is not None
        }
        code = Code(calls, Layout((dim,), np.dtype(float)), vectorized=vectorized)
        code.key = "system.field"
        super().__init__(Caller(code, CallCount(max_calls)), Space.of(dim))

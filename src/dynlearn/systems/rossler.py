"""Rössler (1976)."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import Kernel, jit
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import ONE, Formula
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.systems.base import System, normal


class Spiral(Field):
    def __init__(self, a: float, b: float, c: float) -> None:
        super().__init__()
        self.constants = (float(a), float(b), float(c))

    def forward(self, u: Tensor) -> Tensor:
        a, b, c = self.constants
        x, y, z = u.unbind(-1)
        return torch.stack([-y - z, x + a * y, b + z * (x - c)], -1)

    def kernel(self, dtype: torch.dtype) -> Kernel:
        return lambda z, out: _push(z, out, *self.constants)

    def formula(self) -> Formula:
        (a, b, c), (x, y, z) = self.constants, range(3)
        terms = [(x, y, ONE, -1), (x, z, ONE, -1), (y, x, ONE, 1), (y, y, ONE, a)]
        return Formula.polynomial(3, [*terms, (z, ONE, ONE, b), (z, z, x, 1), (z, z, ONE, -c)])


@jit
def _push(rows: np.ndarray, out: np.ndarray, a: float, b: float, c: float) -> None:
    for m in range(len(rows)):
        x, z = rows[m, 0, 0], rows[m, 0, 2]
        for row in range(rows.shape[1]):
            dx, dy, dz = rows[m, row, 0], rows[m, row, 1], rows[m, row, 2]
            out[m, row, 0] = -dy - dz
            out[m, row, 1] = dx + a * dy
            out[m, row, 2] = dz * (x - c) + (z * dx if row else b)


class Rossler(System):
    def __init__(self, a: float = 0.2, b: float = 0.2, c: float = 5.7) -> None:
        super().__init__(Spiral(a, b, c), 3, space=Space.of(3, names="xyz"))
        self.integrator = Integrator("rk4", 0.05)

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.tensor([1.0, 1.0, 1.0]) + 0.3 * normal(generator, count, 3)

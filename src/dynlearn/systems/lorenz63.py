"""Lorenz (1963)."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import Kernel, jit
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import ONE, Formula
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.systems.base import CaptureProtocol, PublishedLimits, System

STANDARD = (10.0, 28.0, 8 / 3)


class Convection(Field):
    def __init__(self, sigma: float, rho: float, beta: float) -> None:
        super().__init__()
        self.constants = (float(sigma), float(rho), float(beta))

    def forward(self, u: Tensor) -> Tensor:
        sigma, rho, beta = self.constants
        x, y, z = u.unbind(-1)
        return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)

    def kernel(self, dtype: torch.dtype) -> Kernel:
        return lambda z, out: _push(z, out, *self.constants)

    def formula(self) -> Formula:
        (sigma, rho, beta), (x, y, z) = self.constants, range(3)
        terms = [(x, y, ONE, sigma), (x, x, ONE, -sigma)]
        terms += [(y, x, ONE, rho), (y, x, z, -1), (y, y, ONE, -1)]
        return Formula.polynomial(3, [*terms, (z, x, y, 1), (z, z, ONE, -beta)])


@jit
def _push(rows: np.ndarray, out: np.ndarray, sigma: float, rho: float, beta: float) -> None:
    for m in range(len(rows)):
        x, y, z = rows[m, 0, 0], rows[m, 0, 1], rows[m, 0, 2]
        out[m, 0, 0] = sigma * (y - x)
        out[m, 0, 1] = x * (rho - z) - y
        out[m, 0, 2] = x * y - beta * z
        for row in range(1, rows.shape[1]):
            dx, dy, dz = rows[m, row, 0], rows[m, row, 1], rows[m, row, 2]
            out[m, row, 0] = sigma * (dy - dx)
            out[m, row, 1] = dx * (rho - z) - x * dz - dy
            out[m, row, 2] = dx * y + x * dy - beta * dz


class Lorenz63(System):
    def __init__(self, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3) -> None:
        super().__init__(Convection(sigma, rho, beta), 3, space=Space.of(3, names="xyz"))
        self.integrator = Integrator("rk4", 0.01)
        if np.allclose((sigma, rho, beta), STANDARD):
            self.lobe_coordinate = 0
            self.limits = PublishedLimits(
                duration=300, max_abs=200, min_std=1, lobe_fraction=0.05, lambda1=0.1
            )
            self.capture = CaptureProtocol(
                coordinate=2,
                below=8,
                displacements=(0, 0.5, 1, 2, 3, 4, 8, 16),
                localised_radius=5,
                support_distance=1,
            )

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        cube = 2 * torch.rand(count, 3, generator=generator, dtype=torch.float64) - 1
        return cube + torch.tensor([-15.0, -15.0, 5.0])

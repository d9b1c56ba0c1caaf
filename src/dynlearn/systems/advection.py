"""The quadratic term of both Lorenz 96 systems."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import Kernel, jit
from dynlearn.dynamics.formula import ONE, Formula
from dynlearn.dynamics.stencil import StencilField


class Advection(StencilField):
    """X[k−1]·(X[k+1] − X[k−2]) − damping·X[k] + forcing."""

    def __init__(self, sites: int, damping: float = 0.0, forcing: float = 0.0) -> None:
        super().__init__(sites, radius=2)
        self.damping, self.forcing = float(damping), float(forcing)

    def forward(self, u: Tensor) -> Tensor:
        advection = u.roll(1, -1) * (u.roll(-1, -1) - u.roll(2, -1))
        return advection - self.damping * u + self.forcing

    def bands(self, u: Tensor, order: int) -> list[Tensor]:
        left, zero = u.roll(1, -1), torch.zeros_like(u)
        gap = u.roll(-1, -1) - u.roll(2, -1)
        jacobian = torch.stack([-left, gap, zero - self.damping, left, zero], -1)
        if order == 1:
            return [jacobian]
        hessian = u.new_zeros(5, 5)
        hessian[1, 3] = hessian[3, 1] = 1
        hessian[1, 0] = hessian[0, 1] = -1
        return [jacobian, hessian.expand(*u.shape, 5, 5)]

    def kernel(self, dtype: torch.dtype) -> Kernel:
        return lambda z, out: _push(z, out, self.damping, self.forcing)

    def formula(self) -> Formula:
        n, terms = self.sites, list[tuple[int, int, int, float]]()
        for k in range(n):
            terms += [(k, (k - 1) % n, (k + 1) % n, 1), (k, (k - 1) % n, (k - 2) % n, -1)]
            terms += [(k, k, ONE, -self.damping), (k, ONE, ONE, self.forcing)]
        return Formula.polynomial(n, terms)


@jit
def _push(z: np.ndarray, out: np.ndarray, damping: float, forcing: float) -> None:
    sites = z.shape[2]
    for m in range(len(z)):
        for k in range(sites):
            right = k + 1 - sites  # negative indices wrap round the ring
            left, gap = z[m, 0, k - 1], z[m, 0, right] - z[m, 0, k - 2]
            out[m, 0, k] = left * gap - damping * z[m, 0, k] + forcing
            for row in range(1, z.shape[1]):
                change = z[m, row, k - 1] * gap + left * (z[m, row, right] - z[m, row, k - 2])
                out[m, row, k] = change - damping * z[m, row, k]

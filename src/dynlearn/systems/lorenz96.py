"""Two-scale Lorenz 96. The advection of the slow variables is learned; the rest is known.

A state is the K slow variables, then the J fast ones of each site in turn.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dynlearn.dynamics._kernels.jit import Kernel, array, compilable, jit
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import ONE, Formula
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError
from dynlearn.systems.advection import Advection
from dynlearn.systems.base import System, normal, require_count


class TwoScalePhysics(Field):
    """Damping, forcing, coupling and all of the fast equation."""

    def __init__(self, K: int, J: int, F: float, h: float, c: float, one_ring: bool) -> None:
        super().__init__()
        self.constants = (K, J, float(F), float(h), float(c), one_ring)

    def forward(self, u: Tensor) -> Tensor:
        K, J, F, h, c, one_ring = self.constants
        slow, fast = u[..., :K], u[..., K:].unflatten(-1, (K, J))
        ring = u[..., None, K:] if one_ring else fast
        advection = ring.roll(-1, -1) * (ring.roll(-2, -1) - ring.roll(1, -1))
        fast_rate = c * (h / J * slow[..., None] - J * advection.reshape_as(fast) - fast)
        return torch.cat([F - slow - h * fast.mean(-1), fast_rate.flatten(-2)], -1)

    def kernel(self, dtype: torch.dtype) -> Kernel:
        return lambda z, out: _push(z, out, *self.constants)

    def formula(self) -> Formula:
        K, J, F, h, c, one_ring = self.constants
        ring = K * J if one_ring else J
        terms = [x for k in range(K) for x in ((k, ONE, ONE, F), (k, k, ONE, -1.0))]
        for j in range(K * J):
            last, i, next1, next2 = (K + j - j % ring + (j + x) % ring for x in (-1, 0, 1, 2))
            terms += [(j // J, i, ONE, -h / J), (i, j // J, ONE, c * h / J), (i, i, ONE, -c)]
            terms += [(i, next1, next2, -c * J), (i, next1, last, c * J)]
        return Formula.polynomial(K * (1 + J), terms)

    def jvp(self, z: Tensor) -> Tensor:
        if z.shape[1] == 1 and z.requires_grad and compilable(z):
            return _Values.apply(z, self.constants)
        return super().jvp(z)


class _Values(torch.autograd.Function):
    """Training rolls out through this field, where autograd would cost as much as the network."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, constants: tuple[Any, ...]) -> Tensor:
        out = z.new_empty(z.shape)
        _push(array(z), out.numpy(), *constants)
        ctx.save_for_backward(z)
        ctx.constants = constants
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor, None]:
        z_grad = out_grad.new_zeros(out_grad.shape)
        _pull(array(ctx.saved_tensors[0]), array(out_grad), z_grad.numpy(), ctx.constants)
        return z_grad, None


@jit
def _pull(z: np.ndarray, grad: np.ndarray, out: np.ndarray, constants: tuple[Any, ...]) -> None:
    """Add Jᵀ·grad to `out`."""
    K, J, _, h, c, one_ring = constants
    ring, fast = K * J if one_ring else J, np.arange(K * J)
    starts = K + fast // ring * ring
    previous = (starts + (fast + ring - 1) % ring).astype(np.uint32)
    next1 = (starts + (fast + 1) % ring).astype(np.uint32)
    next2 = (starts + (fast + 2) % ring).astype(np.uint32)
    for m in range(len(z)):
        u, g, result = z[m, 0], grad[m, 0], out[m, 0]
        for k in range(K):
            total = 0.0
            for i in range(k * J, (k + 1) * J):
                total += g[K + i]
                weight = -c * J * g[K + i]
                result[K + i] -= c * g[K + i] + h / J * g[k]
                result[next1[i]] += weight * (u[next2[i]] - u[previous[i]])
                result[next2[i]] += weight * u[next1[i]]
                result[previous[i]] -= weight * u[next1[i]]
            result[k] = c * h / J * total - g[k]


@jit
def _push(
    z: np.ndarray, out: np.ndarray, K: int, J: int, F: float, h: float, c: float, one_ring: bool
) -> None:
    # Unsigned indices spare the inner loops a test for negative ones.
    here, ahead = np.empty(J, np.uint64), np.empty(J, np.uint64)
    gap, carrier = np.empty(J), np.empty(J)
    for m in range(len(z)):
        for k in range(K):
            first = K + k * J
            following = K + (k + 1) % K * J if one_ring else first
            last = (K + (k + K - 1) % K * J if one_ring else first) + J - 1
            for j in range(J):
                here[j] = first + j
                ahead[j] = first + j + 2 if j + 2 < J else following + j + 2 - J
            for row in range(z.shape[1]):
                drive, total = c * h / J * z[m, row, k], 0.0
                previous, now, next1 = z[m, row, last], z[m, row, first], z[m, row, first + 1]
                for j in range(J):
                    next2 = z[m, row, ahead[j]]
                    if row == 0:
                        gap[j], carrier[j] = -c * J * (next2 - previous), -c * J * next1
                        advection = gap[j] * next1
                    else:
                        advection = gap[j] * next1 + carrier[j] * (next2 - previous)
                    out[m, row, here[j]] = advection - c * now + drive
                    total += now
                    previous, now, next1 = now, next1, next2
                out[m, row, k] = (0.0 if row else F) - z[m, row, k] - h / J * total


class Lorenz96(System):
    """`ring="site"` wraps the fast variables within each site, as in Kang et al.; `"global"`
    joins them in the one ring of most textbooks."""

    known_parameters = ("F", "h", "c", "ring")

    def __init__(
        self,
        K: int = 36,
        J: int = 10,
        F: float = 10.0,
        h: float = 1.0,
        c: float = 10.0,
        ring: str = "site",
    ) -> None:
        require_count("K", K, 5)
        require_count("J", J, 2)
        if ring not in ("site", "global"):
            raise UserError(f"system.ring={ring}: use site or global.")
        known = TwoScalePhysics(K, J, F, h, c, one_ring=ring == "global")
        space = Space.of(K * (1 + J), K, names=[f"X{k}" for k in range(K)], lattice=True)
        super().__init__(Advection(K), space.dim, known, space=space)
        self.forcing, self.integrator = F, Integrator("rk4", 0.005, 2)

    def formula(self) -> None:
        """None, so that the reference always runs by its kernels, and with their rounding."""

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        sites = self.space.compared
        slow = self.forcing + normal(generator, count, sites)
        return torch.cat([slow, 0.01 * normal(generator, count, self.dim - sites)], 1)

    def excused(self, states: np.ndarray) -> np.ndarray:
        """A site's ring that has turned uniform stays so, and is far more unstable than usual."""
        sites = self.space.compared
        rings = states[:, sites:].reshape(len(states), sites, -1)
        return (np.ptp(rings, axis=2) <= 1e-9 * abs(rings).max(2)).any(1)

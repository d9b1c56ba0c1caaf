"""Kolmogorov flow: two-dimensional turbulence on a periodic square, under a steady forcing."""

import math

import torch
from torch import Tensor

from dynlearn.dynamics import exponential
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.errors import UserError
from dynlearn.systems.base import System, normal, require_count

COURANT = 2.0  # radians that the shortest wave may travel in a substep; RK4 is stable to 2.8
MOST_SUBSTEPS = 10_000
MOST_POINTS = 1000


class VorticityStep(Field):
    """The vorticity `dt` later, by ETDRK4 with the two-thirds rule. See `Kolmogorov`."""

    def __init__(
        self, points: int, viscosity: float, drag: float, mode: int, hyper: float, dt: float
    ) -> None:
        super().__init__()
        self.points, self.dt, self.dim, self.top = points, dt, points**2, (points - 1) // 3
        kx = torch.fft.fftfreq(points, 1 / points, dtype=torch.float64)[:, None]
        ky = torch.fft.rfftfreq(points, 1 / points, dtype=torch.float64)
        squares, kept = kx**2 + ky**2, (kx.abs() <= self.top) & (ky <= self.top)
        self.rates = -viscosity * squares - drag - hyper * (squares / self.top**2) ** 4
        inverse, wave = kept / squares.clamp(min=1), mode * math.tau / points
        forcing = -mode * torch.cos(wave * torch.arange(points, dtype=torch.float64))
        self.symbols = [
            torch.stack([-1j * ky * inverse, 1j * kx * inverse]),  # give the velocity
            torch.stack([(ky**2 - kx**2) * kept, -kx * ky * kept]),
            torch.fft.rfft2(forcing.expand(points, points)),
        ]
        self._tables: dict[tuple[int, torch.dtype, torch.device], list[Tensor]] = {}

    def _table(self, count: int, like: Tensor) -> list[Tensor]:
        key = count, like.dtype, like.device
        if key not in self._tables:
            found = exponential.diagonal_coefficients(self.rates.flatten() + 0j, self.dt / count)
            self._tables[key] = [
                x.to(like) for x in (*self.symbols, *(x.view(self.rates.shape) for x in found))
            ]
        return self._tables[key]

    def _advance(self, w: Tensor, count: int) -> Tensor:
        velocity, (first, second), forcing, *coefficients = self._table(count, w)

        def rest(w: Tensor) -> Tensor:
            # Basdevant's form of the advection takes two transforms each way.
            u, v = torch.fft.irfft2(w[:, None] * velocity, (self.points,) * 2).unbind(1)
            shear, strain = torch.fft.rfft2(u * v), torch.fft.rfft2((v - u) * (v + u))
            return torch.addcmul(torch.addcmul(forcing, first, shear), second, strain)

        for _ in range(count):
            w = exponential.stages(coefficients, torch.mul, rest, w)
        return w

    def forward(self, u: Tensor) -> Tensor:
        w = torch.fft.rfft2(u.reshape(-1, self.points, self.points))
        flow = torch.fft.irfft2(w.detach()[:, None] * self._table(1, w)[0], (self.points,) * 2)
        turns = self.dt * self.top * flow.abs().sum(1).amax((1, 2)) / COURANT
        counts, out = turns.nan_to_num(0, 0).ceil().clamp(min=1), torch.full_like(w, math.nan)
        for count in counts[counts <= MOST_SUBSTEPS].unique():
            out[counts == count] = self._advance(w[counts == count], int(count))
        return torch.fft.irfft2(out, (self.points,) * 2).reshape(u.shape)


class Kolmogorov(System):
    """ω_t + u·∇ω = ν∇²ω − drag·ω − mode·cos(mode·y), on a square of side 2π, with y the last axis.

    As in exponax, ∇²ψ = ω and u = (ψ_y, −ψ_x).

    Args:
        points: Along each side.
        viscosity: ν.
        drag: The rate at which it damps every wave.
        mode: The forcing's wavenumber.
        hyperviscosity: A further damping, as k⁸. This is its rate at the edge of the kept waves.
        dt: The length of a step.
    """

    steps = True

    def __init__(
        self,
        points: int = 64,
        viscosity: float = 0.01,
        drag: float = 0.1,
        mode: int = 4,
        hyperviscosity: float = 0.0,
        dt: float = 0.05,
    ) -> None:
        require_count("mode", mode, 1)
        require_count("points", points, 3 * mode + 1)
        if points > MOST_POINTS:
            raise UserError(f"system.points={points}: the limit is {MOST_POINTS}.")
        if min(viscosity, drag, hyperviscosity) < 0 or not dt > 0:
            raise UserError(
                "system.viscosity, system.drag and system.hyperviscosity must not be negative, and "
                "system.dt must be positive."
            )
        grid, step = (
            Grid((points, points), (True, True)),
            VorticityStep(points, viscosity, drag, mode, hyperviscosity, dt),
        )
        super().__init__(step, grid.dim, whole=step, space=Space.on(grid))
        self.stepping, self.integrator, self.mode = MapStepping(), Integrator("iterate", dt), mode

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """Eddies of the forcing's size, about as strong as the turbulence's."""
        grid, few = self.space.grid, Grid((2 * self.mode + 2,) * 2, (True, True))
        assert grid is not None
        eddies = normal(generator, count, few.dim)
        return self.mode * torch.from_numpy(
            few.resampled((eddies - eddies.mean(1, True)).numpy(), grid)
        )

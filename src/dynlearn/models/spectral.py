"""For a periodic grid: a learned Fourier multiplier plus a stencil network.

The multiplier takes the stiff linear terms, which an exponential solver then treats exactly.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.errors import UserError
from dynlearn.models.base import Model, ScalingData
from dynlearn.models.stencil import StencilNetwork
from dynlearn.numerics.fields import Field
from dynlearn.numerics.formula import Formula
from dynlearn.numerics.jit import array
from dynlearn.numerics.wrapped import Wrapped

MOST_POINTS = 4096
FREEDOM = 0.3  # how far a unit of weight moves a growth rate, relative to its size


class ZeroMean(Wrapped):
    """A field less its mean over the sites, so that it conserves the state's mean."""

    def forward(self, u: Tensor) -> Tensor:
        values = self.inner.forward(u)
        return values - values.mean(-1, keepdim=True)

    def jvp(self, z: Tensor) -> Tensor:
        values = self.inner.jvp(z)
        return values - values.mean(-1, keepdim=True)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        return [x - x.mean(1, keepdim=True) for x in self.inner.derivatives(u, order)]

    def formula(self) -> Formula | None:
        inner, sites = self.inner.formula(), self.inner.dim
        assert sites is not None
        return inner and replace(inner, after=np.eye(sites) - 1 / sites)


class Spectral(Model):
    """The symbol, as real and imaginary parts, is `start + reach·change`."""

    local = has_linear_part = True
    solver = "etdrk4"
    batch_sites = 1280
    first_order_steps = 3000
    start: Tensor
    reach: Tensor

    def __init__(self, points: int, radius: int, width: int, depth: int, keeps_mean: bool) -> None:
        super().__init__()
        stencil, modes = StencilNetwork(points, radius, width, depth), points // 2 + 1
        self.dim, self.points, self.keeps_mean = points, points, keeps_mean
        self.rest = ZeroMean(stencil) if keeps_mean else stencil
        self.change = nn.Parameter(torch.zeros(2, modes))
        self.register_buffer("start", torch.zeros(2, modes))
        self.register_buffer("reach", torch.zeros(2, modes))

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        if keys["features"] is not None or inputs > MOST_POINTS:
            raise UserError(
                f"model=spectral takes a periodic grid of up to {MOST_POINTS:,} points, with no "
                "angles, forcing or varied parameters. Use model=stencil."
            )
        return cls(inputs, keys["radius"], keys["width"], keys["depth"], keys["keeps_mean"])

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        assert sample.linear is not None
        pace = float(sample.rate_scale.mean() / sample.scale.mean())
        self.start.copy_(torch.view_as_real(sample.linear).T)
        self.reach.copy_(FREEDOM * (sample.linear.abs() + pace))
        # These modes of a real function are real.
        for part in (self.start, self.reach):
            part[1, [0, -1] if self.points % 2 == 0 else [0]] = 0
            part[:, 0] *= not self.keeps_mean
        left = sample.rates - sample.states @ self.matrix().to(sample.states).T
        super().adapt(replace(sample, rates=left), input_scale)

    def _symbol(self) -> Tensor:
        return self.start + self.reach * self.change

    def matrix(self) -> Tensor:
        """The multiplier on the grid. Real arithmetic, which ONNX can hold."""
        (real, imaginary), sites = self._symbol(), torch.arange(self.points).to(self.start.device)
        modes = sites[: len(real)]
        phases = (sites[:, None] * modes % self.points).to(real) * (2 * torch.pi / self.points)
        weights = (2 - (2 * modes % self.points == 0).to(real)) / self.points
        column = phases.cos() @ (weights * real) - phases.sin() @ (weights * imaginary)
        return column[(sites[:, None] - sites) % self.points]

    def forward(self, u: Tensor) -> Tensor:
        return u @ self.matrix().to(u).T + self.rest.forward(u)

    def jvp(self, z: Tensor) -> Tensor:
        modes = torch.complex(*self._symbol().to(z)) * torch.fft.rfft(z)
        return torch.fft.irfft(modes, self.points) + self.rest.jvp(z)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        jacobian, *higher = self.rest.derivatives(u, order)
        return [jacobian + self.matrix().to(u), *higher]

    def formula(self) -> Formula | None:
        rest = self.rest.formula()
        return rest and rest.plus_linear(array(self.matrix().double()))

    def stiff_split(self) -> tuple[Tensor, Field]:
        return torch.complex(*self._symbol()), self.rest

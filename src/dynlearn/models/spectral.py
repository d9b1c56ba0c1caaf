"""For a periodic grid: a learned Fourier multiplier plus a stencil network.

The multiplier takes the stiff linear terms, which an exponential solver then treats exactly.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics._kernels.jit import Kernel, array
from dynlearn.dynamics.exponential import LinearPart, VariedSymbol
from dynlearn.dynamics.fields import Field, FunctionField
from dynlearn.dynamics.formula import Formula
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.wrapped import Wrapped
from dynlearn.errors import UserError
from dynlearn.models.base import Model, ScalingData
from dynlearn.models.dependence import Dependence
from dynlearn.models.embedded import Features
from dynlearn.models.stencil import FeatureStencil, StencilNetwork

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

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        if (inner := self.inner.kernel(dtype)) is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            inner(z, out)
            out -= out.sum(-1, keepdims=True) / out.shape[-1]

        return run

    def formula(self) -> Formula | None:
        inner, sites = self.inner.formula(), self.inner.dim
        assert sites is not None
        return inner and replace(inner, after=np.eye(sites) - 1 / sites)


class Padded(Wrapped):
    """A field of so many `points`, with rates of zero for the parameters that follow them."""

    def __init__(self, inner: Field, points: int) -> None:
        super().__init__(inner)
        self.points = points

    def forward(self, u: Tensor) -> Tensor:
        return _widened(self.inner.forward(u), u)

    def jvp(self, z: Tensor) -> Tensor:
        return _widened(self.inner.jvp(z), z)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        if (inner := self.inner.kernel(dtype)) is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            inner(z, rates := np.empty((*z.shape[:2], self.points), z.dtype))
            out[..., : self.points], out[..., self.points :] = rates, 0

        return run


def _widened(rates: Tensor, states: Tensor) -> Tensor:
    return pad(rates, (0, states.shape[-1] - rates.shape[-1]))


class Spectral(Model):
    """The symbol, as real and imaginary parts, is `start + reach·change`."""

    local = has_linear_part = reads_parameters = True
    solver = "etdrk4"
    batch_sites = 1280
    first_order_steps = 3000
    start: Tensor
    reach: Tensor
    rest: Field

    def __init__(self, points: int, radius: int, width: int, depth: int, keeps_mean: bool) -> None:
        super().__init__()
        self.dim, self.points, self.keeps_mean = points, points, keeps_mean
        self._take(StencilNetwork(points, radius, width, depth), 1)

    def _take(self, stencil: Model, symbols: int) -> None:
        """Make the `stencil` its network, and hold so many `symbols`, one after the other."""
        self.rest = ZeroMean(stencil) if self.keeps_mean else stencil
        shape = (2 * symbols, self.points // 2 + 1)
        self.change = nn.Parameter(torch.zeros(shape))
        self.register_buffer("start", torch.zeros(shape))
        self.register_buffer("reach", torch.zeros(shape))

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        if keys["features"] is not None or outputs > MOST_POINTS:
            raise UserError(
                f"model=spectral takes a periodic grid of up to {MOST_POINTS:,} points, with no "
                "angles or forcing. Use model=stencil."
            )
        size = keys["radius"], keys["width"], keys["depth"], keys["keeps_mean"]
        return cls(outputs, *size) if inputs == outputs else VariedSpectral(keys["space"], *size)

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        assert sample.linear is not None
        d, linear = self.points, sample.linear.view(-1, self.change.shape[1])
        sample = replace(sample, rates=sample.rates[:, :d], least_rate=sample.least_rate[:d])
        pace = float(sample.rate_scale.mean() / sample.scale[:d].mean())
        self.start.copy_(torch.view_as_real(linear).mT.flatten(0, 1))
        self.reach.copy_(FREEDOM * (linear[0].abs() + pace))
        # These modes of a real function are real.
        for part in (self.start, self.reach):
            part[1::2, [0, -1] if d % 2 == 0 else [0]] = 0
            part[:, 0] *= not self.keeps_mean
        left = sample.rates - self._linear_rates(sample.states)
        stencil = next(x for x in self.rest.modules() if isinstance(x, Model))
        stencil.adapt(replace(sample, rates=left), input_scale)

    def _symbol(self) -> Tensor:
        return self.start + self.reach * self.change

    def matrix(self, term: int = 0) -> Tensor:
        """The multiplier on the grid. Real arithmetic, which ONNX can hold."""
        real, imaginary = self._symbol()[2 * term : 2 * term + 2]
        sites = torch.arange(self.points).to(self.start.device)
        modes = sites[: len(real)]
        phases = (sites[:, None] * modes % self.points).to(real) * (2 * torch.pi / self.points)
        weights = (2 - (2 * modes % self.points == 0).to(real)) / self.points
        column = phases.cos() @ (weights * real) - phases.sin() @ (weights * imaginary)
        return column[(sites[:, None] - sites) % self.points]

    def _linear_rates(self, u: Tensor) -> Tensor:
        return u @ self.matrix().to(u).T

    def forward(self, u: Tensor) -> Tensor:
        return self._linear_rates(u) + self.rest.forward(u)

    def jvp(self, z: Tensor) -> Tensor:
        modes = torch.complex(*self._symbol().to(z)) * torch.fft.rfft(z)
        return torch.fft.irfft(modes, self.points) + self.rest.jvp(z)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        jacobian, *higher = self.rest.derivatives(u, order)
        return [jacobian + self.matrix().to(u), *higher]

    def formula(self) -> Formula | None:
        rest = self.rest.formula()
        return rest and rest.plus_linear(array(self.matrix().double()))

    def stiff_split(self) -> tuple[LinearPart, Field]:
        return torch.complex(*self._symbol()), self.rest


class VariedSpectral(Spectral):
    """Its network reads the `space`'s parameters, and its symbol has a `Dependence` on them."""

    def __init__(self, space: Space, radius: int, width: int, depth: int, keeps_mean: bool) -> None:
        super().__init__(space.dim, radius, width, depth, keeps_mean)
        self.dependence = Dependence(space.parameters)
        stencil = FeatureStencil(space, Features(space), radius, width, depth)
        self._take(stencil, len(self.dependence))
        self.rest = Padded(self.rest, self.points)

    def extent(self) -> tuple[Tensor, Tensor]:
        middle, scale = (x[: self.points] for x in super().extent())
        return self.dependence.extent_after(middle, scale)

    def _terms(self, values: Tensor) -> Tensor:
        return self.dependence(self.dependence.scaled(values))

    def _symbol_at(self, values: Tensor) -> Tensor:
        parts = self._terms(values) @ self._symbol().to(values).view(len(self.dependence), -1)
        return torch.complex(*parts.chunk(2, 1))

    def _linear_rates(self, u: Tensor) -> Tensor:
        own, terms = u[..., : self.points], self._terms(u[..., self.points :])
        each = [own @ self.matrix(i).to(u).T for i in range(len(self.dependence))]
        return (torch.stack(each, -1) * terms[..., None, :]).sum(-1)

    def forward(self, u: Tensor) -> Tensor:
        return _widened(self._linear_rates(u), u) + self.rest.forward(u)

    def jvp(self, z: Tensor) -> Tensor:
        linear = FunctionField(self._linear_rates).jvp_by_autodiff(z)
        return _widened(linear, z) + self.rest.jvp(z)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        return Field.derivatives(self, u, order)

    def formula(self) -> Formula | None:
        return None  # a formula's linear part is constant

    def stiff_split(self) -> tuple[LinearPart, Field]:
        return VariedSymbol(self.points, self._symbol_at), self.rest

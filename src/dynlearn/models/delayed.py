"""A map on the last few rows of a series: they shift by one, and a network gives the new row."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.models.base import Model, ScalingData
from dynlearn.models.network import Network
from dynlearn.numerics.formula import LIMIT, ONE, TERM, Formula
from dynlearn.numerics.jit import compilable

MARGIN = 0.02  # of the data's range, on each side
LEAK = 0.05  # the slope beyond it; at zero, tangents would vanish and fits lose their gradient


class Delayed(Model):
    """The field whose one `increment` step of `dt` is that map.

    The network gives the newest row's rate of change. Beyond the data's range, where it has learned
    nothing, the new row is pressed back towards them, so no rollout can grow without bound.

    Args:
        columns: Of one row.
        delays: Rows in a state, which is `[delays * columns]` with the oldest row first.
        width: Units in a hidden layer.
        depth: Hidden layers.
        dt: The time between rows.
    """

    limits: Tensor  # [2, columns]

    def __init__(self, columns: int, delays: int, width: int, depth: int, dt: float) -> None:
        super().__init__()
        self.columns, self.dt, self.dim = columns, dt, delays * columns
        self.network = Network(torch.arange(delays * columns)[None], width, depth, columns)
        self.register_buffer("limits", torch.tensor([[-1.0], [1.0]]).repeat(1, columns))

    def _rates(self, u: Tensor, newest: Tensor) -> Tensor:
        return (torch.cat([u[..., self.columns :], newest], -1) - u) / self.dt

    def _pressed(self, rows: Tensor) -> Tensor:
        return rows.clamp(*self.limits.to(rows)).lerp(rows, LEAK)

    def forward(self, u: Tensor) -> Tensor:
        return self._rates(u, self._pressed(u[..., -self.columns :] + self.dt * self.network(u)))

    def pushed(self, u: Tensor, push: Tensor) -> Tensor:
        """The newest row is pressed back after the push, as in the formula."""
        rates = self.network(u) + push[..., -self.columns :]
        return self._rates(u, self._pressed(u[..., -self.columns :] + self.dt * rates))

    def jvp(self, z: Tensor) -> Tensor:
        if not compilable(z):
            return super().jvp(z)
        jet = z[..., -self.columns :] + self.dt * self.network.jet(z)
        low, high = self.limits.to(z)
        rows, tangents = jet[:, :1], jet[:, 1:]
        tangents = torch.where((rows < low) | (rows > high), LEAK * tangents, tangents)
        return self._rates(z, torch.cat([self._pressed(rows), tangents], 1))

    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        """Scale inputs to `input_scale` spreads, and outputs to the newest row's rates."""
        network, newest = self.network, slice(-self.columns, None)
        network.input_shift.copy_(sample.states.mean(0))
        network.input_scale.copy_(input_scale * sample.scale)
        network.output_shift.copy_(sample.rates.mean(0)[newest])
        network.output_scale.copy_(2 * sample.rate_scale[newest])
        low, high = sample.states[:, newest].aminmax(dim=0)
        margin = MARGIN * (high - low)
        self.limits.copy_(torch.stack([low - margin, high + margin]))

    def formula(self) -> Formula | None:
        if (network := self.network.formula()) is None:
            return None
        dim, rate = len(network.inputs), 1 / self.dt
        older = dim - self.columns
        shift = [(i, i + self.columns, ONE, rate) for i in range(older)]
        shift += [(i, i, ONE, -rate) for i in range(older)]
        ends = enumerate(self.limits.T.tolist(), older)
        limits = [(i, low, high, self.dt, LEAK) for i, (low, high) in ends]
        layers = replace(network.layers, targets=network.layers.targets + older)
        return Formula(network.inputs, np.array(shift, TERM), layers, np.array(limits, LIMIT))

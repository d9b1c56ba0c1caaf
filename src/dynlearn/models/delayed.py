"""A map on the last few rows of a series: they shift by one, and a network gives the new row."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics.formula import LIMIT, ONE, TERM, Formula, plain_inputs
from dynlearn.models.base import Model, ScalingData
from dynlearn.models.network import Network

MARGIN = 0.02  # of the data's range, on each side
LEAK = 0.05  # the slope beyond it; at zero, tangents would vanish and fits lose their gradient
# Components are divided by this power of their variance. At 0.5 the faint ones, which are mostly
# noise, would count as much as the strong. At 0 they would need weights too large for the decay.
WHITENING = 0.25


class Delayed(Model):
    """The field whose one `increment` step of `dt` is that map.

    The network gives the newest row's rate of change. Beyond the data's range, where it has learned
    nothing, the new row is pressed back towards them, so no rollout can grow without bound.

    With a `spacing` above 1, the network reads the leading principal components of each column's
    past, and adds to the newest row as those give it. That averages noise away, and leaves a finely
    sampled series fewer directions in which its model could be falsely unstable.

    Args:
        columns: That are predicted, in one row.
        delays: Rows in a state, of which the oldest comes first.
        width: Units in a hidden layer.
        depth: Hidden layers.
        dt: The time between rows.
        spacing: Rows for each number that the network reads of a column.
        inputs: Further columns at the end of each row, which are given. The model reads
            `[delays * (columns + inputs)]` numbers, and moves all but the newest row's inputs.
        extras: Numbers that follow all the rows, such as varied parameters, and are only read.
    """

    dim: int
    limits: Tensor  # [2, columns]
    middle: Tensor  # [dim]
    spread: Tensor  # [dim]
    components: Tensor | None  # [dim, the network's inputs]
    smoothing: Tensor  # [dim, columns]: gives the newest row from the components

    def __init__(
        self,
        columns: int,
        delays: int,
        width: int,
        depth: int,
        dt: float,
        spacing: float = 1.0,
        inputs: int = 0,
        extras: int = 0,
    ) -> None:
        super().__init__()
        self.columns, self.dt, self.row = columns, dt, columns + inputs
        self.rows, self.kept = delays * self.row, max(round(delays / spacing), 1)
        self.dim, self.newest = self.rows + extras, slice(self.rows - self.row, self.rows - inputs)
        reads = self.kept * columns + delays * inputs + extras
        self.network = Network(torch.arange(reads)[None], width, depth, columns)
        self.register_buffer("limits", torch.tensor([[-1.0], [1.0]]).repeat(1, columns))
        self.register_buffer("components", torch.eye(self.dim, reads) if reads < self.dim else None)
        if self.components is not None:
            self.register_buffer("middle", torch.zeros(self.dim))
            self.register_buffer("spread", torch.ones(self.dim))
            self.register_buffer("smoothing", torch.eye(self.dim)[:, self.newest].contiguous())

    def _rates(self, u: Tensor, newest: Tensor) -> Tensor:
        older = u[..., self.row : self.rows]
        return (torch.cat([older, newest], -1) - u[..., : self.newest.stop]) / self.dt

    def _pressed(self, rows: Tensor) -> Tensor:
        return rows.clamp(*self.limits.to(rows)).lerp(rows, LEAK)

    def _base(self, u: Tensor) -> Tensor:
        """The row to which the network adds."""
        return u[..., self.newest] if self.components is None else u @ self.smoothing.to(u)

    def _next(self, u: Tensor) -> Tensor:
        read = u if self.components is None else (u - self.middle.to(u)) @ self.components.to(u)
        return self._base(u) + self.dt * self.network(read)

    def forward(self, u: Tensor) -> Tensor:
        return self._rates(u, self._pressed(self._next(u)))

    def pushed(self, u: Tensor, push: Tensor) -> Tensor:
        """The newest row is pressed back after the push, as in the formula."""
        return self._rates(u, self._pressed(self._next(u) + self.dt * push[..., self.newest]))

    def jvp(self, z: Tensor) -> Tensor:
        if not compilable(z):
            return super().jvp(z)
        read = z
        if self.components is not None:
            middle = pad(self.middle.to(z)[None], (0, 0, 0, z.shape[1] - 1))  # not of the tangents
            read = (z - middle) @ self.components.to(z)
        jet = self._base(z) + self.dt * self.network.jet(read)
        low, high = self.limits.to(z)
        rows, tangents = jet[:, :1], jet[:, 1:]
        tangents = torch.where((rows < low) | (rows > high), LEAK * tangents, tangents)
        return self._rates(z, torch.cat([self._pressed(rows), tangents], 1))

    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        """Scale inputs to `input_scale` spreads, and outputs to the newest row's rates."""
        network, states, newest = self.network, sample.states, self.newest
        if self.components is None:
            network.input_shift.copy_(states.mean(0))
            network.input_scale.copy_(input_scale * states.std(0))
        else:
            self._find_components(states)
            network.input_scale.fill_(input_scale)
        offset = (states[:, newest] - self._base(states)).mean(0)
        network.output_shift.copy_(sample.rates[:, newest].mean(0) + offset / self.dt)
        network.output_scale.copy_(2 * sample.rate_scale[newest])
        low, high = states[:, newest].aminmax(dim=0)
        margin = MARGIN * (high - low)
        self.limits.copy_(torch.stack([low - margin, high + margin]))

    def _find_components(self, states: Tensor) -> None:
        """Each column's own, with a mean variance of one. Inputs may jump, and are read whole."""
        blocks, places = [], torch.arange(self.rows).view(-1, self.row).T
        for column, own in enumerate(places):
            block = torch.eye(len(own)).to(states) / states[:, own].std()
            if column < self.columns:
                variances, vectors = torch.linalg.eigh(states[:, own].T.cov())
                variances = variances[-self.kept :].clamp(min=1e-12 * float(variances[-1]))
                vectors = vectors[:, -self.kept :]
                vectors = vectors * vectors[-1].sign().add(0.5).sign()  # eigh leaves the sign open
                block = vectors / variances**WHITENING
                block /= (variances ** (1 - 2 * WHITENING)).mean().sqrt()
                self.smoothing[own, column] = (vectors @ vectors[-1]).to(self.smoothing)
            blocks.append(block)
        assert self.components is not None
        order = torch.cat([places.flatten(), torch.arange(self.rows, self.dim)])
        blocks += [1 / x.std().view(1, 1) for x in states.T[self.rows :]]
        self.components[order] = torch.block_diag(*blocks).to(self.components)
        self.middle.copy_(states.mean(0))
        self.spread.copy_(states.std(0))

    def extent(self) -> tuple[Tensor, Tensor]:
        if self.components is None:
            return super().extent()
        return self.middle, self.spread * self.network.input_scale[0]

    def formula(self) -> Formula | None:
        if (network := self.network.formula()) is None:
            return None
        older, rate = self.newest.start, 1 / self.dt
        terms = [(i, i + self.row, ONE, rate) for i in range(older)]
        terms += [(i, i, ONE, -rate) for i in range(older)]
        ends = enumerate(self.limits.T.tolist(), older)
        limits = [(i, low, high, self.dt, LEAK) for i, (low, high) in ends]
        layers = replace(network.layers, targets=network.layers.targets + older)
        if self.components is not None:  # they become part of the first layer
            first, *rest = layers.matrices
            folded = array(self.components / self.network.input_scale) @ first[1:]
            factors = 1 / array(self.spread)
            scaling = np.c_[array(self.middle), factors].astype(layers.scaling.dtype)
            layers = replace(
                layers,
                reads=np.arange(self.dim)[None],
                scaling=np.vstack([scaling, layers.scaling[-self.columns :]]),
                matrices=[np.vstack([first[:1], folded / factors[:, None]]), *rest],
            )
            change = array(self.smoothing) - np.eye(self.dim)[:, self.newest]
            terms += [(older + j, i, ONE, rate * x) for (i, j), x in np.ndenumerate(change) if x]
        return Formula(
            plain_inputs(self.dim), np.array(terms, TERM), layers, np.array(limits, LIMIT)
        )

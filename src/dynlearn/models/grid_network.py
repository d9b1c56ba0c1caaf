"""A network that every point of a grid shares: filters, local products, and filters again."""

import math

import torch
from torch import Tensor, nn

from dynlearn.dynamics.waves import Waves
from dynlearn.models.filters import Symbols, filter_symbols

CHANNELS = 8  # that one layer hands to the next, at the least
CACHED_POINTS = 8192  # that a layer takes at once, so that its units stay in the processor's cache
FLOOR = 1e-3  # of the variance, spread over all waves, so that no filter is huge on faint ones
LEAST_NEW = 0.03  # a filter that adds less to the others is not magnified
GATE = 3  # bounds one factor of a deep network's products, whose degree would double in each layer
REACH = 3  # times the samples' greatest value, at which an input is held to keep products finite


class GridNetwork(nn.Module):
    """From the amplitudes of fields to those of their change, both `[fields, batch, *modes]`.

    Each field passes through learned filters. At every point, layers of products and tanh units
    combine the results. Each field's change is a sum of the last layer's outputs, filtered again.

    Args:
        waves: The transform of the fields.
        filters: For each field, besides the field as it is.
        width: The products in a layer, and the tanh units.
        depth: The layers.
        filtered: Whether filters stand between the layers too, which widens their reach.
        shared: Further inputs that are the same at every point, as varied parameters are.
    """

    limit: Tensor
    marks: Tensor

    def __init__(
        self, waves: Waves, filters: int, width: int, depth: int, filtered: bool, shared: int = 0
    ) -> None:
        super().__init__()
        fields, symbols = waves.grid.fields, filter_symbols(waves)
        self.waves, self.filters, self.width = waves, filters, width
        self.reading, self.writing = Symbols(symbols), Symbols(symbols)
        self.register_buffer("marks", waves.wall_marks().flatten(1), persistent=False)
        own, count = fields * (1 + filters), len(symbols)
        read = own + len(self.marks) + shared
        handed = fields * max(filters, math.ceil(CHANNELS / fields))
        self.register_buffer("limit", torch.tensor(1e6))

        def zeros(*shapes: tuple[int, int]) -> nn.ParameterList:
            return nn.ParameterList(torch.zeros(shape) for shape in shapes)

        between = [(handed, count)] * (depth - 1) * filtered
        self.multipliers = zeros((filters * fields, count), (filters * fields, count), *between)
        self.inner = zeros(*((3 * width, read + handed * (i > 0)) for i in range(depth)))
        self.biases = zeros(*[(3 * width, 1)] * depth)
        self.outer = zeros(*[(handed, 2 * width)] * (depth - 1), (own, 2 * width))

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        """Draw the starting weights. The output starts small."""
        gains = [(self.multipliers, 1), (self.inner, 0.7), (self.biases, 0.3), (self.outer, 0.7)]
        for weights, gain in gains:
            for x in weights:
                x.copy_(gain * torch.randn(x.shape, generator=generator) / x.shape[1] ** 0.5)
        self.outer[-1].mul_(0.07)

    @torch.no_grad()
    def adapt(self, x: Tensor) -> None:
        """Suit the filters to scaled samples, `[fields, n, *points]`."""
        variances = self.waves.variances(x).mean(0)
        self.reading.whiten(variances + FLOOR * variances.mean(), LEAST_NEW)
        self.writing.whiten(torch.ones_like(variances), LEAST_NEW)
        self.limit.copy_(REACH * x.abs().max())

    def symbols(self, dtype: torch.dtype) -> list[Tensor]:
        """The first filters, the last, and any between, each `[filters, fields, 1, *modes]`."""
        fields, kinds = self.waves.grid.fields, [self.reading, *[self.writing] * len(self.outer)]
        return [
            kind(x.to(dtype).unflatten(0, (-1, fields)))
            for kind, x in zip(kinds, self.multipliers, strict=False)
        ]

    def _layer(self, i: int, x: Tensor, gated: bool) -> Tensor:
        """Layer i at each column of `[inputs, points]`."""
        inner, bias, outer = (weights[i].to(x) for weights in (self.inner, self.biases, self.outer))
        pieces = []
        for piece in x.split(CACHED_POINTS, 1):
            a, b, c = torch.addmm(bias, inner, piece).chunk(3)
            b = GATE * (b / GATE).tanh() if gated else b
            of_products = outer[:, : self.width] @ (a * b)
            pieces.append(torch.addmm(of_products, outer[:, self.width :], c.tanh()))
        return torch.cat(pieces, 1) if len(pieces) > 1 else pieces[0]

    def forward(self, amplitudes: Tensor, symbols: list[Tensor], values: Tensor) -> Tensor:
        """The change at `amplitudes`, with what `symbols` gave and `[batch, shared]` values."""
        waves, (first, last, *between) = self.waves, symbols
        shape = (-1, *amplitudes.shape[:2], *waves.grid.points)
        x = waves.fields(torch.cat([amplitudes[None], first * amplitudes]))
        x = x.reshape(len(x) * shape[1], -1).clamp(-float(self.limit), float(self.limit))
        given = torch.cat([x, self.marks.to(x).repeat(1, shape[2])]) if waves.walls else x
        if values.shape[1]:
            given = torch.cat([given, values.T.repeat_interleave(math.prod(shape[3:]), 1)])
        handed = None
        for i in range(len(self.inner)):
            inputs = given if handed is None else torch.cat([given, handed])
            x = self._layer(i, inputs, gated=bool(between))
            if i < len(between):
                x = waves.fields(between[i] * waves(x.view(shape))).reshape(len(x), -1)
            if i < len(self.inner) - 1:
                handed = x if handed is None else handed + x
        change = waves(x.view(shape))
        return change[0] + (last * change[1:]).sum(0)

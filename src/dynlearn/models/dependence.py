"""How the coefficients of a learned PDE depend on its varied parameters."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

DECAY = 0.3  # of each further degree, so that a dependence bends only where the samples insist


class Dependence(nn.Module):
    """A few polynomials of the parameters, of which each coefficient is a learned combination.

    A viscosity enters linearly. The higher degrees serve a Reynolds number or a domain's length.
    With no parameters there is only the constant.

    Args:
        ranges: Each parameter's least and greatest value.
    """

    def __init__(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        super().__init__()
        self.middles = [(low + high) / 2 for low, high in ranges.values()]
        self.halves = [(high - low) / 2 for low, high in ranges.values()]
        self.count = len(ranges)
        self.pairs = list(combinations_with_replacement(range(self.count), 2))

    def __len__(self) -> int:
        return 1 + 2 * self.count + len(self.pairs)

    def extent_after(self, middle: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """A model's `extent`, from the `middle` and the `scale` of its coordinates alone."""
        middles, halves = middle.new_tensor(self.middles), scale.new_tensor(self.halves)
        return torch.cat([middle, middles]), torch.cat([scale, halves])

    def scaled(self, values: Tensor) -> Tensor:
        """`[..., parameters]` values, on a scale on which their ranges run from −1 to 1."""
        return (values - values.new_tensor(self.middles)) / values.new_tensor(self.halves)

    def forward(self, x: Tensor) -> Tensor:
        """The polynomials `[..., len(self)]` of `scaled` values, orthogonal on the ranges."""
        each = x[..., None].unbind(-2)
        squares = [DECAY * (each[i] * each[j] - (i == j) / 3) for i, j in self.pairs]
        cubes = DECAY**2 * x * (x * x - 3 / 5)
        return torch.cat([pad(x, (1, 0), value=1.0), *squares, cubes], -1)

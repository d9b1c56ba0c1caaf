"""How the coefficients of a learned PDE depend on its varied parameters."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn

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

    def scaled(self, values: Tensor) -> Tensor:
        """`[n, parameters]` values, on a scale on which their ranges run from −1 to 1."""
        return (values - values.new_tensor(self.middles)) / values.new_tensor(self.halves)

    def forward(self, x: Tensor) -> Tensor:
        """The polynomials `[n, len(self)]` of `scaled` values, orthogonal on the ranges."""
        squares = [DECAY * (x[:, [i]] * x[:, [j]] - (i == j) / 3) for i, j in self.pairs]
        cubes = DECAY**2 * x * (x * x - 3 / 5)
        return torch.cat([x.new_ones(len(x), 1), x, *squares, cubes], 1)

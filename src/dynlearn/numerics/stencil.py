"""Fields on a ring whose value at each site depends on a few neighbours."""

import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.fields import Field


def window_index(sites: int, radius: int) -> Tensor:
    """`[sites, 2·radius + 1]`: the sites that each site reads, left to right."""
    return (torch.arange(sites)[:, None] + torch.arange(-radius, radius + 1)) % sites


class StencilField(Field):
    """Its derivatives are banded, so they cost time and memory in proportion to the sites."""

    def __init__(self, sites: int, radius: int) -> None:
        super().__init__()
        if sites <= 2 * radius:
            raise UserError(
                f"A stencil of radius {radius} needs at least {2 * radius + 1} sites, and the "
                f"system has {sites}. Use more sites, a smaller model.radius, or model=mlp."
            )
        self.dim = self.sites = sites
        self.radius = radius

    def bands(self, u: Tensor, order: int) -> list[Tensor]:
        """`derivatives` within each window: `[batch, site, j]` and `[batch, site, j, k]`."""
        raise NotImplementedError

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        index = window_index(self.sites, self.radius).to(u.device)
        pair_index = (index[:, :, None] * self.sites + index[:, None, :]).flatten(1)
        dense = []
        for rank, band in enumerate(self.bands(u, order), start=1):
            places = (index if rank == 1 else pair_index).expand(len(u), -1, -1)
            zeros = u.new_zeros(len(u), self.sites, self.sites**rank)
            dense.append(
                zeros.scatter(2, places, band.flatten(2)).unflatten(2, [self.sites] * rank)
            )
        return dense

"""Fields on a ring whose value at each site depends on a few neighbours."""

import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.errors import UserError


def window_index(sites: int, radius: int) -> Tensor:
    """`[sites, 2·radius + 1]`: the sites that each site reads, left to right."""
    return (torch.arange(sites)[:, None] + torch.arange(-radius, radius + 1)) % sites


def as_dense(bands: list[Tensor], index: Tensor, inputs: int) -> list[Tensor]:
    """Derivatives within the windows `index`, `[sites, width]`, as ones in all the `inputs`."""
    index = index.to(bands[0].device)
    pair_index = (index[:, :, None] * inputs + index[:, None, :]).flatten(1)
    dense = []
    for rank, band in enumerate(bands, start=1):
        places = (index if rank == 1 else pair_index).expand(len(band), -1, -1)
        zeros = band.new_zeros(len(band), len(index), inputs**rank)
        dense.append(zeros.scatter(2, places, band.flatten(2)).unflatten(2, [inputs] * rank))
    return dense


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
        return as_dense(self.bands(u, order), window_index(self.sites, self.radius), self.sites)

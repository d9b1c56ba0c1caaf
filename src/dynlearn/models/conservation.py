"""Holds a step of fields to what the samples show that the simulator's steps never change."""

import math

import torch
from torch import Tensor, nn

from dynlearn.dynamics.waves import Waves

UNCHANGED = 3e-5  # of the fields' change in a step; a simulator in float32 stays within it
EMPTY = 1e-10  # of the variance of a step's change, in all the waves that count as absent


class Conservation(nn.Module):
    """Keeps any sums of the fields' means that are constant, and keeps absent waves absent.

    Args:
        waves: The transform of the fields.
    """

    means: Tensor  # projects the fields' means on the combinations that are conserved
    present: Tensor  # the waves that the simulator's results hold

    def __init__(self, waves: Waves) -> None:
        super().__init__()
        self.waves, n = waves, waves.grid.fields
        self.register_buffer("means", torch.zeros(n, n))
        self.register_buffer("present", torch.ones(n, 1, *waves.modes, dtype=torch.bool))

    @torch.no_grad()
    def adapt(self, x: Tensor, change: Tensor) -> None:
        """Find them from scaled fields and their changes in a step, both `[fields, n, *points]`."""
        size = change.square().mean()
        drifts = self.waves(change).flatten(2)[..., 0].real / math.prod(self.waves.periods)
        values, vectors = torch.linalg.eigh(drifts @ drifts.T / drifts.shape[1])
        kept = vectors[:, values < UNCHANGED**2 * size]
        self.means.copy_(kept @ kept.T)
        if not self.waves.walls:  # a mirror's waves are not the solver's own
            variances = self.waves.variances(x + change).flatten(1)
            ordered, order = variances.sort(1)
            present = torch.empty_like(self.present).flatten(1)
            present.scatter_(1, order, ordered.cumsum(1) > EMPTY * size)[:, 0] = True
            self.present.copy_(present.view_as(self.present))

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        """The change of the fields whose amplitudes go from `before` to `after`."""
        change = after * self.present - before
        if self.means.any():
            flat = change.flatten(2)
            drift = flat[..., :1] - (self.means.to(flat) @ flat[..., 0])[..., None]
            change = torch.cat([drift, flat[..., 1:]], 2).view_as(change)
        return self.waves.fields(change)

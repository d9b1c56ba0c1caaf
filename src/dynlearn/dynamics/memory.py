"""A model whose state holds its last few steps, as its users see it: by the newest alone."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate

NEIGHBOURS = 8  # among whose pasts a noisy rollout draws, so that its spread shows the doubt
STREAM = 2**32  # keeps those draws apart from the noise's


class Recall(Field):
    """The rate of the newest row, after the past that the most similar stored state had."""

    def __init__(self, core: Surrogate) -> None:
        super().__init__()
        assert core.pasts is not None
        self.core, self.pasts, self.columns = core, core.pasts, core.pasts.shape[2]
        self.spread = self.pasts[:, -1].std(0).clamp(min=1e-300)
        self.tree = KDTree((self.pasts[:, -1] / self.spread).numpy())

    @property
    def learned(self) -> Field:
        return self.core.learned

    def with_past(self, rows: Tensor, ranks: np.ndarray | int = 0) -> Tensor:
        """Put a past in front of `[..., d]` states, or of full ones. Rank 0 takes the nearest."""
        u = rows[..., : self.columns]
        points = (u.detach().cpu().double() / self.spread).nan_to_num(0, 0, 0)
        near = self.tree.query(points.reshape(-1, self.columns).numpy(), NEIGHBOURS)[1]
        chosen = near[np.arange(len(near)), ranks].clip(max=len(self.pasts) - 1)
        pasts = self.pasts[chosen].reshape(*u.shape[:-1], *self.pasts.shape[1:]).to(u)
        moved = pasts - pasts[..., -1:, :] + u[..., None, :]
        return torch.cat([moved.flatten(-2), rows[..., self.columns :]], -1)

    def forward(self, u: Tensor) -> Tensor:
        return self.core.forward(self.with_past(u))[..., -u.shape[-1] :]

    def jvp(self, z: Tensor) -> Tensor:
        older = z[:, 1:, : self.columns].repeat(1, 1, self.pasts.shape[1] - 1)
        rows = torch.cat([self.with_past(z[:, :1]), torch.cat([older, z[:, 1:]], 2)], 1)
        return self.core.jvp(rows)[..., -z.shape[-1] :]


class Remembering(Surrogate):
    """Takes and gives observed states. A rollout guesses the past once, and then keeps its own.

    Args:
        core: The model of the last few rows, oldest first, with its `pasts`.
    """

    part: Recall

    def __init__(self, core: Surrogate) -> None:
        recall = Recall(core)
        d, own = recall.columns, core.space
        space = Space.of(d, names=own.names[-d:], period=own.period, parameters=own.parameters)
        super().__init__(None, recall, space)
        self.fixed, self.labels = core.fixed, core.labels
        self.integrator, self.stepping, self.noise = core.integrator, core.stepping, core.noise
        self.region = None if core.region is None else core.region[:, -d:]

    def unfolded(self, starts: Tensor, seed: int | None = None) -> tuple[Dynamics, Tensor]:
        ranks: np.ndarray | int = 0
        if seed is not None:
            ranks = np.random.default_rng([seed, STREAM]).integers(NEIGHBOURS, size=len(starts))
        return self.part.core, self.part.with_past(starts, ranks)


def as_served(model: Surrogate) -> Surrogate:
    """The `model` as `fit` and `load` return it: with its memory, if it has any, out of sight."""
    return model if model.pasts is None else Remembering(model)


def with_memory_shown(model: Surrogate) -> Surrogate:
    """The reverse of `as_served`: the model whose state holds its last few steps."""
    return model.part.core if isinstance(model, Remembering) else model

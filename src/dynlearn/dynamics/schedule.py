"""What the coordinates beyond the user's are set to at each step of a rollout."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dynlearn.dynamics.noise import Draws


@dataclass(frozen=True)
class Schedule:
    """The varied parameters, then any noise, then the time, at the start of each step."""

    values: Sequence[Tensor]  # of each parameter, [batch, 1] or [batch, steps]
    period: float | None
    t0: float | Tensor  # or each member's own, [batch, 1]
    dt: float
    draws: Draws | None = None

    @property
    def changes(self) -> bool:
        """Whether they must be set anew at each step."""
        timed = self.period is not None or self.draws is not None
        return timed or any(x.shape[1] > 1 for x in self.values)

    def over(self, first: int, count: int, like: Tensor) -> Tensor:
        """`[batch, count, extras]` for these steps, with the batch and the kind of `like`."""
        given = len(self.values)
        drawn = given + (0 if self.draws is None else self.draws.noise.width)
        out = like.new_empty(len(like), count, drawn + (self.period is not None))
        for i, x in enumerate(self.values):
            out[..., i] = x.detach() if x.shape[1] == 1 else x.detach()[:, first : first + count]
        if self.draws is not None:
            out[..., drawn - 1] = 1  # if there is a place for it
            out[..., given : given + self.draws.noise.count] = self.draws.over(first, count)
        if self.period is not None:
            # Set afresh at each step: a sum of steps in float32 would lose the phase.
            steps = torch.arange(first, first + count, dtype=torch.float64)
            out[..., -1] = (self.t0 + self.dt * steps) % self.period
        return out

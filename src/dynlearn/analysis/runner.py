"""Takes the steps of a rollout: by the compiled loop if there is one, or one at a time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.loop import Loop
from dynlearn.dynamics.schedule import Schedule

# Multiplications between two looks at Ctrl-C, and the fewest that repay starting a thread.
STRETCH_COST, THREAD_COST = 4e9, 1e7
STRETCH_NUMBERS = 2**20  # that are laid out ahead for one stretch


@dataclass(frozen=True)
class Runner:
    """All that defines a rollout but its start states."""

    flow: Flow
    loop: Loop | None
    schedule: Schedule
    steps: int
    region: Tensor | None  # [2, n], for the first n coordinates

    @torch.no_grad()
    def run(self, u0: Tensor, kept: Tensor, every: int) -> tuple[Tensor, Tensor]:
        """Advance an ensemble.

        Args:
            u0: The start states, `[batch, d]`.
            kept: `[batch, 1 + steps // every, d]`, which is filled with the states.
            every: Keep each `every`-th state.

        Returns:
            Which members stopped being finite, and which left the region, both `[batch]`.
        """
        z = torch.cat([u0[:, None], self.schedule.over(0, 1, u0)], 2)
        kept[:, 0] = u0
        outside = self._beyond(z)
        if self.loop is None:
            self._by_steps(z, kept, every, outside)
        else:
            self._by_loop(self.loop, z, kept, every, outside)
        return ~z[:, 0].isfinite().all(1), outside

    def _beyond(self, states: Tensor) -> Tensor:
        """Which members have one of their `[batch, any, n or more]` states outside the region."""
        if self.region is None:
            return states.new_zeros(len(states), dtype=torch.bool)
        watched = states[..., : self.region.shape[1]]
        return ((watched < self.region[0]) | (watched > self.region[1])).flatten(1).any(1)

    def _by_steps(self, z: Tensor, kept: Tensor, every: int, outside: Tensor) -> None:
        flow, d, changes = self.flow, kept.shape[2], self.schedule.changes
        # The implicit stepper works ahead, which is wasted if the state is changed in between.
        advance = None if changes and flow.integrator.implicit else flow.stepper(z)
        for step in range(1, self.steps + 1):
            if changes:
                z[..., d:] = self.schedule.over(step - 1, 1, z)
            if advance is None:
                z.copy_(flow.advance(z))
            else:
                advance()
            if self.region is not None:
                outside |= self._beyond(z)
            z.masked_fill_(~z.isfinite().all(2, keepdim=True), torch.nan)
            if step % every == 0:
                kept[:, step // every] = z[:, 0, :d]

    def _by_loop(self, loop: Loop, z: Tensor, kept: Tensor, every: int, outside: Tensor) -> None:
        batch, block, changes = len(z), loop.block(len(z)), self.schedule.changes
        cost = loop.cost * batch * (4 if block == 1 else 1)
        threads = max(1, min(torch.get_num_threads(), int(cost * self.steps / THREAD_COST)))
        share = block * -(-batch // (block * threads))
        stretch = int(threads * STRETCH_COST / cost)
        stretch = max(1, min(stretch, STRETCH_NUMBERS // z.numel()) if changes else stretch)
        extremes = z.new_empty(batch, 2, 0 if self.region is None else self.region.shape[1])
        rows, record, ends = z.numpy(), kept.numpy(), extremes.numpy()
        parts = [slice(first, first + share) for first in range(0, batch, share)]

        def advance(done: int, count: int, driven: np.ndarray | None, x: slice) -> None:
            own = None if driven is None else driven[x]
            loop.run(rows[x], count, record[x], every, done, own, ends[x], block)

        with ThreadPoolExecutor(len(parts)) as pool:
            for done in range(0, self.steps, stretch):
                count = min(stretch, self.steps - done)
                driven = self.schedule.over(done, count, z).numpy() if changes else None
                waiting = [pool.submit(advance, done, count, driven, x) for x in parts[1:]]
                advance(done, count, driven, parts[0])
                for job in waiting:
                    job.result()
                outside |= self._beyond(extremes)

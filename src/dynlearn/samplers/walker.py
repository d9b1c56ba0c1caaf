"""Follows one path of a simulator, within a number of steps or of calls."""

import math
from contextlib import suppress

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.errors import BudgetSpent, UserError
from dynlearn.progress import Progress
from dynlearn.runs.arrays import Rows
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem

HIDDEN_NUMBERS = 4_000_000  # of the hidden states that are held, to lift and to restart from


class Walker:
    """Follows one path of a `system`, and keeps what is observed and some hidden states."""

    def __init__(self, system: Observed, problem: Problem, progress: Progress) -> None:
        self.system, self.problem, self.progress = system, problem, progress
        self.hidden, self.stride = [system.start.numpy()], 1
        self.rows = Rows()
        self.rows.append(system.observed(self.hidden[0]))
        self.steps = system.paths(self.hidden[0])

    @property
    def spent(self) -> int:
        """The calls so far. A step of a built-in system counts as one."""
        return self.problem.calls_asked if self.system.simulator else len(self.rows) - 1

    def follow(self, steps: float, calls: float) -> ndarray:
        """Go on until it has so many `steps` or has spent so many `calls`. Returns the path."""
        by_calls = calls <= steps or not math.isfinite(steps)
        done = (lambda: self.spent) if by_calls else (lambda: len(self.rows))
        total = max(int(min(steps, calls)) - done(), 0)
        with self.progress("Following the simulator", total) as tick, suppress(BudgetSpent):
            while len(self.rows) <= steps and self.spent < calls:
                before = done()
                if (hidden := next(self.steps, None)) is None:  # the cap has ended it
                    break
                self._keep(hidden)
                tick(done() - before)
        return self.rows.array()

    def _keep(self, hidden: ndarray) -> None:
        if (
            not abs(hidden).max() < 1e100
            or not np.isfinite(x := self.system.observed(hidden)).all()
        ):
            raise UserError(
                f"The simulator, or what is observed of it, is not finite after {len(self.rows)} "
                f"steps from its start. Check system.u0 and system.dt.{self.system.last_error()}"
            )
        if len(self.rows) % self.stride == 0:
            self.hidden.append(hidden)
        if len(self.hidden) > max(HIDDEN_NUMBERS // hidden.size, 8):
            self.hidden, self.stride = self.hidden[::2], 2 * self.stride
        self.rows.append(x)

    def settled(self, first: int) -> Tensor:
        """The hidden states that were kept, from step `first` on."""
        return torch.from_numpy(np.concatenate(self.hidden[-(-first // self.stride) :]))

"""Follows the path of a simulator, within a number of steps or of calls."""

import math
from contextlib import suppress

import numpy as np
from numpy import ndarray

from dynlearn.config.run_folder.arrays import Rows
from dynlearn.dynamics.time_series.twins import SEPARATION, twin_growth
from dynlearn.errors import BudgetSpent, UserError, notice
from dynlearn.progress import Progress
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem
from dynlearn.systems.retries import CallFailed

HIDDEN_NUMBERS = 4_000_000  # of the hidden states that are held, to lift and to restart from


class Walker:
    """Follows a `system` from its starts, and keeps what is observed and some hidden states.

    The path has one piece for each start, and they advance together. Steps are counted over all.
    """

    def __init__(self, system: Observed, problem: Problem, progress: Progress) -> None:
        self.system, self.problem, self.progress = system, problem, progress
        self.starts = system.starts()
        self.hidden, self.stride = [self.starts], 1
        self.rows = Rows()
        self.rows.append(system.observed(self.starts)[None])
        self.steps = system.paths(self.starts)

    @property
    def taken(self) -> int:
        """The steps so far."""
        return (len(self.rows) - 1) * len(self.starts)

    @property
    def spent(self) -> int:
        """The calls so far. A step of a built-in system counts as one."""
        return self.problem.calls_asked if self.system.simulator else self.taken

    def follow(self, steps: float, calls: float) -> ndarray:
        """Go on to so many `steps` or `calls`. Returns the path, `[pieces, time, row]`."""
        by_calls = calls <= steps or not math.isfinite(steps)
        done = (lambda: self.spent) if by_calls else (lambda: self.taken)
        total = max(int(min(steps, calls)) - done(), 0)
        with self.progress("Following the simulator", total) as tick, suppress(BudgetSpent):
            while self.taken + len(self.starts) <= steps and self.spent < calls:
                before = done()
                if (hidden := next(self.steps, None)) is None:  # the cap has ended it
                    break
                self._keep(hidden)
                tick(done() - before)
        return self.rows.array().swapaxes(0, 1)

    def _keep(self, hidden: ndarray) -> None:
        system, varied = self.system, self.system.full.space.varied
        hidden[:, varied] = self.starts[:, varied]  # not even rounding may move them
        bounded = abs(hidden).max(1) < 1e100
        x = system.observed(hidden) if bounded.all() else hidden
        finite = bounded & np.isfinite(x).all(1)
        if not finite.all():
            values = zip(system.plain.parameters, self.starts[finite.argmin(), varied], strict=True)
            at = "".join(f", with {name}={x:g} of system.vary" for name, x in values)
            raise UserError(
                f"The simulator, or what is observed of it, is not finite after {len(self.rows)} "
                f"steps from its start{at}. Check system.u0 and system.dt.{system.last_error()}"
            )
        if len(self.rows) % self.stride == 0:
            self.hidden.append(hidden)
        if len(self.hidden) > max(HIDDEN_NUMBERS // hidden.size, 8):
            self.hidden, self.stride = self.hidden[::2], 2 * self.stride
        self.rows.append(x[None])

    def settled(self, first: int) -> ndarray:
        """The hidden states `[n, full]` that were kept from step `first` on, piece after piece."""
        kept = self.hidden[math.ceil(first / self.stride) :] or self.hidden[-1:]
        return np.stack(kept, 1).reshape(-1, self.starts.shape[1])

    def twin(self, steps: int) -> ndarray:
        """How fast a twin parts from the last so many `steps` of a single piece, in each of them.

        It is empty if they are too few, or if the calls run out or fail.
        """
        count, growth = steps // self.stride, np.empty(0)
        if count < 4:
            return growth
        hidden = np.concatenate(self.hidden[-count - 1 :])
        known = iter(hidden[1:, None])
        away = SEPARATION * (hidden[:1] - self.hidden[-1 - count * 2 // 3])

        def advance(_: ndarray, twin: ndarray) -> tuple[ndarray, ndarray]:
            for _step in range(self.stride):
                twin = self.system.stepped(twin)
            tick(self.stride)
            return next(known), twin

        bar = self.progress("Following a twin, for λ₁", count * self.stride)
        with bar as tick, suppress(BudgetSpent):
            try:
                growth = twin_growth(advance, hidden[:1], away, count)[0] / self.stride
            except CallFailed as failure:
                notice(f"The simulator's λ₁ is not measured. {failure}")
        return growth.repeat(self.stride)

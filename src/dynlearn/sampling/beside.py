"""Steps of the simulator from states beside its path, which teach a model to come back."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dynlearn.config.run_folder.arrays import Rows
from dynlearn.config.schema import Settings
from dynlearn.errors import BudgetSpent, notice
from dynlearn.progress import Progress
from dynlearn.sampling.auto.from_fields import Reading
from dynlearn.sampling.slopes import Slopes
from dynlearn.sampling.strays import Scout
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem

NARROWER = 0.6  # of η, round states to which a model strays: they are off the path already


@dataclass
class Beside:
    """Asks a `system` at perturbed states, until it has been asked `limit` calls in all."""

    system: Observed
    reading: Reading
    settings: Settings
    limit: float
    progress: Progress
    slopes: Slopes | None = None  # if each state's derivatives are asked too

    def __post_init__(self) -> None:
        self.draw, self.pairs = np.random.default_rng(self.settings.data.seed), Rows()
        self.problem, self.tried = Problem.of(self.system), 0

    @property
    def calls_left(self) -> float:
        return self.limit - self.problem.calls_asked

    def _ask(self, origins: ndarray, eta: float, count: int) -> None:
        """At `count` states `eta` spreads from the `origins`, which are hidden states or rows."""
        system, reading, end = self.system, self.reading, self.tried + count
        with self.progress("Calling at perturbed states", count) as tick, suppress(BudgetSpent):
            while self.tried < end and self.calls_left > 0:
                size = min(reading.at_once, end - self.tried)
                near = origins[self.draw.integers(len(origins), size=size)]
                near = system.decoded(near) if reading.rounds else near
                x = reading.perturbed(system.observed(near)[:, : system.columns], eta, self.draw)
                starts = system.lifted(x, near)
                ends = system.stepped(starts, retries=False)
                finite = np.isfinite(ends).all(1)
                ends[~finite] = near[~finite]  # the user's function need not take such states
                found = np.stack([system.observed(starts), system.observed(ends)], 1)
                usable = finite & reading.usable(found, eta)
                self.pairs.append(found[usable])
                if self.slopes is not None:
                    self.slopes.ask("perturbed", starts[usable])
                self.tried += size
                tick(size)

    def _in_rounds(self, path: ndarray, eta: float, count: int) -> None:
        """Half of them beside the `path`, and the rest where a model of those so far strays."""
        each = count // (2 * self.reading.rounds)
        self._ask(np.concatenate(path), eta, count - each * self.reading.rounds)
        scout = Scout(self.system, self.settings, path, self.progress)
        for _ in range(self.reading.rounds if each else 0):
            self._ask(scout.strayed(self.pairs.array(), each), NARROWER * eta, each)

    def steps(self, path: ndarray, hidden: ndarray, eta: float, count: int) -> ndarray:
        """Up to `count` steps `[n, 2, row]` from states about `eta` spreads off the attractor.

        Args:
            path: The settled part of the simulator's own, `[pieces, time, row]`.
            hidden: Some of its hidden states, `[n, full]`.
            eta: `method.eta`.
            count: How many are asked. Those that blow up are left out.
        """
        if count < 1:
            return np.empty(0)
        if self.reading.rounds:
            self._in_rounds(path, eta, count)
        else:
            self._ask(hidden, eta, count)
        if (lost := self.tried - len(self.pairs)) > 0.1 * self.tried:
            notice(
                f"{lost:,} of {self.tried:,} perturbed steps blew up, and are left out. A smaller "
                f"method.eta than {eta:g} wastes fewer calls.{self.system.last_error()}"
            )
        return self.pairs.array()

"""The simulator of whole states, on which a reduced model's periodic orbits are polished.

Newton's method moves the coefficients, with the model's Jacobians. What the modes leave out is
damped, so it is simply handed on from each segment to the next (the Newton–Picard method). Both
are rough, and Anderson's mixing of the last few moves makes up for that.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from dynlearn.analysis.questions.reference import (
    CLOSED_IN_FLOAT32,
    DIFFERS,
    Reference,
    readings,
    solved_ends,
)
from dynlearn.analysis.questions.shooting import POINTS, Cycle, Shooter
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.shaped import unflattened
from dynlearn.errors import UserError

MOST_ITERATIONS, PATIENCE = 60, 8  # in all, and in a row that do not halve the gap
MIXED, MIXED_NUMBERS = 20, 2**25  # the most moves that are kept, and numbers in them


class WholeReference(Reference):
    """As `Reference`, where the model's states are the coefficients of some `modes`."""

    agrees = DIFFERS  # a reduced step is never exact

    def __init__(self, f: Any, shooter: Shooter, states: ndarray, modes: Modes) -> None:
        if shooter.dynamics.dim != modes.count:
            raise UserError(
                "A reduced model with memory has no orbits that a reference could check. Leave "
                "reference out, or train with system.delays=null."
            )
        self.modes, self.dual = modes, modes.basis * modes.weights
        # Gaps are measured in the spread of each unknown, or in that of a usual one if more.
        spreads = np.sqrt(np.square(shooter.scale) @ np.square(modes.basis))
        shares = modes.weights * np.count_nonzero(modes.weights)
        self.scale = np.maximum(spreads, np.where(shares > 0, shares, 1) ** -0.5)
        super().__init__(f, shooter, states)

    def _whole(self, z: ndarray) -> ndarray:
        """As the flat states of a simulator, which are zero on a mask."""
        return np.where(self.modes.mask, 0, self.modes.decode(z))

    def _readings(self, f: Any, state: ndarray) -> Iterator[Callable[[], Any]]:
        u0 = unflattened(self.modes, self.modes.decode(state))
        return readings(f, self.shooter.dynamics, u0, self.shooter.dt, steps_first=True)

    def _disagreement(self, system: Dynamics, states: ndarray) -> float:
        model, modes = self.shooter.dynamics, self.modes
        if system.dim != modes.dim:
            raise UserError(f"It has {system.dim} unknowns, and the modes have {modes.dim}.")
        dt = system.dt if system.is_map else model.dt
        with np.errstate(all="ignore"):
            true = modes.encode(system.step(self._whole(states), 0.0, dt))
            error = np.linalg.norm(model.step(states, 0.0, dt) - true)
            move = np.linalg.norm(states - true)
            share = error / np.maximum(move, 1e-2 * np.linalg.norm(self.shooter.scale))
        return float(np.nan_to_num(share, nan=np.inf))

    def polish(self, cycle: Cycle) -> Cycle | None:
        with np.errstate(all="ignore"):
            true, gap = self._closed(cycle)
            if not gap <= self.tolerance or self._interpolation_error(true) > CLOSED_IN_FLOAT32:
                return None
        first = np.where(self.modes.mask, np.nan, true.nodes[0])
        return Cycle(self.modes.encode(true.nodes), true.period, first)

    def _ends(self, whole: Cycle, points: int = POINTS) -> ndarray:
        """Where the simulator ends the segments of a cycle of `whole` states."""
        if self.system.is_map:
            own = replace(self.shooter, dynamics=self.system, dt=self.system.dt or 0.0)
            ends = own.end_states(whole, points)
        else:
            ends = solved_ends(self.system, "DOP853", self.tolerance, self.scale, whole)
        return np.where(self.modes.mask, 0, ends)

    def _interpolation_error(self, whole: Cycle) -> float:
        if not (self.system.is_map and self.shooter.free):
            return 0.0
        return float(abs((self._ends(whole) - self._ends(whole, POINTS - 2)) / self.scale).max())

    def _closed(self, cycle: Cycle) -> tuple[Cycle, float]:
        """The best cycle of whole states beside the model's, and its greatest gap in scales."""
        basis, scale, shape = self.modes.basis, self.shooter.scale, cycle.nodes.shape
        newton = np.linalg.pinv(self.shooter.matrix(cycle))

        def move(gaps: ndarray) -> ndarray:
            """In the nodes, in scales, and then in the logarithm of the period."""
            held = gaps @ self.dual.T
            own = -newton @ (held / scale).ravel()
            nodes = own[:-1].reshape(shape) * scale @ basis + np.roll(gaps - held @ basis, 1, 0)
            return np.append(nodes / self.scale, own[-1])

        start = self._whole(cycle.nodes)
        x = np.zeros(start.size + 1)
        mixing = _Anderson(min(MIXED, max(MIXED_NUMBERS // len(x), 2)))
        best, gaps_so_far = Cycle(start, cycle.period), list[float]()
        for _ in range(MOST_ITERATIONS):
            nodes = start + x[:-1].reshape(start.shape) * self.scale
            whole = Cycle(nodes, cycle.period * np.exp(x[-1]))
            gaps = self._ends(whole) - np.roll(nodes, -1, 0)
            gap = float(np.nan_to_num(abs(gaps / self.scale).max(), nan=np.inf, posinf=np.inf))
            best = whole if gap < min(gaps_so_far, default=np.inf) else best
            gaps_so_far.append(gap)
            stalled = min(gaps_so_far) > min(gaps_so_far[:-PATIENCE], default=np.inf) / 2
            if stalled or not self.tolerance < gap < np.inf:
                break
            x = mixing.after(x, move(gaps))
            # Longer moves leave the orbit behind, and may ask the simulator for nonsense.
            if not (np.square(x).mean() < 4 and abs(x[-1]) < 0.5):
                break
        return best, min(gaps_so_far)


class _Anderson:
    """Speeds up the iteration x ← x + move(x), from the `most` recent points."""

    def __init__(self, most: int) -> None:
        self.most, self.ends, self.moves = most, list[ndarray](), list[ndarray]()

    def after(self, x: ndarray, move: ndarray) -> ndarray:
        """The next point: the mean of the recent ends whose mean move is the shortest."""
        self.ends = [*self.ends, x + move][-self.most :]
        self.moves = [*self.moves, move][-self.most :]
        weights = np.linalg.lstsq(np.diff(self.moves, axis=0).T, move, rcond=1e-10)[0]
        return self.ends[-1] - weights @ np.diff(self.ends, axis=0)

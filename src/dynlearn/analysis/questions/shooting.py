"""Closed orbits by multiple shooting.

An orbit is cut into segments of equal duration, and Newton's method closes the gaps between them.
A segment is run in whole steps. Where the period is free, its end lies between two steps and is
interpolated, so that a field and a stepper of fixed length are treated alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynlearn.dynamics.base import Dynamics
from dynlearn.optimizers.levenberg_marquardt import DampedSystem, levenberg_marquardt

POINTS = 10  # steps through which a segment's end is interpolated
DAMPINGS = (1e-12, 1e-6, 1e-4, 1e-2, 1)  # the least only settles the orbit's free phase
MOST_ITERATIONS = 25
SLOW, MOST_SLOW = 0.8, 4  # Newton's method is given up after so many steps that keep this share


class Cycle(NamedTuple):
    """A closed orbit, or a guess at one."""

    nodes: np.ndarray  # [segments, d]: where each segment starts, the first at t = 0
    period: float
    whole: np.ndarray | None = None  # the simulator's first node, if the nodes are coefficients

    @property
    def duration(self) -> float:
        """Of one segment."""
        return self.period / len(self.nodes)


class Ends(NamedTuple):
    """Where a cycle's segments end, and the derivatives of that."""

    states: np.ndarray  # [segments, d]
    jacobians: np.ndarray  # [segments, d, d], in the nodes
    rates: np.ndarray  # [segments, d], in the duration; zero where the period is not free


@dataclass(frozen=True)
class Shooter:
    """Runs the segments of cycles.

    Args:
        dynamics: A model or a system, with a value for each varied parameter.
        dt: The length of a step.
        free: Whether a period may be any time, and not only a whole number of steps.
        scale: Each coordinate's spread, `[d]`, in which gaps are measured.
    """

    dynamics: Dynamics
    dt: float
    free: bool
    scale: np.ndarray

    def _times(self, cycle: Cycle, step: int) -> np.ndarray | float:
        forced = self.dynamics.space.forced
        return cycle.duration * np.arange(len(cycle.nodes)) + step * self.dt if forced else 0.0

    def paths(self, cycle: Cycle, steps: int) -> np.ndarray:
        """`[steps + 1, segments, d]`: the nodes and the next states, with angles unwrapped."""
        found, space = [cycle.nodes], self.dynamics.space
        for step in range(steps):
            after = self.dynamics.step(found[-1], self._times(cycle, step), self.dt)  # type: ignore[arg-type]
            found.append(found[-1] + space.difference(after, found[-1]) if space.angles else after)
        return np.stack(found)

    def weights(self, times: Any, points: int = POINTS) -> np.ndarray:
        """`[2, n, steps + 1]`: what gives a path's states at `[n]` times, and its rates there."""
        steps = np.atleast_1d(times)[:, None] / self.dt
        if not self.free:
            chosen = np.arange(round(steps.max()) + 1) == steps.round()
            return np.stack([chosen, 0 * chosen]).astype(float)
        own = np.arange(points)
        used = np.maximum(steps.astype(int) - points // 2 + 1, 0) + own
        # Lagrange's polynomials. A tiny imaginary part carries their derivatives.
        ratios = (steps + 1e-20j - used)[:, None] / (own[:, None] - own + np.eye(points))
        values = np.where(np.eye(points, dtype=bool), 1, ratios).prod(2)
        found = np.zeros((2, len(steps), used.max() + 1))
        found[:, np.arange(len(steps))[:, None], used] = values.real, values.imag * 1e20 / self.dt
        return found

    def end_states(self, cycle: Cycle, points: int = POINTS) -> np.ndarray:
        """Where the segments end, `[segments, d]`, interpolated through so many `points`."""
        weights = self.weights(cycle.duration, points)[0, 0]
        return np.tensordot(weights, self.paths(cycle, len(weights) - 1), 1)

    def ends(self, cycle: Cycle) -> Ends:
        """As `end_states`, with the derivatives."""
        weights, (segments, d) = self.weights(cycle.duration)[:, 0], cycle.nodes.shape
        steps = weights.shape[1] - 1
        paths = self.paths(cycle, steps)
        times = [np.broadcast_to(self._times(cycle, step), segments) for step in range(steps)]
        each = self.dynamics.step_jacobian(paths[:-1].reshape(-1, d), np.ravel(times), self.dt)  # type: ignore[arg-type]
        product = np.tile(np.eye(d), (segments, 1, 1))
        jacobians = weights[0, 0] * product
        for weight, jacobian in zip(weights[0, 1:], each.reshape(steps, -1, d, d), strict=True):
            product = jacobian @ product
            jacobians += weight * product
        states, rates = np.tensordot(weights, paths, 1)
        return Ends(states, jacobians, rates)

    def interpolation_error(self, cycle: Cycle) -> float:
        """An upper estimate, in scales: the change when two points fewer are used."""
        change = self.end_states(cycle) - self.end_states(cycle, POINTS - 2)
        return float(abs(change / self.scale).max())

    def trace(self, cycle: Cycle, finer: int = 1) -> np.ndarray:
        """`[n, d]`: states at equal times round the cycle, about `finer` to a step."""
        count = max(round(cycle.duration / self.dt), 1) * (finer if self.free else 1)
        weights = self.weights(cycle.duration * np.arange(count) / count)[0]
        states = weights @ self.paths(cycle, weights.shape[1] - 1).swapaxes(0, 1)
        return states.reshape(-1, states.shape[2])

    def close(
        self,
        cycle: Cycle,
        tolerance: float,
        end_states: Callable[[Cycle], np.ndarray] | None = None,
    ) -> tuple[Cycle, float]:
        """Newton's method, damped where it must be.

        Args:
            cycle: The first guess.
            tolerance: The gap, in scales, at which to stop.
            end_states: Runs the segments on other dynamics, whose orbit is then found with the
                Jacobians of these.

        Returns:
            The best cycle, and its greatest gap in scales.
        """
        run, guessed, slow = end_states or self.end_states, cycle.period, 0

        def gaps_of(cycle: Cycle) -> np.ndarray:
            following = np.roll(cycle.nodes, -1, 0)
            return (self.dynamics.space.difference(run(cycle), following) / self.scale).ravel()

        def attempt(
            cycle: Cycle, gaps: np.ndarray, gradient: np.ndarray, system: DampedSystem
        ) -> tuple[Cycle, np.ndarray] | None:
            move = system.move(gradient)
            nodes = cycle.nodes + move[:-1].reshape(cycle.nodes.shape) * self.scale
            moved = Cycle(nodes, cycle.period * (1 + move[-1]))
            # Longer moves leave the close return behind, and may ask a simulator for nonsense.
            if not (abs(move).max() < 2 and 0.6 < moved.period / guessed < 1.6):
                return None
            after = gaps_of(moved)
            return (moved, after) if after @ after < gaps @ gaps else None

        with np.errstate(all="ignore"):
            gaps = gaps_of(cycle)
            for _ in range(MOST_ITERATIONS):
                if not abs(gaps).max() > tolerance or slow == MOST_SLOW:
                    break
                matrix = self.matrix(cycle)
                step = partial(attempt, cycle, gaps, matrix.T @ gaps)
                found = levenberg_marquardt(matrix.T @ matrix, DAMPINGS, float, step)
                if found is None:
                    break
                slow += np.linalg.norm(found[0][1]) > SLOW * np.linalg.norm(gaps)
                cycle, gaps = found[0]
        return cycle, float(np.nan_to_num(abs(gaps).max(), nan=np.inf))

    def matrix(self, cycle: Cycle) -> np.ndarray:
        """The gaps' derivatives in the nodes, and then in the logarithm of the period."""
        segments, d = cycle.nodes.shape
        ends = self.ends(cycle)
        blocks, own = np.zeros((segments, d, segments, d)), np.arange(segments)
        blocks[own, :, own] = ends.jacobians * self.scale / self.scale[:, None]
        blocks[own, :, np.roll(own, -1)] -= np.eye(d)
        stretch = (ends.rates * cycle.duration / self.scale).ravel()
        return np.column_stack([blocks.reshape(segments * d, -1), stretch])

    def multipliers(self, cycle: Cycle) -> np.ndarray:
        """The Floquet multipliers `[d]`, complex, with the largest modulus first."""
        jacobians = self.ends(cycle).jacobians * self.scale / self.scale[:, None]
        found = product_eigenvalues(jacobians)
        return found[np.argsort(-abs(found), kind="stable")]


def product_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalues of `matrices[-1] @ … @ matrices[0]`, by periodic QR iteration.

    Forming the product would lose every one that is below 1e-16 of the largest, as the third of
    most orbits of Lorenz 63 is.
    """
    d = matrices.shape[1]
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    for _ in range(10):
        start, triangle = basis, np.eye(d)
        for matrix in matrices:
            basis, factor = np.linalg.qr(matrix @ basis)
            triangle = factor @ triangle
    # Directions have come apart wherever the moduli differ much, which leaves diagonal blocks.
    turn = start.T @ basis
    cuts = [i for i in range(1, d) if abs(turn[i:, :i]).max() < 1e-10]
    blocks = [np.ix_(x, x) for x in np.split(np.arange(d), cuts)]
    eigenvalues = [np.linalg.eigvals(turn[x] @ triangle[x]) for x in blocks]
    return np.concatenate(eigenvalues).astype(complex)

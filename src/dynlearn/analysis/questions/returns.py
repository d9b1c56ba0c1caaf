"""Close returns of long runs, from which periodic orbits are sought."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dynlearn.analysis.questions.ensemble import Members, features
from dynlearn.dynamics.space import Space
from dynlearn.progress import Tick

CLOSE = 0.5  # the greatest gap of a close return, in scales
LEAST_RADIUS, MOST_RADIUS = 0.003, 0.1  # in scales, within which a return shadows an orbit
NEAR = 0.03  # in scales: this near to a long run, a state is on the attractor
# Runs have not settled if a statistic changes by so many of its errors, and by this much in scales.
DRIFT_ERRORS, LEAST_DRIFT = 6, 1e-4
PARTS, NEARER = 8, 0.999  # a run closes in if each of its parts keeps at most this of the distance


@dataclass(frozen=True)
class Metric:
    """Places states so that their distance is the root mean square over coordinates, in scales."""

    space: Space
    scale: np.ndarray  # [d]; 1 for an angle

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return features(self.space, states / self.scale) / math.sqrt(self.space.dim)


def _beside(offsets: np.ndarray, chords: np.ndarray) -> np.ndarray:
    """The `[..., n]` offsets' lengths, without what half a step along the chords takes up."""
    lengths = np.maximum(np.square(chords).sum(-1), 1e-300)
    along = ((offsets * chords).sum(-1) / lengths).clip(-0.5, 0.5)
    return np.linalg.norm(offsets - along[..., None] * chords, axis=-1)


class Curve:
    """A closed curve through `[n, features]` points, or only those points if it is not `joined`."""

    def __init__(self, points: np.ndarray, joined: bool) -> None:
        self.points, self.tree = points, KDTree(points)
        self.chords = joined * (np.roll(points, -1, 0) - np.roll(points, 1, 0)) / 2

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From each of `[m, features]` points."""
        nearest = self.tree.query(points)[1]
        return _beside(points - self.points[nearest], self.chords[nearest])

    def draws_in(self, run: np.ndarray) -> bool:
        """Whether a `[moments, features]` run comes steadily nearer."""
        parts = np.array_split(self.distances(run), PARTS)
        farthest = np.array([x.max(initial=0) for x in parts])
        return bool((farthest[1:] < NEARER * farthest[:-1]).all())


class Returns:
    """The pieces of some runs that end near where they began, the closest first.

    Args:
        states: `[members, moments, d]`, a step apart.
        metric: Measures the gaps.
        lags: The lengths to try, in steps. Where the period is `free`, they are successive.
        stride: The steps between the starts that are tried.
        free: Whether the steps sample a continuous flow.
    """

    def __init__(
        self, states: np.ndarray, metric: Metric, lags: np.ndarray, stride: int, free: bool
    ) -> None:
        self.states, self.placed, self.free = states, metric(states), free
        starts = np.arange(0, states.shape[1] - lags[-1] - 1, stride)
        first = self.placed[:, starts]
        gaps = np.stack(
            [np.linalg.norm(self.placed[:, starts + x] - first, axis=2) for x in lags], 2
        )
        close = np.ones(gaps.shape, bool)
        if free:  # a return is nearer than the steps on each side, and has been much farther
            close[..., [0, -1]] = False
            close[..., 1:-1] = (gaps[..., 1:-1] <= gaps[..., :-2]) & (
                gaps[..., 1:-1] < gaps[..., 2:]
            )
            close &= gaps < 0.5 * np.maximum.accumulate(gaps, 2)
        member, at, lag = np.nonzero(close & (gaps < 2 * CLOSE))
        start, lag = starts[at], lags[lag]
        ends = [self.placed[member, start + lag + i] for i in (-1, 0, 1)]
        gap = _beside(ends[1] - first[member, at], free * (ends[2] - ends[0]) / 2)
        order = gap.argsort()[: (gap < CLOSE).sum()]
        self.member, self.start, self.lag, self.gap = (x[order] for x in (member, start, lag, gap))
        self.open = np.ones(len(order), bool)

    def take(self) -> np.ndarray | None:
        """The closest return that is left, `[steps + 1, d]`, or None."""
        if not self.open.any():
            return None
        i = self.open.argmax()
        self.open[i] = False
        return self.states[self.member[i], self.start[i] : self.start[i] + self.lag[i] + 1]

    def drop(self, curve: Curve, steps: float) -> None:
        """Drop the returns that go round this `curve` of so many `steps`, once or several times."""
        turns = np.maximum(np.round(self.lag / steps), 1)
        slack = 1 + 0.03 * steps if self.free else 0.5
        chosen = np.flatnonzero(self.open & (abs(self.lag - turns * steps) < slack))
        for share in np.arange(8) / 8:
            moments = self.start[chosen] + (share * self.lag[chosen]).astype(int)
            radius = LEAST_RADIUS + np.minimum(2 * self.gap[chosen], MOST_RADIUS)
            chosen = chosen[curve.distances(self.placed[self.member[chosen], moments]) < radius]
        self.open[chosen] = False


def has_settled(ensemble: Members, metric: Metric, steps: int, tick: Tick) -> bool:
    """Whether the means and spreads over the next `steps` are those over as many after them."""
    origin = metric(ensemble.states.numpy())[:, None]
    changes = np.zeros((len(origin), 2 * origin.shape[2]))
    for first, count in ensemble.stretches(2 * steps, ensemble.model.dim):
        live, states = ensemble.advance(count)
        placed = metric(states.cpu().numpy()) - origin[live]
        # Weights that fade smoothly leave next to nothing of an unfinished oscillation.
        wave = np.sin(math.pi * (first + np.arange(count) + 0.5) / steps)
        weights = np.sign(wave) * wave**4 / (3 / 8 * steps)
        changes[live] += weights @ np.concatenate([placed, placed**2], 2)
        tick(count)
    changes = changes[~ensemble.failed]
    if not len(changes):
        return True  # there is nothing to wait for
    errors = changes.std(0) / math.sqrt(max(len(changes) - 1, 1))
    return bool((abs(changes.mean(0)) <= np.maximum(DRIFT_ERRORS * errors, LEAST_DRIFT)).all())


def _tree(points: np.ndarray) -> KDTree:
    """Of points on a fine grid, each once: the repeats of a periodic run would make it slow."""
    return KDTree(np.unique((points * (10 / NEAR)).round(), axis=0) * (NEAR / 10))


class Attractor:
    """Says whether states are as near to some long runs as the runs are to each other.

    Args:
        placed: The runs, `[members, moments, features]`.
    """

    def __init__(self, placed: np.ndarray) -> None:
        # A tree is slow in many dimensions, where more points would not fill the space anyway.
        points = placed.reshape(-1, placed.shape[2])
        points = points[:: math.ceil(points.size / 1e6)]
        self.tree, half = _tree(points), len(points) // 2
        apart = _tree(points[:half]).query(points[half :: math.ceil(half / 500)])[0]
        self.reach = max(NEAR, 2 * np.quantile(apart, 0.99))

    def holds(self, curve: Curve, finer: int) -> bool:
        """Whether a whole `curve` is on it, which has `finer` points to a step of the runs."""
        some = slice(None, None, math.ceil(len(curve.points) / 200))
        offsets = curve.points[some] - self.tree.data[self.tree.query(curve.points[some])[1]]
        # Runs in phase on a cycle all have the same gaps between their steps.
        return bool(_beside(offsets, finer * curve.chords[some]).max() <= self.reach)

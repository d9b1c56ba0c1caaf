"""Wasserstein-1 distances between invariant measures."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance

from dynlearn.dynamics.fields import as_states
from dynlearn.dynamics.time_series.means import estimate, mean
from dynlearn.environment import environment
from dynlearn.errors import RunFailed, UserError
from dynlearn.evaluation.statistics.ensemble import BINS, Ensemble

MOST_PAIRS = 100_000_000
JOINT_POINTS = 2000
RESHUFFLES = 64


def _import_pot() -> Any:
    """POT would import each of these that is installed, which takes seconds."""
    unused = [name for name in ("jax", "tensorflow", "cupy") if name not in sys.modules]
    with environment({f"POT_BACKEND_DISABLE_{name.upper()}": "1" for name in unused}):
        import ot
    return ot


def _cloud(values: Any, name: str) -> np.ndarray:
    points = as_states(values, name).detach().cpu().double().numpy()
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise UserError(f"{name} must be [n, d] samples and not empty; it is {list(points.shape)}.")
    if not np.isfinite(points).all():
        raise UserError(f"{name} holds NaN or infinity. Remove the rollouts that diverged.")
    return points


def wasserstein(a: Any, b: Any) -> float:
    """The exact W¹ between two samples, with Euclidean cost.

    Args:
        a: Points, `[n, d]`.
        b: Points, `[m, d]`.

    Returns:
        The distance, in the points' units.

    Raises:
        UserError: If the points are not finite, differ in d, or are too many.
        RunFailed: If the transport problem is not solved.
    """
    a, b = _cloud(a, "a"), _cloud(b, "b")
    if a.shape[1] != b.shape[1]:
        raise UserError(f"a has {a.shape[1]} coordinates and b has {b.shape[1]}; they must agree.")
    if a.shape[1] == 1:
        return float(wasserstein_distance(a[:, 0], b[:, 0]))
    if len(a) * len(b) > MOST_PAIRS:
        raise UserError(
            f"The exact distance of {len(a)} and {len(b)} points needs too much memory. "
            "Thin each to 10,000 points or fewer."
        )
    # The solver's tolerances are absolute, so the problem is brought to unit size.
    a, b = a - a[0], b - a[0]
    size = max(abs(a).max(), abs(b).max()) or 1.0
    cost, log = _import_pot().emd2(
        [], [], cdist(a / size, b / size), numItermax=2**31 - 1, log=True
    )
    if log["result_code"] != 1:
        raise RunFailed(f"The transport problem was not solved: {log['warning']}")
    return float(cost * size)


def _area(histogram_gap: np.ndarray, overflow_gap: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The area between two cumulative distributions, which is their W¹."""
    inside = abs(np.cumsum(histogram_gap, axis=-1, dtype=float)).sum(-1)
    return inside * (bounds[1] - bounds[0]) / BINS + abs(overflow_gap).sum(-1)


def marginal_distances(
    a: Ensemble, b: Ensemble, members: np.ndarray, bounds: np.ndarray, pooled: bool
) -> np.ndarray:
    """Return each coordinate's W¹, from the histograms.

    Args:
        a: An ensemble.
        b: Another. If it has one member, that is paired with each of `a`.
        members: A mask of the pairs that count.
        bounds: The histograms' range, `[2, n]`.
        pooled: Whether to pool the members, for `[1, n]`, or to give each pair's, `[members, n]`.
    """

    def chosen(values: np.ndarray) -> np.ndarray:
        values = values[members] if len(values) == len(members) else values
        return mean(values)[None] if pooled else values

    gaps = chosen(a.histogram) - chosen(b.histogram), chosen(a.overflow) - chosen(b.overflow)
    return _area(*gaps, bounds)


@dataclass(frozen=True)
class Distances:
    paired: float  # the norm of one pair's marginal distances, averaged over pairs
    paired_se: float
    sites: float  # their mean in place of their norm
    sites_se: float
    pooled: float
    pooled_scaled: float  # the mean over coordinates, each in its own standard deviations
    marginals: list[float]  # each coordinate's, pooled
    joint: float  # exact, on JOINT_POINTS points of each


def compare_measures(
    a: Ensemble, b: Ensemble, members: np.ndarray, bounds: np.ndarray, scale: np.ndarray
) -> Distances:
    """Return every kind of W¹ between two ensembles.

    The arguments are those of `marginal_distances`, and each coordinate's spread, `scale`.
    """
    pairs = marginal_distances(a, b, members, bounds, pooled=False)
    pooled = marginal_distances(a, b, members, bounds, pooled=True)[0]
    clouds = [x.settled(members if len(x.finite) == len(members) else x.finite) for x in (a, b)]
    count, draw = min(JOINT_POINTS, *map(len, clouds)), np.random.default_rng(0).choice
    return Distances(
        *estimate(np.linalg.norm(pairs, axis=1)),
        *estimate(pairs.mean(1)),
        float(np.linalg.norm(pooled)),
        float((pooled / scale).mean()),
        pooled.tolist(),
        wasserstein(*(draw(x, count, replace=False) for x in clouds)) if count else np.nan,
    )


def noise_floor(a: Ensemble, b: Ensemble, bounds: np.ndarray, scale: np.ndarray) -> Distances:
    """The distances between two ensembles of one system.

    One pooled distance may be a third of the usual one, or twice it. So the pooled floors are means
    over random swaps of each pair's members, which leave the two ensembles as likely as before.
    """
    gaps, count = (a.histogram - b.histogram, a.overflow - b.overflow), len(a.finite)
    signs = np.array([-1, 1], np.float32)
    swaps = np.random.default_rng(0).choice(signs, (RESHUFFLES, count)) / count
    pooled = np.array(
        [_area(np.tensordot(x, gaps[0], 1), np.tensordot(x, gaps[1], 1), bounds) for x in swaps]
    )
    return replace(
        compare_measures(a, b, b.finite, bounds, scale),
        pooled=float(np.linalg.norm(pooled, axis=1).mean()),
        pooled_scaled=float((pooled / scale).mean()),
        marginals=pooled.mean(0).tolist(),
    )

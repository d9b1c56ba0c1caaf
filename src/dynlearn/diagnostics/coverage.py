"""Distances between clouds of states: the most unusual states, and regions never visited."""

import math

import numpy as np
from scipy.spatial.distance import cdist

NEAR = 0.5  # RMS distance in scales: well below that between two lobes of an attractor
MOST_POINTS, MOST_PATH = 20_000, 400


def _nearest(points: np.ndarray, cloud: np.ndarray) -> np.ndarray:
    cloud = cloud[:: math.ceil(len(cloud) / MOST_POINTS)]
    pieces = np.array_split(points, math.ceil(len(points) / 200))
    return np.concatenate([cdist(x, cloud).min(1) for x in pieces]) / np.sqrt(points.shape[1])


def most_unusual(points: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of points that are far from the known ones and from each other.

    Args:
        points: The candidates, `[p, n]`.
        known: `[q, n]`.
        count: How many to choose, by farthest-point sampling.
    """
    distances, chosen = _nearest(points, known[:: math.ceil(len(known) / 2000)]), []
    for _ in range(min(count, len(points))):
        chosen.append(int(distances.argmax()))
        apart = np.sqrt(np.square(points - points[chosen[-1]]).mean(1))
        distances = np.minimum(distances, apart)
    return np.array(chosen, int)


def uncovered_share(seen: np.ndarray, runs: list[np.ndarray]) -> float:
    """Return the share of the reference's recurrent states that no rollout comes near.

    A state that was passed only once may belong to a transient, and does not count.

    Args:
        seen: A trajectory of the reference, `[time, n]`. Its second half is used.
        runs: The model's rollouts, each `[time, n]`. With fewer than two, the result is NaN.
    """
    if len(runs) < 2:
        return np.nan
    others = np.concatenate(runs[1:])
    own = _nearest(runs[0][:: math.ceil(len(runs[0]) / 200)], others)
    near = max(NEAR, 1.5 * float(np.quantile(own, 0.95)))
    path = seen[len(seen) // 2 :]
    path = path[:: math.ceil(len(path) / MOST_PATH)]
    close = cdist(path, path) / np.sqrt(path.shape[1]) < near / 2
    # A state was returned to if the path is beside it in two stretches of time that are apart.
    returned = np.count_nonzero(np.diff(close.astype(int), axis=1, prepend=0) > 0, axis=1) > 1
    if not returned.any():
        return 0.0
    return float((_nearest(path[returned], np.concatenate(runs)) > near).mean())

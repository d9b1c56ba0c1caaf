"""Whether ensemble forecasts are as unsure as they should be: CRPS, spread and ranks."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.time_series.climate import BLOCKS, CHANCE, Gap, scatter


def crps(members: ndarray, truth: ndarray) -> tuple[ndarray, ndarray]:
    """The fair continuous ranked probability score, and what a perfect ensemble would expect.

    Args:
        members: `[starts, members, ...]`.
        truth: `[starts, ...]`.

    Returns:
        Two arrays in the shape of `truth`. The second is half the mean distance of two members.
    """
    m = members.shape[1]
    weights = (2 * np.arange(m) - m + 1) / (m * (m - 1))
    own = np.tensordot(np.sort(members, 1), weights, (1, 0))
    return abs(members - truth[:, None]).mean(1) - own, own


@dataclass(frozen=True)
class Scores:
    """Of forecasts in units of the spreads. Each curve has a value for each lead."""

    crps: ndarray
    crps_floor: ndarray  # of a perfect ensemble with this spread
    error: ndarray  # the RMS error of the ensemble's mean
    spread: ndarray  # what the members' scatter says that error should be
    ratio: Gap  # the worst |spread / error − 1|, over the leads and the coordinates
    ranks: Gap  # the share of the truth's ranks that would have to move for a flat histogram


def score_forecasts(members: ndarray, truth: ndarray, lattice: bool, judged: ndarray) -> Scores:
    """Score forecasts from starts that are in the order of time.

    Args:
        members: `[starts, members, leads, d]`.
        truth: `[starts, leads, d]`.
        lattice: Whether the coordinates are pooled.
        judged: `[d]`: the coordinates whose spread and ranks count.
    """
    m, groups = members.shape[1], np.array_split(np.arange(len(truth)), min(BLOCKS, len(truth)))
    squares = np.stack([(m + 1) / m * members.var(1, ddof=1), (members.mean(1) - truth) ** 2], 1)
    spread, error = np.sqrt(squares.mean((0, 3)))
    squares = squares.mean(3, keepdims=True) if lattice else squares[..., judged]
    blocks = np.array([squares[rows].mean(0) for rows in groups])

    def ratio(mean: ndarray) -> ndarray:
        return np.sqrt(mean[0] / (mean[1] + 1e-300))

    floors = [abs(x).max() for x in scatter(blocks, ratio, 0)]
    found = ratio(blocks.mean(0))
    ratios = _from_ideal(found, 1, abs(found - 1).max(), floors)

    ranks = (members < truth[:, None]).sum(1)[..., judged]
    counts = np.array(
        [np.bincount(ranks[x].ravel(), minlength=m + 1) / ranks[x].size for x in groups]
    )
    floors = [abs(x).sum() / 2 for x in scatter(counts, np.asarray, 0)]
    shares, flat = counts.mean(0), 1 / (m + 1)
    histogram = _from_ideal(shares, flat, abs(shares - flat).sum() / 2, floors)
    score, floor = (x.mean((0, 2)) for x in crps(members, truth))
    return Scores(score, floor, error, spread, ratios, histogram)


def _from_ideal(found: ndarray, ideal: float, value: float, floors: list[float]) -> Gap:
    chance = float(np.percentile(floors, CHANCE))
    return Gap(float(value), float(np.mean(floors)), chance, np.full_like(found, ideal), found)

"""The difference of a long-run statistic between two sides, with its sampling floor.

Both sides are cut into blocks of one length. Resampling the blocks shows how far a statistic
scatters, and so what difference two runs of one system would have.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.space import Space

BLOCKS = 16  # into which a reference is cut
RESAMPLES = 200
CHANCE = 99  # the percentile of a difference that chance seldom exceeds


@dataclass(frozen=True)
class Gap:
    """How far the model's statistic is from the reference's."""

    value: float
    floor: float  # its mean between two such runs of one system
    chance: float  # what those seldom exceed
    reference: ndarray
    learned: ndarray
    reference_chance: float = 0.0  # `chance`, by the reference's scatter alone


def smooth_coordinates(states: ndarray, space: Space) -> ndarray:
    """`[..., full]` states with each angle, and the time, as its cosine and its sine."""
    circles = {i: x for i, x in space.circles.items() if i < states.shape[-1]}
    phases = states[..., list(circles)] * [2 * np.pi / length for _, length in circles.values()]
    return np.concatenate(
        [np.delete(states, list(circles), -1), np.cos(phases), np.sin(phases)], -1
    )


def lagged_products(paths: ndarray, lags: int) -> ndarray:
    """The mean of x(t)·x(t + lag), `[..., 1 + lags, d]`, of `[..., time, d]` paths."""
    n = paths.shape[-2]
    sums = np.fft.irfft(abs(np.fft.rfft(paths, 2 * n, axis=-2)) ** 2, axis=-2)[..., : 1 + lags, :]
    return sums / (n - np.arange(1 + lags))[:, None]


def autocorrelation(pieces: list[ndarray], lags: int) -> ndarray:
    """Each column's autocorrelation, `[lags + 1, columns]`; fewer lags if the pieces are short.

    Args:
        pieces: Each `[rows, columns]`.
        lags: The greatest, in rows.
    """
    count, middle = min(lags, max(map(len, pieces)) // 2) + 1, np.concatenate(pieces).mean(0)
    sums, terms = np.zeros((count, len(middle))), np.zeros((count, 1))
    for piece in filter(len, pieces):
        own = min(count, len(piece))
        pairs = len(piece) - np.arange(own)[:, None]
        sums[:own] += pairs * lagged_products(piece - middle, own - 1)
        terms[:own] += pairs
    covariance = sums / terms
    return covariance / covariance[0].clip(np.finfo(float).tiny)


def correlation_steps(*pieces: ndarray, most: int | None = None) -> int:
    """The steps over which the mean autocorrelation falls to 1/e.

    Args:
        pieces: Of one series, each `[time, d]`.
        most: The greatest answer. By default it is a quarter of the longest piece.
    """
    lags = most or max(map(len, pieces)) // 4
    fallen = autocorrelation(list(pieces), lags).mean(1) < np.exp(-1)
    return int(fallen.argmax()) if fallen.any() and not fallen[0] else max(len(fallen) - 1, 1)


def scatter(
    blocks: ndarray, statistic: Callable[[ndarray], ndarray], seed: int, count: int | None = None
) -> ndarray:
    """How a statistic scatters between runs, `[RESAMPLES, ...]`, round its mean.

    Args:
        blocks: What each block of one run gives, `[blocks, ...]`. They are resampled.
        statistic: A function of the mean over the blocks.
        seed: Of the resampling.
        count: The blocks in a run, if that is not as many as are given.
    """
    given, count = len(blocks), count or len(blocks)
    weights = np.random.default_rng(seed).multinomial(count, [1 / given] * given, RESAMPLES) / count
    found = np.array([statistic(np.tensordot(x, blocks, 1)) for x in weights])
    return np.sqrt(given / max(given - 3, 1)) * (found - found.mean(0))


def gap(
    true: ndarray,
    ours: ndarray,
    distance: Callable[[ndarray], float],
    statistic: Callable[[ndarray], ndarray] = np.asarray,
) -> Gap:
    """Compare a statistic of two sides.

    Args:
        true: What each of the reference's blocks gives, `[blocks, ...]`.
        ours: The same of the model's.
        distance: Of a difference of the statistic.
        statistic: A function of the mean over the blocks.
    """
    reference, learned = statistic(true.mean(0)), statistic(ours.mean(0))
    # A short reference that has missed a rare regime seems steadier than it is. So a run of its
    # length is also drawn from the model's blocks, and the wider scatter counts.
    own = scatter(ours, statistic, 1)
    chances = [
        list(map(distance, own - scatter(side, statistic, 0, len(true)))) for side in (true, ours)
    ]
    floor, chance = np.mean(chances, 1).max(), np.percentile(chances, CHANCE, axis=1).max()
    alone = scatter(true, statistic, 1, len(ours)) - scatter(true, statistic, 0)
    reference_chance = float(np.percentile(list(map(distance, alone)), CHANCE))
    value = distance(learned - reference)
    return Gap(value, float(floor), float(chance), reference, learned, reference_chance)

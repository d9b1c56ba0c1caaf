"""Long-run statistics of two sets of paths, each difference with its sampling floor.

Both sides are cut into blocks of one length. Resampling the blocks shows how far a statistic
scatters, and so what difference two runs of one system would have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy import ndarray
from scipy.signal import periodogram

from dynlearn.numerics.space import Space

BLOCKS, RESAMPLES, BINS = 16, 200, 512
CHANCE = 99  # the percentile of a difference that chance seldom exceeds
LAGS = 10  # correlation times over which the autocorrelation is compared
FAINTEST = 0.01  # of the strongest: a wave or a band with less variance is not compared
BANDS, PAIRED_UP_TO = 8, 6
NARROWEST = 8  # frequencies in a band; with 4, chance alone moves its variance by up to a half


@dataclass(frozen=True)
class Gap:
    """How far the model's statistic is from the reference's."""

    value: float
    floor: float  # its mean between two such runs of one system
    chance: float  # what those seldom exceed
    reference: ndarray
    learned: ndarray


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


def correlation_steps(path: ndarray) -> int:
    """The steps over which the mean autocorrelation of a `[time, d]` path falls to 1/e."""
    products = lagged_products(path - path.mean(0), len(path) // 4)
    fallen = (products / (products[0] + 1e-300)).mean(1) < np.exp(-1)
    return int(fallen.argmax()) if fallen[1:].any() and not fallen[0] else max(len(path) // 4, 1)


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
    return Gap(distance(learned - reference), float(floor), float(chance), reference, learned)


def _distributions(true: ndarray, ours: ndarray) -> tuple[Gap, ndarray]:
    """The worst W¹ of `[blocks, values, projections]`, and the edges of the bins."""
    low, high = min(true.min(), ours.min()), max(true.max(), ours.max())
    edges, count = np.linspace(low, high, BINS + 1), true.shape[2]

    def shares(block: ndarray) -> ndarray:
        bins = ((block - low) * (BINS / (high - low))).astype(int).clip(0, BINS - 1)
        counts = np.bincount((bins + BINS * np.arange(count)).ravel(), minlength=count * BINS)
        return counts.reshape(count, BINS) / len(block)

    def distance(difference: ndarray) -> float:
        return float(abs(difference.cumsum(1)).sum(1).max() * (high - low) / BINS)

    first, second = (np.array([shares(block) for block in side]) for side in (true, ours))
    return gap(first, second, distance), edges


def _pairs(blocks: ndarray, lattice: bool) -> ndarray:
    """The sums and the differences of pairs of coordinates; on a ring, of near neighbours."""
    if lattice:
        pairs = [(blocks, np.roll(blocks, shift, 2)) for shift in (1, 2)]
    else:
        pairs = list(combinations(np.moveaxis(blocks[..., :PAIRED_UP_TO], 2, 0), 2))
    mixed = [(a + sign * b).reshape(len(blocks), -1) for a, b in pairs for sign in (1, -1)]
    return np.stack(mixed, 2) / np.sqrt(2)


def _variances(blocks: ndarray, lattice: bool) -> ndarray:
    """Of each wave round a ring, `[blocks, waves, 1]`, or else of each octave of frequencies."""
    if lattice:
        waves = np.fft.rfft(blocks - blocks.mean(), norm="forward")
        return np.mean(abs(waves) ** 2, 1)[..., None]
    centred = blocks - blocks.mean((0, 1))
    power = periodogram(centred, window="hann", detrend=False, axis=1)[1] / blocks.shape[1]
    firsts = [x for x in power.shape[1] // 2 ** np.arange(BANDS - 1, 0, -1) if x >= NARROWEST]
    return np.add.reduceat(power, [0, *firsts], 1)


@dataclass(frozen=True)
class Climate:
    """The comparisons of two long runs. Distances are in the reference's standard deviations."""

    w1: Gap  # of the worst coordinate, or pooled over a ring's sites
    joint: Gap | None  # of the worst sum or difference of two coordinates
    spectrum: Gap  # the worst relative error of a wave's or a band's variance
    autocorrelation: Gap  # the worst difference, over the lags and the coordinates
    edges: ndarray  # of the bins of `w1`, `[coordinates, BINS + 1]`, in physical units


def compare_climates(true: ndarray, ours: ndarray, lattice: bool) -> Climate:
    """Compare the reference's `[members, time, d]` paths with the model's, which are no shorter."""
    length = true.shape[1] // -(-BLOCKS // len(true))
    axes = None if lattice else (0, 1)
    middle, spread = true.mean(axes), true.std(axes)
    lags = max(min(LAGS * max(correlation_steps(true[0]), 2), length // 3), 1)
    a, b = (
        ((x - middle) / spread)[:, : x.shape[1] // length * length].reshape(-1, length, x.shape[2])
        for x in (true, ours)
    )
    single = [x.reshape(len(x), -1, 1) if lattice else x for x in (a, b)]
    w1, edges = _distributions(*single)
    joint = _distributions(_pairs(a, lattice), _pairs(b, lattice))[0] if a.shape[2] > 1 else None

    variances = _variances(a, lattice), _variances(b, lattice)
    usual = variances[0].mean(0)
    strong = usual > FAINTEST * usual.max(0)
    spectrum = gap(
        *variances, lambda x: float(abs(np.expm1(x))[strong].max()), lambda x: np.log(x + 1e-300)
    )

    def moments(blocks: ndarray) -> ndarray:
        found = np.concatenate([blocks.mean(1)[:, None], lagged_products(blocks, lags)], 1)
        return found.mean(2, keepdims=True) if lattice else found

    def correlation(mean: ndarray) -> ndarray:
        return (mean[1:] - mean[0] ** 2) / (mean[1] - mean[0] ** 2).clip(1e-12)

    autocorrelation = gap(moments(a), moments(b), lambda x: float(abs(x).max()), correlation)
    physical = np.reshape(middle, (-1, 1)) + np.reshape(spread, (-1, 1)) * edges
    return Climate(w1, joint, spectrum, autocorrelation, physical)

"""Whether two sets of independent runs agree in distribution and in pace, beyond their noise."""

import math
from dataclasses import dataclass

import numpy as np

from dynlearn.diagnostics.statistics import estimate
from dynlearn.numerics.space import Space

BINS, REACH = 128, 5.0  # of a projection's histogram, in its standard deviations
RANDOM_DIRECTIONS, PRINCIPAL_DIRECTIONS = 12, 3
RESAMPLES, NOISE_DEVIATIONS = 100, 5
THINNEST = 0.2  # a direction counts as at least so many scales wide
MOST_SAMPLES = 1500  # of a run


@dataclass(frozen=True)
class Gap:
    distance: float  # the largest W¹ of the projections, in the reference's standard deviations
    noise: float  # what sampling alone would all but never exceed
    where: int  # which projection


def largest_gap(ours: np.ndarray, true: np.ndarray) -> Gap:
    """Both are `[runs, projections, bins]` cumulative distributions, times the bins' width.

    The noise comes from turning round each run's departure from its own side's mean.
    """
    distances = abs(ours.mean(0) - true.mean(0)).sum(1)
    rng, noise = np.random.default_rng(0), []
    sides = [(x - x.mean(0)) / math.sqrt(len(x) * max(len(x) - 1, 1)) for x in (ours, true)]
    if len(true) < min(8, len(ours)):  # too few to show their own scatter
        sides[1] = sides[0] * math.sqrt(len(ours) / len(true))
    for _ in range(RESAMPLES):
        gap = sum(np.tensordot(rng.normal(size=len(x)).astype(x.dtype), x, 1) for x in sides)
        noise.append(np.abs(gap).sum(1).max())
    bound = float(np.mean(noise) + NOISE_DEVIATIONS * np.std(noise))
    return Gap(float(distances.max()), bound, int(distances.argmax()))


def coordinate_gap(ours: np.ndarray, true: np.ndarray, widths: np.ndarray) -> Gap:
    """From `[runs, n, bins]` histograms, whose bins have these widths in scales."""
    ours, true = (x.reshape(*x.shape[:2], BINS, -1).sum(3) for x in (ours, true))
    weights = widths.astype(np.float32)[:, None]
    return largest_gap(*(x.cumsum(2) * weights for x in (ours, true)))


def features(states: np.ndarray, space: Space, scale: np.ndarray) -> np.ndarray:
    """`[..., read]` states in scales, with each angle and the forcing's phase on a circle."""
    plain = [i for i in range(space.compared) if i not in space.angles]
    parts = [states[..., plain] / scale[plain]]
    for i, (_, length) in space.circles.items():
        phase = states[..., i] * (2 * np.pi / length)
        size = min(scale[i], 1) if i < space.dim else 1
        parts.append(np.stack([np.sin(phase), np.cos(phase)], -1) / size)
    return np.concatenate(parts, -1).astype(float)


def joint_gap(ours: list[np.ndarray], true: list[np.ndarray]) -> Gap:
    """Of `[time, n]` runs of features: along random directions, along the sums and differences of
    neighbours, and along those in which the two covariances differ most."""
    ours, true = ([x[:: -(-len(x) // MOST_SAMPLES)] for x in side] for side in (ours, true))
    n, centre = true[0].shape[1], np.concatenate(true).mean(0)
    eye, pairs = np.eye(n), np.arange(min(n - 1, 8))
    directions = [np.random.default_rng(0).normal(size=(RANDOM_DIRECTIONS, n))]
    directions += [eye[pairs] + sign * eye[pairs + 1] for sign in (1, -1)]
    # Directions that are fitted to the runs on trial would show their noise as a gap.
    if 1 < n <= 512 and min(len(ours), len(true)) >= 2:
        covariances = [np.cov(np.concatenate(x[: max(len(x) // 8, 1)]).T) for x in (ours, true)]
        sizes, axes = np.linalg.eigh(covariances[0] - covariances[1])
        directions.append(axes.T[np.argsort(-abs(sizes))[: PRINCIPAL_DIRECTIONS * (n <= 8)]])
    along = np.concatenate(directions)
    along = (along / np.linalg.norm(along, axis=1, keepdims=True)).T
    along = along / np.maximum((np.concatenate(true) @ along).std(0), THINNEST)

    def cumulative(run: np.ndarray) -> np.ndarray:
        bins = (((run - centre) @ along + REACH) * (BINS / 2 / REACH)).clip(0, BINS - 1).astype(int)
        counts = np.bincount(
            (bins + BINS * np.arange(bins.shape[1])).ravel(), None, along.shape[1] * BINS
        )
        return counts.reshape(-1, BINS).cumsum(1) / len(run) * (2 * REACH / BINS)

    return largest_gap(*(np.array([cumulative(x) for x in side]) for side in (ours, true)))


def pace_ratio(
    ours: list[np.ndarray], true: list[np.ndarray], lag: int, noise: float = 0.0
) -> tuple[float, float]:
    """How far the one side moves in `lag` samples over how far the other does, and its error.

    `noise` is the variance, summed over the features, with which the reference was measured.
    """
    (a, a_error), (b, b_error) = (
        estimate(
            np.array([np.square(x[lag:] - x[:-lag]).sum(1).mean() for x in side if len(x) > lag])
        )
        for side in (ours, true)
    )
    b -= 2 * noise
    if not (a > 0 and b > 0):
        return math.nan, math.nan
    if len(true) < min(8, len(ours)):
        b_error = np.fmax(b_error, a_error * math.sqrt(len(ours) / len(true)))
    return math.sqrt(a / b), math.sqrt(a / b) * math.hypot(a_error / a, b_error / b) / 2

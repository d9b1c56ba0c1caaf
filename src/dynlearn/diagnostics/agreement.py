"""Tests of whether two sets of independent rollouts have the same distribution and speed."""

import math
from dataclasses import dataclass

import numpy as np

from dynlearn.diagnostics.statistics import estimate
from dynlearn.numerics.space import Space

BINS, REACH = 128, 5.0  # of a projection's histogram, in its standard deviations
RANDOM_DIRECTIONS, PRINCIPAL_DIRECTIONS = 12, 3
RESAMPLES = 100
NOISE_DEVIATIONS = 5  # so far above its mean, sampling noise all but never raises a false alarm
THINNEST = 0.2  # in scales; across a thinner attractor, a tiny shift would count as a large one
MOST_SAMPLES = 1500  # of a rollout
FEWEST_ROLLOUTS = 8  # fewer cannot show their own scatter


@dataclass(frozen=True)
class ProjectionGap:
    """The largest distance between two distributions, over some one-dimensional projections."""

    distance: float  # the largest W¹ of the projections, in the reference's standard deviations
    noise: float  # what sampling alone would all but never exceed
    where: int  # which projection


def largest_gap(ours: np.ndarray, true: np.ndarray) -> ProjectionGap:
    """Find the projection in which two sets of rollouts differ most.

    The noise level comes from a multiplier bootstrap of each rollout's departure from the mean
    of its own set.

    Args:
        ours: The model's cumulative distributions times the bin width,
            `[rollouts, projections, bins]`.
        true: The same for the reference, which may have another number of rollouts.
    """
    distances = abs(ours.mean(0) - true.mean(0)).sum(1)
    rng, noise = np.random.default_rng(0), []
    sides = [(x - x.mean(0)) / math.sqrt(len(x) * max(len(x) - 1, 1)) for x in (ours, true)]
    if len(true) < min(FEWEST_ROLLOUTS, len(ours)):
        sides[1] = sides[0] * math.sqrt(len(ours) / len(true))
    for _ in range(RESAMPLES):
        gap = sum(np.tensordot(rng.normal(size=len(x)).astype(x.dtype), x, 1) for x in sides)
        noise.append(np.abs(gap).sum(1).max())
    bound = float(np.mean(noise) + NOISE_DEVIATIONS * np.std(noise))
    return ProjectionGap(float(distances.max()), bound, int(distances.argmax()))


def coordinate_gap(ours: np.ndarray, true: np.ndarray, widths: np.ndarray) -> ProjectionGap:
    """Find the coordinate whose marginal distribution differs most.

    Args:
        ours: The model's histograms, `[rollouts, n, bins]`.
        true: The reference's histograms.
        widths: The width of one of `BINS` bins, in units of each coordinate's scale, `[n]`.
    """
    ours, true = (x.reshape(*x.shape[:2], BINS, -1).sum(3) for x in (ours, true))
    weights = widths.astype(np.float32)[:, None]
    return largest_gap(*(x.cumsum(2) * weights for x in (ours, true)))


def features(states: np.ndarray, space: Space, scale: np.ndarray) -> np.ndarray:
    """Map states to coordinates in which Euclidean distance makes sense.

    Args:
        states: `[..., space.read]`.
        space: Says which coordinates are periodic. Each becomes its sine and cosine.
        scale: The other coordinates are divided by it, `[space.compared]`.
    """
    plain = [i for i in range(space.compared) if i not in space.angles]
    parts = [states[..., plain] / scale[plain]]
    for i, (_, length) in space.circles.items():
        phase = states[..., i] * (2 * np.pi / length)
        size = min(scale[i], 1) if i < space.dim else 1
        parts.append(np.stack([np.sin(phase), np.cos(phase)], -1) / size)
    return np.concatenate(parts, -1).astype(float)


def joint_gap(ours: list[np.ndarray], true: list[np.ndarray]) -> ProjectionGap:
    """Find the projection in which the joint distributions differ most.

    The directions tried are random ones, the sums and differences of neighbouring coordinates,
    and those in which the two covariances differ most.

    Args:
        ours: The `features` of each of the model's rollouts, `[time, n]`.
        true: The same for the reference.
    """
    ours, true = ([x[:: math.ceil(len(x) / MOST_SAMPLES)] for x in side] for side in (ours, true))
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
        places = bins + BINS * np.arange(bins.shape[1])  # each projection has bins of its own
        counts = np.bincount(places.ravel(), minlength=along.shape[1] * BINS)
        return counts.reshape(-1, BINS).cumsum(1) / len(run) * (2 * REACH / BINS)

    return largest_gap(*(np.array([cumulative(x) for x in side]) for side in (ours, true)))


def pace_ratio(
    ours: list[np.ndarray], true: list[np.ndarray], lag: int, noise: float = 0.0
) -> tuple[float, float]:
    """Return the model's RMS displacement over the reference's, and its standard error.

    A model that runs too fast has the right distribution, so only this reveals it.

    Args:
        ours: The `features` of each of the model's rollouts, `[time, n]`.
        true: The same for the reference.
        lag: The number of samples over which a displacement is taken.
        noise: The variance of the reference's measurement noise, summed over the features.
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
    if len(true) < min(FEWEST_ROLLOUTS, len(ours)):
        b_error = np.fmax(b_error, a_error * math.sqrt(len(ours) / len(true)))
    return math.sqrt(a / b), math.sqrt(a / b) * math.hypot(a_error / a, b_error / b) / 2

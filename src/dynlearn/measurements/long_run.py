"""Whether a model, left to run, looks like the data."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import wasserstein_distance

from dynlearn.measurements.paths import follow
from dynlearn.measurements.series import some_runs
from dynlearn.numerics.flow import Flow

LONGEST_MEMORY = 200  # rows
MEMBERS = 32  # rollouts
LAGS, STEPS = 20, 100  # the longest lag that is compared, and a rollout's length, in memories
FEWEST_STEPS = 1000
# Sampling and noise may explain the first `long_run_mismatch`. The second is another attractor.
AGREES, DIFFERS = 0.15, 0.3


def autocorrelation(pieces: list[np.ndarray], lags: int) -> np.ndarray:
    """Each column's autocorrelation, `[lags + 1, columns]`; fewer lags if the pieces are short.

    Args:
        pieces: Each `[rows, columns]`.
        lags: The greatest, in rows.
    """
    count, middle = min(lags, max(map(len, pieces)) // 2) + 1, np.concatenate(pieces).mean(0)
    sums, terms = np.zeros((count, len(middle))), np.zeros((count, 1))
    for piece in filter(len, pieces):
        x, own = piece - middle, min(count, len(piece))
        sums[:own] += fftconvolve(x, x[::-1], axes=0)[len(x) - 1 :][:own]
        terms[:own, 0] += len(x) - np.arange(own)
    covariance = sums / terms
    return covariance / covariance[0].clip(np.finfo(float).tiny)


def memory_of(pieces: list[np.ndarray]) -> int:
    """The rows over which the autocorrelation falls to 1/e, up to `LONGEST_MEMORY`.

    Args:
        pieces: Each `[rows, columns]`.
    """
    correlation = autocorrelation(pieces, LONGEST_MEMORY).mean(1)
    below = np.flatnonzero(correlation < np.exp(-1))
    return max(int(below[0]) if len(below) else len(correlation) - 1, 1)


def long_run_mismatch(flow: Flow, pieces: list[np.ndarray]) -> float:
    """How unlike the data a long run of the model is. It is infinite if the run diverges.

    It is the larger of two gaps: W¹ between a column's distributions, in spreads, and the root
    mean square gap between autocorrelations. The second tells a limit cycle from chaos of the same
    outline.

    Args:
        flow: The model's.
        pieces: Each `[rows, columns]`, and not embedded.
    """
    rows, memory = np.concatenate(pieces), memory_of(pieces)
    starts = some_runs(pieces, flow.space.dim // rows.shape[1], MEMBERS)
    steps = max(STEPS * memory, FEWEST_STEPS)
    runs = follow(flow, starts.reshape(len(starts), -1), steps, rows.shape[1])[:, steps // 4 :]
    if not np.isfinite(runs).all():
        return np.inf
    distances = list(map(wasserstein_distance, np.concatenate(runs).T, rows.T)) / rows.std(0)
    measured = autocorrelation(pieces, LAGS * memory)
    gaps = autocorrelation(list(runs), len(measured) - 1) - measured
    return float(max(distances.max(), np.sqrt(np.square(gaps).mean())))

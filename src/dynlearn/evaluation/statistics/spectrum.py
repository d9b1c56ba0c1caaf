"""Two ensembles of Lyapunov spectra, compared."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import wasserstein_distance

from dynlearn.dynamics.time_series.means import estimate, mean


@dataclass(frozen=True)
class Spectra:
    learned: list[float]
    learned_se: list[float]
    reference: list[float]
    reference_se: list[float]
    mse: float
    mse_floor: float  # what sampling alone would give
    largest_gap: float  # between a learned exponent and its reference, in standard errors
    w1: list[float]  # between the finite-time distributions of each exponent
    w1_floor: list[float]
    kaplan_yorke: float
    kaplan_yorke_se: float
    kaplan_yorke_reference: float
    kaplan_yorke_reference_se: float


def kaplan_yorke(exponents: np.ndarray) -> float:
    """Return the Kaplan–Yorke dimension of `[k]` descending exponents, or NaN if k is too small."""
    sums = np.concatenate([[0], np.cumsum(exponents)])
    if not (sums < 0).any():
        return np.nan
    j = int((sums < 0).argmax()) - 1
    return float(j - sums[j] / exponents[j])


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not (len(a) and len(b)):
        return np.full(a.shape[1], np.nan)
    return np.array([wasserstein_distance(x, y) for x, y in zip(a.T, b.T, strict=True)])


def _by_exponent(members: np.ndarray) -> np.ndarray:
    """`[2, k]`: means and standard errors, over the members that have each exponent."""
    return np.array([estimate(x[np.isfinite(x)]) for x in members.T]).T


def compare_spectra(learned: np.ndarray, reference: np.ndarray) -> Spectra:
    """Compare the finite-time Lyapunov exponents of two ensembles.

    Args:
        learned: `[members, k]`. There may be no members, and some with NaN for all but λ₁.
        reference: The same for the reference.
    """
    (ours, our_errors), (true, true_errors) = _by_exponent(learned), _by_exponent(reference)
    learned, reference = (x[np.isfinite(x).all(1)] for x in (learned, reference))
    draw = np.random.default_rng(0).choice
    resampled = [
        _distances(draw(reference, len(learned)), draw(reference, len(reference)))
        for _ in range(20 if len(reference) > 1 else 0)
    ]
    dimensions = [
        (kaplan_yorke(mean(x)), estimate(np.array([kaplan_yorke(row) for row in x]))[1])
        for x in (learned, reference)
    ]
    return Spectra(
        ours.tolist(),
        our_errors.tolist(),
        true.tolist(),
        true_errors.tolist(),
        float(np.mean((ours - true) ** 2)),
        float(np.mean(our_errors**2 + true_errors**2)),
        float(np.max(abs(ours - true) / np.hypot(our_errors, true_errors))),
        _distances(learned, reference).tolist(),
        mean(np.reshape(resampled, (-1, learned.shape[1]))).tolist(),
        *dimensions[0],
        *dimensions[1],
    )

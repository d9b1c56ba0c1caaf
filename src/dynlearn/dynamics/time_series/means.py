"""Means with their sampling errors."""

import math

import numpy as np
from scipy.stats import t

GROUPS = 16
FALSE_ALARM = 2e-4  # of one test of a mean; small, as the tests repeat while the ensembles grow


def deviations(members: int, tests: int = 1) -> float:
    """Return the standard errors that chance all but never exceeds in any of so many `tests`,
    when the errors are estimated from so few `members`."""
    return float(t.isf(FALSE_ALARM / 2 / tests, max(members - 1, 1)))


def mean(values: np.ndarray) -> np.ndarray:
    """Return the mean over the first axis, or NaN if there are no values."""
    return values.mean(0, dtype=float) if len(values) else np.full(values.shape[1:], np.nan)


def standard_error(values: np.ndarray) -> np.ndarray:
    """Return that of the mean of independent values, or NaN if there are fewer than two."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return values.std(0, ddof=1, dtype=float) / math.sqrt(len(values))


def estimate(values: np.ndarray) -> tuple[float, float]:
    """Return the mean of independent `[count]` values, and its standard error."""
    return float(mean(values)), float(standard_error(values))


def group_means(values: np.ndarray) -> np.ndarray:
    """Return the means of long blocks of successive values, which are nearly independent."""
    groups = np.array_split(values, max(min(GROUPS, len(values)), 1))
    return np.array([mean(group) for group in groups])


def serial_estimate(values: np.ndarray) -> tuple[float, float]:
    """Return the mean of values along a trajectory, and its standard error by batch means."""
    return float(mean(values)), float(standard_error(group_means(values)))


def root_ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """Return √(Σ top / Σ bottom) of values along a trajectory, and its standard error."""
    if not bottom.sum() > 0:
        return math.nan, math.nan
    groups = np.sqrt(group_means(top) / group_means(bottom))
    return math.sqrt(top.sum() / bottom.sum()), float(standard_error(groups))

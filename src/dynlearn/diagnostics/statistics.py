"""Means with their sampling errors."""

import math

import numpy as np

GROUPS = 16


def mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis; NaN if there are no values."""
    return values.mean(0, dtype=float) if len(values) else np.full(values.shape[1:], np.nan)


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean of independent values; NaN if there are fewer than two."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return values.std(0, ddof=1, dtype=float) / math.sqrt(len(values))


def estimate(values: np.ndarray) -> tuple[float, float]:
    return float(mean(values)), float(standard_error(values))


def group_means(values: np.ndarray) -> np.ndarray:
    """Neighbours along a trajectory are not independent, but the means of long runs of them are."""
    groups = np.array_split(values, max(min(GROUPS, len(values)), 1))
    return np.array([mean(group) for group in groups])


def serial_estimate(values: np.ndarray) -> tuple[float, float]:
    return float(mean(values)), float(standard_error(group_means(values)))


def root_ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """√(Σ top / Σ bottom), and its standard error."""
    if not bottom.sum() > 0:
        return math.nan, math.nan
    groups = np.sqrt(group_means(top) / group_means(bottom))
    return math.sqrt(top.sum() / bottom.sum()), float(standard_error(groups))

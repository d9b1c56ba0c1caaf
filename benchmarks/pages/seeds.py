"""Statistics whose unit is the seed. They are exact whatever the distribution, since counts of
outliers have long tails, and a threshold beyond the scan is known only by its rank."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binom, binomtest

CONFIDENCE = 0.95


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def median(values: ArrayLike) -> Interval:
    """With the order statistics that enclose the true median. Fewer than six values have none."""
    ordered = np.sort(values)
    rank = int(binom.ppf((1 - CONFIDENCE) / 2, len(ordered), 0.5))
    ends = (ordered[rank - 1], ordered[-rank]) if rank else (-np.inf, np.inf)
    return Interval(float(np.median(ordered)), *map(float, ends))


def share(count: int, total: int) -> Interval:
    """With Clopper and Pearson's interval."""
    return Interval(count / total, *binomtest(count, total).proportion_ci(CONFIDENCE))


def contest(ours: ArrayLike, theirs: ArrayLike) -> tuple[int, int]:
    """In how many pairs `ours` is the smaller, and in how many the larger."""
    return int(np.less(ours, theirs).sum()), int(np.greater(ours, theirs).sum())


def verdict(wins: int, losses: int) -> str:
    """Whether a claim to win holds, by the two-sided sign test, which leaves ties out."""
    if not wins + losses or binomtest(wins, wins + losses).pvalue > 1 - CONFIDENCE:
        return "not shown"
    return "holds" if wins > losses else "does not hold"

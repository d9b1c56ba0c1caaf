"""Which rollouts left the attractor, and how."""

from dataclasses import dataclass

import numpy as np

from dynlearn.diagnostics.ensemble import Ensemble
from dynlearn.systems.base import PublishedLimits

KINDS = ("diverged", "collapsed", "one_lobe", "inflated")


@dataclass(frozen=True)
class Tolerances:
    """How far a rollout may depart from what the reference itself does."""

    excursion: float = 3.0  # times the reference's half-range, from its middle
    min_spread: float = 0.25  # times the least standard deviation of any reference rollout
    max_spread: float = 2.0  # times the greatest
    lambda1: float | None = None  # None is eight of the reference's standard deviations


@dataclass(frozen=True)
class Limits:
    low: np.ndarray
    high: np.ndarray
    min_std: np.ndarray  # collapsed if every coordinate is below it
    max_std: np.ndarray  # inflated if any is above it
    lambda1: float
    lobe_coordinate: int | None = None
    lobe_fraction: float = 0.0

    @classmethod
    def published(cls, rules: PublishedLimits, n: int, lobe_coordinate: int) -> "Limits":
        everywhere = np.ones(n)
        min_std = np.where(np.arange(n) == lobe_coordinate, rules.min_std, np.inf)
        low, high = -rules.max_abs * everywhere, rules.max_abs * everywhere
        limits = (low, high, min_std, np.inf * everywhere, rules.lambda1)
        return cls(*limits, lobe_coordinate, rules.lobe_fraction)

    @classmethod
    def derived(
        cls,
        references: list[Ensemble],
        extent: np.ndarray,
        scale: np.ndarray,
        duration: float,
        tolerances: Tolerances,
        lobe_coordinate: int | None = None,
    ) -> "Limits":
        """`extent` is `[2, n]`, a range that the attractor is known to cover."""
        low = np.vstack([extent[:1], *(x.low for x in references)]).min(0)
        high = np.vstack([extent[1:], *(x.high for x in references)]).max(0)
        stds = np.vstack([x.std for x in references])
        slack = 0.05 * scale  # so that a coordinate at rest has room too
        reach = tolerances.excursion * np.maximum((high - low) / 2, slack)
        moving = stds.min(0) > slack
        min_std = np.where(
            moving, tolerances.min_spread * stds.min(0), np.inf if moving.any() else 0
        )
        lambda1, leading = tolerances.lambda1, references[0].exponents[:, :1]
        if lambda1 is None and leading.size:
            lambda1 = max(8 * leading.std(), 0.1 * abs(leading.mean()), 5 / duration)
        lobe_fraction = 0.0
        if lobe_coordinate is not None:
            shares = np.concatenate([x.positive[:, lobe_coordinate] for x in references])
            lobe_fraction = min(0.05, 0.25 * np.minimum(shares, 1 - shares).min())
        return cls(
            (low + high) / 2 - reach,
            (low + high) / 2 + reach,
            min_std,
            tolerances.max_spread * np.maximum(stds.max(0), scale * moving) + slack,
            np.nan if lambda1 is None else float(lambda1),
            lobe_coordinate,
            lobe_fraction,
        )


@dataclass(frozen=True)
class Failures:
    diverged: int
    collapsed: int
    one_lobe: int
    inflated: int
    total: int
    kinds: np.ndarray  # for each member, an index into KINDS, or -1


def classify(ensemble: Ensemble, limits: Limits) -> Failures:
    """A rollout counts under the first kind that it meets."""
    outside = (ensemble.low < limits.low) | (ensemble.high > limits.high)
    one_lobe = np.zeros(len(outside), bool)
    if limits.lobe_coordinate is not None:
        share = ensemble.positive[:, limits.lobe_coordinate]
        one_lobe = np.minimum(share, 1 - share) < limits.lobe_fraction
    tests = [
        ~ensemble.finite | outside.any(1),
        (ensemble.std < limits.min_std).all(1),
        one_lobe,
        (ensemble.std > limits.max_std).any(1),
    ]
    kinds = np.select(tests, list(range(len(KINDS))), -1)
    counts = {name: int((kinds == index).sum()) for index, name in enumerate(KINDS)}
    return Failures(**counts, total=sum(counts.values()), kinds=kinds)


def find_outliers(ensemble: Ensemble, reference: Ensemble, limits: Limits) -> np.ndarray:
    """The members that failed, or whose λ₁ is far from the reference's mean."""
    outliers = classify(ensemble, limits).kinds >= 0
    if reference.exponents.size:
        distance = abs(ensemble.exponents[:, 0] - reference.exponents[:, 0].mean())
        outliers |= ~(distance <= limits.lambda1)
    return outliers

"""Which rollouts left the attractor, and how."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dynlearn.diagnostics.ensemble import Ensemble
from dynlearn.systems.base import PublishedLimits

KINDS = ("diverged", "collapsed", "one_lobe", "inflated", "escaped")
STALLED = 7  # standard deviations below the usual λ₁ of a window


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
    # A rollout has escaped if it ends with these spreads in a window, or with this λ₁ in two.
    window_min_std: np.ndarray | float = 0.0
    window_max_std: np.ndarray | float = np.inf
    window_lambda1: float = -np.inf

    def along_the_way(
        self,
        references: list[Ensemble],
        stretches: np.ndarray,
        scale: np.ndarray,
        tolerances: Tolerances,
    ) -> "Limits":
        """With limits on windows too. `stretches` holds the usual λ₁ of a window."""
        spreads = np.vstack([np.vstack(list(x.window_spreads)) for x in references])
        least, most, slack = spreads.min(0), spreads.max(0), 0.05 * scale
        moving, stalled = least > slack, -np.inf
        if (stretches := stretches[np.isfinite(stretches)]).size and np.median(stretches) > 0:
            usual = float(np.median(stretches))
            spread = 1.4826 * float(np.median(abs(stretches - usual)))
            stalled = min(0.25 * usual, usual - STALLED * spread)
        return replace(
            self,
            window_min_std=np.where(
                moving, tolerances.min_spread * least, np.inf if moving.any() else 0
            ),
            window_max_std=tolerances.max_spread * np.maximum(most, scale) + slack,
            window_lambda1=stalled,
        )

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
            # The windows tell the scatter also where the members are too few to.
            windows = references[0].stretches
            scatter = max(leading.std(), windows.std() / math.sqrt(max(windows.shape[1], 1)))
            lambda1 = max(8 * scatter, 0.1 * abs(leading.mean()), 5 / duration)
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
    escaped: int = 0  # as one of the four kinds, or into regular motion, part of the way through


def classify(ensemble: Ensemble, limits: Limits) -> Failures:
    """A rollout counts under the first kind that it meets."""
    outside = (ensemble.low < limits.low) | (ensemble.high > limits.high)
    one_lobe = np.zeros(len(outside), bool)
    if limits.lobe_coordinate is not None:
        share = ensemble.positive[:, limits.lobe_coordinate]
        one_lobe = np.minimum(share, 1 - share) < limits.lobe_fraction
    ending, late = ensemble.window_spreads[:, -1], ensemble.stretches[:, -2:]
    stalled = (late < limits.window_lambda1).all(1) & bool(late.shape[1])
    tests = [
        ~ensemble.finite | outside.any(1),
        (ensemble.std < limits.min_std).all(1),
        one_lobe,
        (ensemble.std > limits.max_std).any(1),
        (ending < limits.window_min_std).all(1) | (ending > limits.window_max_std).any(1) | stalled,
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


def typical_half(ensemble: Ensemble, scale: np.ndarray) -> Ensemble | None:
    """The members that are most like the others; None if none stayed finite."""
    finite = ensemble.of_members(ensemble.finite)
    if not len(finite.finite):
        return None
    sizes = (
        (finite.window_spreads / scale).mean(2).min(1),
        ((finite.high - finite.low) / scale).max(1),
    )
    oddness = np.sum([abs(np.log((x + 0.01) / np.median(x + 0.01))) for x in sizes], 0)
    return finite.of_members(oddness <= np.median(oddness))

"""Which rollouts left the attractor, and how."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import median_abs_deviation

from dynlearn.evaluation.statistics.ensemble import WINDOWS, Ensemble
from dynlearn.systems.base import PublishedLimits

KINDS = ("diverged", "collapsed", "one_lobe", "inflated", "escaped", "clamped")
STALLED = 7  # standard deviations below a window's usual λ₁, which chance does not reach
OUTLYING = 8  # standard deviations of λ₁; so many, since its finite-time values have long tails
SLACK = 0.05  # in scales: a smaller spread counts as rest, and a coordinate at rest has this room


def _least_spread(least: np.ndarray, scale: np.ndarray, tolerances: "Tolerances") -> np.ndarray:
    """The spread below which a coordinate has collapsed. One that rests anyway has no say."""
    moving = least > SLACK * scale
    return np.where(moving, tolerances.min_spread * least, np.inf if moving.any() else 0)


@dataclass(frozen=True)
class Tolerances:
    """How far a rollout may depart from what the reference itself does."""

    excursion: float = 3.0  # times the reference's half-range, from its middle
    min_spread: float = 0.25  # times the least standard deviation of any reference rollout
    max_spread: float = 2.0  # times the greatest
    lambda1: float | None = None  # None is eight of the reference's standard deviations


@dataclass(frozen=True)
class Limits:
    """The bounds, `[n]` or scalar, outside which a rollout has failed or is an outlier."""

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
    clamp: np.ndarray | None = None  # [2, n]: beyond these the model presses its states back

    def along_the_way(
        self,
        references: list[Ensemble],
        stretches: np.ndarray,
        scale: np.ndarray,
        tolerances: Tolerances,
    ) -> "Limits":
        """Add limits on single windows of time, which catch a rollout that escapes late.

        Args:
            references: Ensembles that show the usual behaviour.
            stretches: Usual values of λ₁ in a window, of any shape.
            scale: Each coordinate's spread, `[n]`.
            tolerances: How far a rollout may depart from the references.
        """
        spreads = np.vstack([np.vstack(list(x.window_spreads)) for x in references])
        stalled = -np.inf
        if (stretches := stretches[np.isfinite(stretches)]).size and np.median(stretches) > 0:
            usual, spread = np.median(stretches), median_abs_deviation(stretches, scale="normal")
            stalled = float(min(0.25 * usual, usual - STALLED * spread))
        least = _least_spread(spreads.min(0), scale, tolerances)
        most = tolerances.max_spread * np.maximum(spreads.max(0), scale) + SLACK * scale
        return replace(self, window_min_std=least, window_max_std=most, window_lambda1=stalled)

    @classmethod
    def published(cls, rules: PublishedLimits, n: int, lobe_coordinate: int) -> "Limits":
        """Return the paper's `rules` for `n` coordinates, of which one tells the lobes apart."""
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
        """Derive limits from what the reference itself does.

        Args:
            references: Ensembles that show the usual behaviour.
            extent: A range that the attractor is known to cover, `[2, n]`.
            scale: Each coordinate's spread, `[n]`.
            duration: Of a rollout.
            tolerances: How far a rollout may depart from the references.
            lobe_coordinate: The one whose sign tells two lobes apart, if any.
        """
        low = np.vstack([extent[:1], *(x.low for x in references)]).min(0)
        high = np.vstack([extent[1:], *(x.high for x in references)]).max(0)
        stds = np.vstack([x.std for x in references])
        slack = SLACK * scale
        reach = tolerances.excursion * np.maximum((high - low) / 2, slack)
        moving = stds.min(0) > slack
        lambda1, leading = tolerances.lambda1, references[0].exponents[:, :1]
        if lambda1 is None and leading.size:
            # The windows tell the scatter also where the members are too few to.
            windows = references[0].stretches
            scatter = max(leading.std(), windows.std() / math.sqrt(max(windows.shape[1], 1)))
            # A tenth of λ₁ is harmless, and a finite rollout biases it by a few times 1 / duration.
            lambda1 = max(OUTLYING * scatter, 0.1 * abs(leading.mean()), 5 / duration)
        lobe_fraction = 0.0
        if lobe_coordinate is not None:
            shares = np.concatenate([x.positive[:, lobe_coordinate] for x in references])
            lobe_fraction = min(0.05, 0.25 * np.minimum(shares, 1 - shares).min())
        return cls(
            (low + high) / 2 - reach,
            (low + high) / 2 + reach,
            _least_spread(stds.min(0), scale, tolerances),
            tolerances.max_spread * np.maximum(stds.max(0), scale * moving) + slack,
            np.nan if lambda1 is None else float(lambda1),
            lobe_coordinate,
            lobe_fraction,
        )


@dataclass(frozen=True)
class Failures:
    """How many rollouts failed in each way."""

    diverged: int
    collapsed: int
    one_lobe: int
    inflated: int
    total: int
    kinds: np.ndarray  # for each member, an index into KINDS, or -1
    escaped: int  # as one of the four kinds, or into regular motion, part of the way through
    clamped: int = 0


def _rests_on_clamp(ensemble: Ensemble, clamp: np.ndarray | None) -> np.ndarray:
    """Which members have a coordinate that only the clamp holds, for most of the last window."""
    if clamp is None:
        return np.zeros(len(ensemble.finite), bool)
    ending = ensemble.samples[:, -max(ensemble.samples.shape[1] // WINDOWS, 1) :, : clamp.shape[1]]
    pressed = (ending <= clamp[0]) | (ending >= clamp[1])
    return (pressed.mean(1) > 0.5).any(1)


def classify(ensemble: Ensemble, limits: Limits) -> Failures:
    """Count the members of `ensemble` that break `limits`, each under the first kind it meets."""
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
        _rests_on_clamp(ensemble, limits.clamp),
    ]
    kinds = np.select(tests, list(range(len(KINDS))), -1)
    counts = {name: int((kinds == index).sum()) for index, name in enumerate(KINDS)}
    return Failures(**counts, total=sum(counts.values()), kinds=kinds)


def find_outliers(ensemble: Ensemble, reference: Ensemble, limits: Limits) -> np.ndarray:
    """Return a mask of the members that failed, or whose λ₁ is far from the reference's mean."""
    outliers = classify(ensemble, limits).kinds >= 0
    if reference.exponents.size:
        distance = abs(ensemble.exponents[:, 0] - reference.exponents[:, 0].mean())
        outliers |= ~(distance <= limits.lambda1)
    return outliers


def typical_half(ensemble: Ensemble, scale: np.ndarray) -> Ensemble | None:
    """Return the half of the members nearest the median spread and range; None if all diverged."""
    finite = ensemble.of_members(ensemble.finite)
    if not len(finite.finite):
        return None
    sizes = (
        (finite.window_spreads / scale).mean(2).min(1),
        ((finite.high - finite.low) / scale).max(1),
    )
    oddness = np.sum([abs(np.log((x + 0.01) / np.median(x + 0.01))) for x in sizes], 0)
    return finite.of_members(oddness <= np.median(oddness))

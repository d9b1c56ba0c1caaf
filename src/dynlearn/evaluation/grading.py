"""A check: it passes, fails, or is left open for want of evidence."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

Metrics = dict[str, Any]
PASS, FAIL, OPEN = "pass", "fail", "open"
# What a check shows if it passes. Accurate steps make good forecasts too.
CLIMATE, STEPS, FORECASTS = "climate", "steps", "forecasts"

FEWEST_OSCILLATIONS = 20  # over fewer, a rollout's averages mostly reflect its start
FEWEST_SAMPLES = 30  # fewer give too rough an RMS error
DATA_FORECAST = 0.5  # a useful forecast at least halves the error of predicting no change


@dataclass(frozen=True)
class Check:
    """One measured value against its limit. The `result` is PASS, FAIL or OPEN."""

    name: str
    value: float | None
    limit: float
    result: str
    finding: str  # what to say if it does not pass
    subject: str  # what it is about, from which the advice follows
    more_helps: bool = False  # if it does not pass, more rollouts may change that
    shows: str | None = None  # if it passes. With None it can only stand in the way of a pass
    required: bool = True  # or else it is set aside if it cannot tell, and other checks must do


def with_nan(metrics: Metrics) -> Metrics:
    """The `metrics`, in which one that is missing reads as NaN, and so meets no comparison."""
    return defaultdict(lambda: math.nan, {key: x for key, x in metrics.items() if x is not None})


def graded(
    name: str, value: float | None, passes: float, fails: float, finding: str, subject: str
) -> Check:
    """A value up to `passes` passes, one beyond `fails` fails, and any other is left open."""
    result = OPEN if value is None else PASS if value <= passes else FAIL if value > fails else OPEN
    statistical = subject in ("exponents", "distribution", "pace")
    more_helps = statistical and result == OPEN
    shows = CLIMATE if statistical else STEPS if subject == "local" else None
    return Check(name, value, passes, result, finding, subject, more_helps, shows)


def at_most(name: str, value: float | None, limit: float, subject: str, shows: str | None) -> Check:
    """A value that is not finite fails."""
    result = PASS if value is not None and value <= limit else FAIL
    shown = "not finite" if value is None else f"{value:.2g}"
    finding = f"the {name} is {shown}, and its limit {limit:.2g}"
    return Check(name, value, limit, result, finding, subject, shows=shows)


def at_least(what: str, count: float, least: float, subject: str) -> Check:
    """Too little evidence fails no model, and passes none."""
    result, finding = PASS if count >= least else OPEN, f"there are only {count:.0f} {what}"
    return Check(f"{what}, at least", count, least, result, finding, subject)


def has_own_rollouts(metrics: Metrics) -> bool:
    """Whether the model's step is exact, so that it was judged by rollouts with exponents."""
    return "lyapunov/duration" in metrics


def has_true_rollouts(metrics: Metrics) -> bool:
    """Whether the reference made such rollouts too."""
    return has_own_rollouts(metrics) and bool(metrics["lyapunov/reference"])


def has_long_reference(metrics: Metrics) -> bool:
    """Whether the reference shows the long run, as a long run, a record or a stored file does."""
    long = metrics.get("reference/measured") or metrics.get("reference/recorded")
    return bool(long) or has_true_rollouts(metrics)

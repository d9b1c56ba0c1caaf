"""The checks behind a verdict. Each passes, fails, or is left open for want of evidence."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from scipy.stats import fisher_exact, t

from dynlearn.diagnostics.failures import KINDS

Metrics = dict[str, Any]
PASS, FAIL, OPEN = "pass", "fail", "open"

RELATIVE = 0.05  # of an exponent, and of the pace
NEAR_ZERO = 0.01  # of an exponent, per oscillation
FALSE_ALARM = 2e-4  # of one test of a mean
CLOSE, FARTHEST = 0.1, 0.25  # W¹ in standard deviations that always, and that never, passes
FEWEST_OSCILLATIONS, FEWEST_ANSWERS, FEWEST_MEMBERS = 20, 30, 8
# Relative errors up to the first figure pass, and beyond the second fail.
LOCAL = {"error": (0.01, 0.03), "jacobian": (0.06, 0.15)}
VOUCHED = {
    "error": (0.01, 0.03),
    "worst": (0.05, 0.15),
    "seen_error": (0.02, 0.06),
    "jacobian": (0.025, 0.06),
    "volume": (0.025, 0.06),
}
LOCAL_NAMES = {
    "error": "error at fresh states",
    "worst": "largest error at a fresh state",
    "seen_error": "error on the simulator's own path",
    "jacobian": "Jacobian error at fresh states",
    "volume": "error in the contraction of volume",
}
UNCOVERED, DATA_FORECAST = 0.1, 0.5


@dataclass(frozen=True)
class Check:
    name: str
    value: float | None
    limit: float
    result: str
    finding: str  # what to say if it does not pass
    subject: str  # what it is about, from which the advice follows
    more_helps: bool = False  # if it does not pass, more rollouts may change that


def _graded(value: float | None, passes: float, fails: float) -> str:
    return OPEN if value is None else PASS if value <= passes else FAIL if value > fails else OPEN


def _deviations(members: int, tests: int = 1) -> float:
    """Standard errors that chance all but never exceeds, when they come from so few members."""
    return float(t.isf(FALSE_ALARM / 2 / tests, max(members - 1, 1)))


def errors_of(metrics: Metrics, side: str) -> list[float]:
    """An error that is not known is infinite."""
    errors = metrics.get(f"lyapunov/{side}_se") or [None] * len(metrics[f"lyapunov/{side}"])
    return [math.inf if error is None else error for error in errors]


def near_zero(metrics: Metrics) -> float:
    return NEAR_ZERO / (metrics.get("lyapunov/period") or math.inf)


def _might_fail_as_often(metrics: Metrics) -> bool:
    """Whether the true system might. It never diverges."""
    total, failed = metrics["lyapunov/rollouts"], metrics["failures/total"]
    own, of = (metrics.get(f"failures/reference{end}") or 0 for end in ("", "_rollouts"))
    table = [[failed, total - failed], [own, of - own]]
    return not metrics.get("failures/diverged") and fisher_exact(table, "greater").pvalue >= 0.01


def _failures(metrics: Metrics) -> Iterator[Check]:
    total, failed = metrics["lyapunov/rollouts"], metrics["failures/total"]
    names = {"one_lobe": "stayed on one lobe", "escaped": "escaped part of the way through"}
    counts = {names.get(kind, kind): metrics.get(f"failures/{kind}") for kind in KINDS}
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    excusable = _might_fail_as_often(metrics)
    result = FAIL if failed and not (excusable and metrics.get("failures/reference")) else PASS
    finding = f"{failed} of {total} rollouts failed ({kinds})"
    unmatched = (metrics.get("lyapunov/reference_rollouts") or 0) < total
    yield Check("failed rollouts", failed, 0, result, finding, "failures", excusable and unmatched)
    odd = max(metrics["lyapunov/outliers"] - failed, 0)
    finding = f"{odd} of {total} rollouts have an outlying λ₁, and may have left the attractor"
    yield Check("rollouts with an outlying λ₁", odd, 0, FAIL if odd else PASS, finding, "outliers")


def oscillations(metrics: Metrics) -> float:
    """How long a rollout is: in periods, or in e-foldings of λ₁ if those are more."""
    duration, period = metrics["lyapunov/duration"], metrics.get("lyapunov/period")
    leading = (metrics.get("lyapunov/reference") or metrics.get("lyapunov/learned") or [0])[0]
    if metrics.get("lyapunov/resting") == 1:
        return math.inf if leading * duration < -2 else 0
    return max(duration / (period or math.inf), (leading or 0) * duration)


def _length(metrics: Metrics) -> Check:
    count = oscillations(metrics)
    result = PASS if count >= FEWEST_OSCILLATIONS else OPEN
    finding = f"the rollouts last only {count:.2g} oscillations"
    return Check(
        "oscillations in a rollout, at least",
        min(count, 1e6),
        FEWEST_OSCILLATIONS,
        result,
        finding,
        "length",
    )


def _exponents(metrics: Metrics) -> Iterator[Check]:
    learned, reference = metrics["lyapunov/learned"], metrics["lyapunov/reference"]
    if not learned:
        return
    least = metrics.get("lyapunov/least") or -math.inf
    errors = list(map(math.hypot, errors_of(metrics, "learned"), errors_of(metrics, "reference")))
    rows = []
    for i, (ours, true, error) in enumerate(zip(learned, reference, errors, strict=True)):
        allowed = max(RELATIVE * max(abs(true), abs(reference[0])), near_zero(metrics))
        members = metrics.get("lyapunov/whole_spectra" if i else "lyapunov/reference_rollouts") or 2
        chance = _deviations(members, len(learned) if i else 1) * error
        gap = None if ours is None else abs(max(ours, least) - max(true, least))
        finding = f"exponent {i + 1} is {ours or math.nan:.4g} for the reference's {true:.4g}"
        rows.append((gap, allowed, max(allowed, chance), finding))
    gap, allowed, beyond, finding = rows[0]
    result = _graded(gap, allowed, beyond)
    yield Check("difference in λ₁", gap, allowed, result, finding, "exponents", result == OPEN)
    doubt = 2 * errors[0]
    finding = f"λ₁ is compared only to within {doubt:.2g}, and {allowed:.2g} is needed"
    sampled = (metrics.get("lyapunov/reference_rollouts") or 0) >= FEWEST_MEMBERS
    result = PASS if doubt < allowed and (sampled or metrics.get("lyapunov/resting") == 1) else OPEN
    finding = (
        finding if sampled else f"fewer than {FEWEST_MEMBERS} rollouts cannot show their scatter"
    )
    yield Check("two standard errors of it", doubt, allowed, result, finding, "members", True)
    if len(rows) > 1:
        gap, allowed, beyond, finding = max(
            rows[1:], key=lambda x: math.inf if x[0] is None else x[0] / x[2]
        )
        # Few members widen what chance allows, and that must not become a pass.
        loose = [x for x in rows[1:] if x[0] is None or x[0] > min(x[2], 3 * x[1])]
        result = FAIL if gap is not None and gap > beyond else OPEN if loose else PASS
        finding = finding if result != OPEN else loose[0][3]
        yield Check(
            "difference in a further exponent",
            gap,
            min(beyond, 3 * allowed),
            result,
            finding,
            "exponents",
        )


def _distributions(metrics: Metrics, names: Sequence[str]) -> Iterator[Check]:
    worst = metrics.get("agreement/worst_coordinate")
    name = names[worst] if worst is not None and worst < len(names) else "a coordinate"
    at_rest = metrics.get("agreement/coordinates_noise") == 0
    subjects = {"coordinates": ("W¹ of the worst coordinate", f"the distribution of {name}")}
    subjects |= (
        {} if at_rest else {"joint": ("W¹ of the worst joint projection", "the joint distribution")}
    )
    for key, (label, what) in subjects.items():
        distance, noise = (metrics.get(f"agreement/{key}{end}") for end in ("", "_noise"))
        beyond = max(CLOSE, noise or 0)
        finding = f"{what} is {distance or math.nan:.2g} standard deviations from the reference's"
        result = _graded(distance, limit := min(beyond, FARTHEST), beyond)
        yield Check(label, distance, limit, result, finding, "distribution", result == OPEN)
    if not at_rest:
        ratio, error = metrics.get("agreement/pace"), metrics.get("agreement/pace_se")
        allowed = RELATIVE * (2 if metrics.get("reference/recorded") else 1)
        gap = None if ratio is None else abs(ratio - 1)
        result = _graded(gap, allowed, max(allowed, 5 * (math.inf if error is None else error)))
        finding = (
            f"the model moves {ratio or math.nan:.3g} times as far as the reference in a short time"
        )
        yield Check("difference in pace", gap, allowed, result, finding, "pace", result == OPEN)


def _local(metrics: Metrics, limits: dict[str, tuple[float, float]]) -> Iterator[Check]:
    for key, (passes, fails) in limits.items():
        value, name = metrics.get(f"fresh/{key}"), LOCAL_NAMES[key]
        if value is not None or key != "volume":
            finding = f"the {name} " + ("is not known" if value is None else f"is {value:.1%}")
            yield Check(name, value, passes, _graded(value, passes, fails), finding, "local")


def _glimpse(metrics: Metrics) -> Iterator[Check]:
    count = (metrics.get("fresh/states") or 0) * (1 - (metrics.get("fresh/unanswered") or 0))
    finding = f"the simulator answered at only {count:.0f} fresh states"
    enough = count >= FEWEST_ANSWERS and (metrics.get("fresh/unanswered") or 0) <= 0.2
    yield Check(
        "fresh answers, at least", count, FEWEST_ANSWERS, PASS if enough else OPEN, finding, "calls"
    )
    share = metrics.get("fresh/uncovered")
    finding = "the model's long rollouts do not go everywhere that the simulator was seen to go"
    result = _graded(share, UNCOVERED, math.inf)
    yield Check(
        "share of the simulator's path not visited", share, UNCOVERED, result, finding, "calls"
    )


def matches_fresh_answers(metrics: Metrics) -> bool:
    return all(x.result == PASS for x in _local(metrics, VOUCHED))


def run_checks(metrics: Metrics, names: Sequence[str] = ()) -> list[Check]:
    """All that apply to this kind of reference: a long run of it, data, or a few calls."""
    found = [*_failures(metrics), _length(metrics)]
    if metrics["lyapunov/reference"]:
        found += [*_exponents(metrics), *_distributions(metrics, names), *_local(metrics, LOCAL)]
    elif metrics.get("reference/recorded"):
        error = metrics.get("forecast/short_error")
        finding = f"short forecasts of held-out data miss by {error or math.nan:.0%} of the motion"
        result = _graded(error, DATA_FORECAST, DATA_FORECAST)
        found += _distributions(metrics, names)
        found.append(
            Check("error of short forecasts", error, DATA_FORECAST, result, finding, "local")
        )
    else:
        found += [*_local(metrics, VOUCHED), *_glimpse(metrics)]
    return found


def needs_more_rollouts(metrics: Metrics) -> bool:
    """Whether larger ensembles could turn `unknown` into an answer, or clear the model of failures
    that the reference has had too few rollouts to show."""
    if not metrics["lyapunov/reference"]:
        return False
    unsettled = [x for x in run_checks(metrics) if x.result != PASS]
    return bool(unsettled) and all(x.more_helps for x in unsettled)

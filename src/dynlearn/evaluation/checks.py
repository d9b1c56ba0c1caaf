"""The checks of rollouts and of held-out samples, and the list of all that a verdict goes by."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from scipy.stats import fisher_exact

from dynlearn.diagnostics.agreement import FEWEST_ROLLOUTS
from dynlearn.diagnostics.failures import KINDS
from dynlearn.diagnostics.statistics import deviations
from dynlearn.evaluation.grading import (
    FAIL,
    FEWEST_OSCILLATIONS,
    FEWEST_SAMPLES,
    OPEN,
    PASS,
    STEPS,
    Check,
    Metrics,
    at_least,
    graded,
    has_own_rollouts,
)
from dynlearn.evaluation.statistical_checks import forecast_checks, statistic_checks

RELATIVE = 0.05  # of an exponent or the speed: finer than that takes very large ensembles to show
NEAR_ZERO = 0.01  # growth per oscillation that counts as none, since zero has no relative error
WIDEST = 3  # times the tolerance: no scatter excuses a larger difference of a further exponent
PACE_DEVIATIONS = 5  # standard errors of the speed, which chance all but never exceeds
RARE_TRAP = 128  # rollouts of the reference, which a trap that takes one in thirty seldom gets past
SIGNIFICANT = 0.01  # the p-value at which the model fails more often than the reference
CLOSE = 0.1  # a W¹, in standard deviations, that barely shows in a histogram, and always passes
FARTHEST = 0.25  # one that is plain to see, and never passes however large the noise
MOST_FAILED_CALLS = 0.2  # of the held-out samples; beyond it, those left may be the easy ones
UNCOVERED = 0.1  # of the simulator's trajectory; a missing lobe is more, and a thin tail less
# Relative errors at held-out states: up to the first figure they pass, and beyond the second fail.
# Beside the long-run statistics they need only catch a wrong field with the right attractor.
LOCAL = {"error": (0.01, 0.03), "jacobian": (0.06, 0.15)}
# Without those they are all the evidence, so the Jacobian must be within about RELATIVE.
LOCAL_ALONE = {
    "error": (0.01, 0.03),
    "worst": (0.05, 0.15),
    "seen_error": (0.02, 0.06),
    "jacobian": (0.025, 0.06),
    "volume": (0.025, 0.06),
}
LOCAL_NAMES = {
    "error": "error at held-out states",
    "worst": "largest error at a held-out state",
    "seen_error": "error on the simulator's own trajectory",
    "jacobian": "Jacobian error at held-out states",
    "volume": "error in the contraction of volume",
}


def errors_of(metrics: Metrics, side: str) -> list[float]:
    """Return the standard errors of the "learned" or "reference" exponents; infinite if unknown."""
    errors = metrics.get(f"lyapunov/{side}_se") or [None] * len(metrics[f"lyapunov/{side}"])
    return [math.inf if error is None else error for error in errors]


def near_zero(metrics: Metrics) -> float:
    """Return the size below which an exponent cannot be told from zero."""
    return NEAR_ZERO / (metrics.get("lyapunov/period") or math.inf)


def _might_fail_as_often(metrics: Metrics) -> bool:
    """Whether the reference could fail as often as the model did. It is never seen to diverge."""
    total, failed = metrics["lyapunov/rollouts"], metrics["failures/total"]
    own, of = (metrics.get(f"failures/reference{end}") or 0 for end in ("", "_rollouts"))
    table = [[failed, total - failed], [own, of - own]]
    chance = fisher_exact(table, "greater").pvalue
    return not metrics.get("failures/diverged") and chance >= SIGNIFICANT


def _failures(metrics: Metrics) -> Check:
    total, failed = metrics["lyapunov/rollouts"], metrics["failures/total"]
    names = {"one_lobe": "stayed on one lobe", "escaped": "escaped part of the way through"}
    names["clamped"] = "rested on the bound that holds a model with memory in range"
    counts = {names.get(kind, kind): metrics.get(f"failures/{kind}") for kind in KINDS}
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    excusable = _might_fail_as_often(metrics)
    # Where the true system has the same trap, its own rollouts get a fair chance to fall into it.
    shared, tried = (
        metrics.get("failures/shared") == failed,
        metrics.get("lyapunov/reference_rollouts") or 0,
    )
    unmatched = tried < max(total, RARE_TRAP * shared)
    seen = metrics.get("failures/reference") or (shared and not unmatched)
    result = FAIL if failed and not (excusable and seen) else PASS
    finding = f"{failed} of {total} rollouts failed ({kinds})"
    return Check("failed rollouts", failed, 0, result, finding, "failures", excusable and unmatched)


def _outliers(metrics: Metrics) -> Check:
    total = metrics["lyapunov/rollouts"]
    odd = max(metrics["lyapunov/outliers"] - metrics["failures/total"], 0)
    finding = f"{odd} of {total} rollouts have an outlying λ₁, and may have left the attractor"
    return graded("rollouts with an outlying λ₁", odd, 0, 0, finding, "outliers")


def oscillations(metrics: Metrics) -> float:
    """Return the length of a rollout in periods, or in Lyapunov times if those are more."""
    duration, period = metrics["lyapunov/duration"], metrics.get("lyapunov/period")
    leading = (metrics.get("lyapunov/reference") or metrics.get("lyapunov/learned") or [0])[0]
    if metrics.get("lyapunov/resting") == 1:
        return math.inf if leading * duration < -2 else 0
    return max(duration / (period or math.inf), (leading or 0) * duration)


def _length(metrics: Metrics) -> Check:
    count = min(oscillations(metrics), 1e6)
    check = at_least("oscillations in a rollout", count, FEWEST_OSCILLATIONS, "length")
    return replace(check, finding=f"the rollouts last only {count:.2g} oscillations")


def _allowed(metrics: Metrics, true: float) -> float:
    """By how much an exponent may differ from the reference's `true` one."""
    size = max(abs(true), abs(metrics["lyapunov/reference"][0]))
    return max(RELATIVE * size, near_zero(metrics))


def _exponents(metrics: Metrics) -> Iterator[Check]:
    learned, reference = metrics["lyapunov/learned"], metrics["lyapunov/reference"]
    if not learned:
        return
    least = metrics.get("lyapunov/least") or -math.inf
    errors = list(map(math.hypot, errors_of(metrics, "learned"), errors_of(metrics, "reference")))
    rows = []
    for i, (ours, true, error) in enumerate(zip(learned, reference, errors, strict=True)):
        allowed = _allowed(metrics, true)
        members = metrics.get("lyapunov/whole_spectra" if i else "lyapunov/reference_rollouts") or 2
        chance = deviations(members, len(learned) if i else 1) * error
        gap = None if ours is None else abs(max(ours, least) - max(true, least))
        finding = f"exponent {i + 1} is {ours or math.nan:.4g} for the reference's {true:.4g}"
        rows.append((gap, allowed, max(allowed, chance), finding))
    gap, allowed, beyond, finding = rows[0]
    yield graded("difference in λ₁", gap, allowed, beyond, finding, "exponents")
    doubt = 2 * errors[0]
    finding = f"λ₁ is compared only to within {doubt:.2g}, and {allowed:.2g} is needed"
    sampled = (metrics.get("lyapunov/reference_rollouts") or 0) >= FEWEST_ROLLOUTS
    result = PASS if doubt < allowed and (sampled or metrics.get("lyapunov/resting") == 1) else OPEN
    if not sampled:
        finding = f"fewer than {FEWEST_ROLLOUTS} rollouts cannot show their scatter"
    yield Check("two standard errors of it", doubt, allowed, result, finding, "members", True)
    if len(rows) > 1:
        gap, allowed, beyond, finding = max(
            rows[1:], key=lambda x: math.inf if x[0] is None else x[0] / x[2]
        )
        # Few members widen what chance allows, and that must not become a pass.
        loose = [x for x in rows[1:] if x[0] is None or x[0] > min(x[2], WIDEST * x[1])]
        result = FAIL if gap is not None and gap > beyond else OPEN if loose else PASS
        finding = finding if result != OPEN else loose[0][3]
        limit = min(beyond, WIDEST * allowed)
        yield Check("difference in a further exponent", gap, limit, result, finding, "exponents")


def _distributions(metrics: Metrics, names: Sequence[str]) -> Iterator[Check]:
    def distance(key: str, label: str, what: str) -> Check:
        value, noise = (metrics.get(f"agreement/{key}{end}") for end in ("", "_noise"))
        beyond = max(CLOSE, noise or 0)
        finding = f"{what} is {value or math.nan:.2g} standard deviations from the reference's"
        return graded(label, value, min(beyond, FARTHEST), beyond, finding, "distribution")

    worst = metrics.get("agreement/worst_coordinate")
    name = names[worst] if worst is not None and worst < len(names) else "a coordinate"
    yield distance("coordinates", "W¹ of the worst coordinate", f"the distribution of {name}")
    if metrics.get("agreement/coordinates_noise") == 0:  # the reference is at rest
        return
    yield distance("joint", "W¹ of the worst joint projection", "the joint distribution")
    ratio, error = metrics.get("agreement/pace"), metrics.get("agreement/pace_se")
    # Measurement noise makes the speed of data less sure.
    allowed = RELATIVE * (2 if metrics.get("reference/recorded") else 1)
    gap = None if ratio is None else abs(ratio - 1)
    beyond = max(allowed, PACE_DEVIATIONS * (math.inf if error is None else error))
    finding = f"the model moves {ratio or math.nan:.3g} times as far as the reference in a moment"
    yield graded("difference in pace", gap, allowed, beyond, finding, "pace")


def _local(metrics: Metrics, limits: dict[str, tuple[float, float]]) -> Iterator[Check]:
    for key, (passes, fails) in limits.items():
        value, name = metrics.get(f"fresh/{key}"), LOCAL_NAMES[key]
        if value is not None or key != "volume":
            finding = f"the {name} " + ("is not known" if value is None else f"is {value:.1%}")
            yield graded(name, value, passes, fails, finding, "local")


def _coverage(metrics: Metrics) -> Iterator[Check]:
    failed = metrics.get("fresh/unanswered") or 0
    count = (metrics.get("fresh/states") or 0) * (1 - failed)
    finding = f"the simulator gave only {count:.0f} held-out samples"
    result = PASS if count >= FEWEST_SAMPLES and failed <= MOST_FAILED_CALLS else OPEN
    yield Check("held-out samples, at least", count, FEWEST_SAMPLES, result, finding, "calls")
    name, share = "share of the simulator's trajectory not visited", metrics.get("fresh/uncovered")
    finding = "the model's long rollouts do not go everywhere that the simulator was seen to go"
    yield graded(name, share, UNCOVERED, math.inf, finding, "calls")


def _stability(metrics: Metrics) -> Iterator[Check]:
    if (shift := metrics.get("stability/shift")) is None:
        return
    cause, error = metrics["stability/cause"], metrics["stability/disturbance"]
    when = {
        "start": "it starts on the simulator's own trajectory",
        "step": "the solver's step is halved",
    }.get(cause, f"it is disturbed by its own held-out error of {error:.2g}")
    finding = f"the model's long run changes when {when} ({metrics['stability/finding']})"
    name = "shift of the long run when disturbed, over what is allowed"
    yield graded(name, shift, 1, math.inf, finding, f"unstable {cause}")


def matches_heldout_samples(metrics: Metrics) -> bool:
    """Whether the model's errors at held-out states pass the stricter limits."""
    return all(x.result == PASS for x in _local(metrics, LOCAL_ALONE))


def _of_rollouts(metrics: Metrics, names: Sequence[str]) -> Iterator[Check]:
    yield from (_outliers(metrics), _length(metrics))
    if metrics["lyapunov/reference"]:
        yield from (*_exponents(metrics), *_distributions(metrics, names), *_local(metrics, LOCAL))
    elif metrics.get("reference/recorded"):
        yield from _distributions(metrics, names)
    else:
        yield from (*_local(metrics, LOCAL_ALONE), *_coverage(metrics), *_stability(metrics))


def run_checks(metrics: Metrics, names: Sequence[str] = ()) -> list[Check]:
    """Return a check for everything that was measured.

    Args:
        metrics: Those of the `rollouts` diagnostic.
        names: Of the coordinates, for the findings.
    """
    found = [] if metrics["lyapunov/rollouts"] is None else [_failures(metrics)]
    if has_own_rollouts(metrics):
        found += _of_rollouts(metrics, names)
    found += forecast_checks(metrics)
    of_steps = [x.result for x in found if x.shows == STEPS]
    found += statistic_checks(metrics, accurate=set(of_steps) == {PASS})
    if metrics.get("evaluation/incomplete"):
        finding = "evaluation.max_time was up before all the evidence was in"
        found.append(Check("evidence that time left out", None, 0, OPEN, finding, "time"))
    return found


def all_pass(metrics: Metrics) -> bool:
    """Whether every check that these metrics allow has passed."""
    return all(x.result == PASS for x in run_checks(metrics))


def needs_more_rollouts(metrics: Metrics) -> bool:
    """Whether larger ensembles could turn `unknown` into an answer, or clear the model of failures
    that the reference has had too few rollouts to show."""
    if not metrics["lyapunov/reference"]:
        return False
    unsettled = [x for x in run_checks(metrics) if x.result != PASS]
    return bool(unsettled) and all(x.more_helps for x in unsettled)

"""The verdict. Agreement must be shown, and too little evidence is never a pass."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dynlearn.config.tree import Config
from dynlearn.evaluation.advice import advise
from dynlearn.evaluation.checks import (
    errors_of,
    matches_heldout_samples,
    near_zero,
    oscillations,
    run_checks,
)
from dynlearn.evaluation.grading import (
    CLIMATE,
    FAIL,
    FEWEST_OSCILLATIONS,
    FORECASTS,
    OPEN,
    PASS,
    STEPS,
    Check,
    Metrics,
    has_long_reference,
    has_own_rollouts,
    has_true_rollouts,
)
from dynlearn.evaluation.statistics.shifts import BIAS
from dynlearn.evaluation.verdict_text import describe_verdict

PASSES = ("kept", "consistent")


def decide(checks: list[Check], long_reference: bool) -> str:
    """Return the outcome of these `checks`. One that cannot tell never counts towards a pass.

    `kept` needs a pass for every statistic of the long run. `consistent` needs accurate steps, or
    a pass for most of those statistics.

    Args:
        checks: All that were made.
        long_reference: Whether the reference shows the long run, without which nothing is `kept`.
    """
    failed = {x.subject for x in checks if x.result == FAIL}
    if failed:
        return "lost" if "failures" in failed else "differs"
    if any(x.result == OPEN and x.required for x in checks):
        return "unknown"
    agrees = [x.result == PASS for x in checks if x.shows == CLIMATE]
    if long_reference and agrees and all(agrees):
        return "kept"
    accurate = any(x.result == PASS and x.shows == STEPS for x in checks)
    return "consistent" if accurate or sum(agrees) > len(agrees) / 2 else "unknown"


def regime(metrics: Metrics, side: str) -> str | None:
    """Return the kind of attractor that the "learned" or "reference" exponents show, if any."""
    exponents = metrics.get(f"lyapunov/{side}")
    if not exponents or oscillations(metrics) < FEWEST_OSCILLATIONS:
        return None
    bias = BIAS / metrics["lyapunov/duration"]
    small = min(bias, 5 * near_zero(metrics))

    def sign(value: float | None, error: float) -> int | None:
        """None if it can be told neither from zero nor to be zero."""
        if value is not None and abs(value) > bias + 3 * error:
            return int(math.copysign(1, value))
        return 0 if value is not None and abs(value) + 2 * error <= small else None

    first, second = [*map(sign, exponents, errors_of(metrics, side)), None][:2]
    resting, transient = metrics.get("lyapunov/resting"), metrics.get("lyapunov/transient_chaos")
    if resting == 1 and exponents[0] < 0:
        return "a fixed point, after transient chaos" if transient else "a fixed point"
    first = 1 if metrics.get("data/chaotic") else first  # the errors hold the data's doubt too
    if resting or first is None or transient:
        return None
    stepped = metrics.get("reference/discrete") or metrics.get("reference/forced")
    if first > 0:
        return "a chaotic attractor" if metrics.get("data/chaotic") is not False else None
    if stepped:
        return "a periodic orbit" if first < 0 else "a quasi-periodic orbit"
    orbits: dict[int | None, str] = {-1: "a limit cycle", 0: "a quasi-periodic orbit"}
    # With a negative λ₁, a flow is still on its way to rest.
    return None if first < 0 else orbits.get(second, "a periodic or quasi-periodic orbit")


def _named_regime(metrics: Metrics, outcome: str) -> str | None:
    """The `regime`, unless the model that shows it is not to be believed."""
    if not has_own_rollouts(metrics):
        return None
    measured = has_true_rollouts(metrics)
    unsound = not measured and (outcome == "lost" or metrics.get("stability/cause"))
    # A poor model of noise may well be chaotic.
    unproven = metrics.get("reference/recorded") and not metrics.get("data/chaotic")
    if unsound or (unproven and outcome != "kept"):
        return None
    return regime(metrics, "reference" if measured else "learned")


def _fairly(metrics: Metrics, checks: list[Check]) -> list[Check]:
    """Without the reference's long run, a rollout that leaves the others is the model's fault only
    if it overflows or the simulator disagrees along it. The true system may do the same."""
    alone = has_own_rollouts(metrics) and not has_long_reference(metrics)
    if not alone or not matches_heldout_samples(metrics) or metrics.get("failures/not_finite"):
        return checks
    note = ", though the simulator agrees along them, and may go there too"
    return [
        replace(x, result=OPEN, subject="calls", finding=x.finding + note)
        if x.result == FAIL and x.subject in ("failures", "outliers")
        else x
        for x in checks
    ]


def reach_verdict(
    metrics: Metrics, config: Config | None = None, names: Sequence[str] = ()
) -> dict[str, Any]:
    """Judge a model by its metrics.

    Args:
        metrics: Those of the `rollouts` diagnostic, and of any others.
        config: The run's, from which the advice follows.
        names: Of the coordinates.

    Returns:
        The `outcome` (kept, consistent, differs, lost or unknown), the `regime`, a `text` for the
        user, the `checks`, whether its `forecasts` clearly beat standing still, and `advice`
        unless the model passed.
    """
    checks = _fairly(metrics, run_checks(metrics, names))
    outcome = decide(checks, has_long_reference(metrics))
    found = _named_regime(metrics, outcome)
    advice = advise(checks, metrics, config or {}) if checks and outcome not in PASSES else None
    return {
        "outcome": outcome,
        "regime": found,
        "text": describe_verdict(outcome, checks, metrics, found)
        + (f" {advice}" if advice else ""),
        "checks": [
            {key: vars(x)[key] for key in ("name", "value", "limit", "result")} for x in checks
        ],
        "forecasts": any(x.result == PASS and x.shows in (STEPS, FORECASTS) for x in checks),
        "advice": advice,
    }

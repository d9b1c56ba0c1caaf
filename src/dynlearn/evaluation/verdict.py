"""The verdict. Agreement must be shown, and too little evidence is never a pass."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dynlearn.config.tree import Config
from dynlearn.diagnostics.shifts import BIAS
from dynlearn.evaluation.advice import advise
from dynlearn.evaluation.checks import (
    FAIL,
    FEWEST_OSCILLATIONS,
    OPEN,
    Check,
    Metrics,
    errors_of,
    matches_heldout_samples,
    near_zero,
    oscillations,
    run_checks,
)
from dynlearn.measurements.determinism import CLEARLY_BETTER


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
    if first > 0:
        return "a chaotic attractor" if metrics.get("data/chaotic") is not False else None
    if metrics.get("reference/discrete") or metrics.get("reference/forced"):
        return "a periodic orbit" if first < 0 else "a quasi-periodic orbit"
    if first < 0:
        return None  # it is still on its way to rest
    if second == -1:
        return "a limit cycle"
    return "a quasi-periodic orbit" if second == 0 else "a periodic or quasi-periodic orbit"


def _cold_starts(metrics: Metrics) -> str:
    count, total = (metrics.get(f"off_attractor/lyapunov/{x}") for x in ("outliers", "rollouts"))
    text = f" From starts off the attractor, {count} of {total} rollouts are outliers."
    return text if count else ""


def _fairly(metrics: Metrics, checks: list[Check]) -> list[Check]:
    """Without the reference's long run, a rollout that leaves the others is the model's fault only
    if it overflows or the simulator disagrees along it. The true system may do the same."""
    compared = metrics["lyapunov/reference"] or metrics.get("reference/recorded")
    if compared or not matches_heldout_samples(metrics) or metrics.get("failures/not_finite"):
        return checks
    note = ", though the simulator agrees along them, and may go there too"
    excused = partial(replace, result=OPEN, subject="calls")
    return [excused(x, finding=x.finding + note) if x.result == FAIL else x for x in checks]


def _passed(metrics: Metrics) -> tuple[str, str]:
    total, failed = metrics["lyapunov/rollouts"], metrics["failures/total"]
    rollouts = f"none of {total} rollouts failed"
    if failed:
        rollouts = f"{failed} of {total} rollouts strayed, as the reference's own do"
    if failed and not metrics.get("failures/reference"):
        rollouts = f"{failed} of {total} rollouts came to rest where the reference stays too"
    rarest = metrics.get("failures/rarest") or 1
    rare = f" A failure in fewer than {rarest:.1%} of rollouts could have been missed."
    if metrics["lyapunov/reference"]:
        what = "its spectrum, distributions, pace and local errors agree with the reference"
    elif metrics.get("reference/recorded"):
        what = "its distributions, time scales and short forecasts agree with the data"
    else:
        if metrics.get("stability/shift") is not None:
            rare = " Its long run stays the same when it is disturbed." + rare
        return "consistent", (
            f"The model is consistent with the simulator: {rollouts}, and it matches "
            f"{metrics['fresh/states']} held-out samples, taken along those rollouts and along the "
            f"simulator's own trajectory.{rare}"
        )
    return "kept", f"The model kept the attractor: {rollouts}, and {what}.{rare}"


def _exponents_from_data(metrics: Metrics) -> str:
    if (fixed := metrics.get("lyapunov/learned_fixed")) is None:
        return (
            " The exponents are the model's own, and their ± is sampling error only: the data may "
            "fix them far less well."
        )
    text = " The exponents are the model's own, and their ± includes what the data leave open."
    if loose := [str(i + 1) for i, x in enumerate(fixed) if not x]:
        text += f" The data do not fix exponent{'s' * (len(loose) > 1)} {', '.join(loose)}."
    value, doubt = metrics.get("data/lambda1"), metrics.get("data/lambda1_half_width")
    predictable = (metrics.get("data/linear_error_ratio") or math.inf) < CLEARLY_BETTER
    if grows := predictable and value is not None and value > doubt:
        text += f" Along the measured rows, λ₁ is {value:.3g} ± {doubt:.2g} (95% interval)."
    if not metrics["data/chaotic"]:
        claim = "The model does not confirm it." if grows else "There is no evidence of chaos."
        text += f" {claim} {metrics['data/chaos_evidence']}"
    elif grows and abs(gap := metrics["lyapunov/learned"][0] - value) > doubt:
        text += f" The model's own long run is {'less' if gap < 0 else 'more'} chaotic."
    return text


def _listed(checks: list[Check], result: str) -> str:
    return "; ".join(x.finding for x in checks if x.result == result)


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
        user, the `checks`, and `advice` unless the model passed.
    """
    if metrics["lyapunov/rollouts"] is None:
        text = "No rollouts from the attractor were evaluated." + _cold_starts(metrics)
        return {"outcome": "unknown", "regime": None, "text": text, "checks": [], "advice": None}
    checks = _fairly(metrics, run_checks(metrics, names))
    if checks[0].result == FAIL:
        outcome, text = "lost", f"Warning: the model lost the attractor. {checks[0].finding}."
    elif findings := _listed(checks, FAIL):
        outcome, text = "differs", f"Warning: no rollout failed outright, but {findings}."
    elif findings := _listed(checks, OPEN):
        outcome, text = "unknown", f"There is too little evidence for a verdict: {findings}."
    else:
        outcome, text = _passed(metrics)
    measured = bool(metrics["lyapunov/reference"])
    found = regime(metrics, "reference" if measured else "learned")
    if not measured and (outcome == "lost" or metrics.get("stability/cause")):
        found = None
    if metrics.get("reference/recorded") and outcome != "kept" and not metrics.get("data/chaotic"):
        found = None  # a poor model of noise may well be chaotic
    if metrics.get("lyapunov/stopped_early"):
        text += f" The first {metrics['lyapunov/duration']:.3g} time units settled this."
    if found:
        text += f" The {'system' if measured else 'model'} has {found}."
    if metrics.get("reference/recorded"):
        text += _exponents_from_data(metrics)
    elif not measured:
        text += " The simulator's own long run was not measured, so the exponents are the model's."
    advice = None if outcome in ("kept", "consistent") else advise(checks, metrics, config or {})
    rows = [{key: vars(x)[key] for key in ("name", "value", "limit", "result")} for x in checks]
    text += _cold_starts(metrics) + (f" {advice}" if advice else "")
    return {"outcome": outcome, "regime": found, "text": text, "checks": rows, "advice": advice}

"""The verdict in words."""

import math

from dynlearn.diagnostics.correlation import GOOD
from dynlearn.evaluation.checks import (
    CLIMATE,
    FAIL,
    OPEN,
    Check,
    Metrics,
    follows_inputs,
    has_long_reference,
    has_own_rollouts,
    has_true_rollouts,
)
from dynlearn.measurements.determinism import CLEARLY_BETTER


def _findings(checks: list[Check]) -> str:
    return "; ".join(x.finding for x in checks)


def _rollouts(metrics: Metrics) -> str:
    total, failed = metrics["lyapunov/rollouts"], metrics["failures/total"]
    if not failed:
        return f"none of {total} rollouts failed"
    if metrics.get("failures/reference"):
        return f"{failed} of {total} rollouts strayed, as the reference's own do"
    return f"{failed} of {total} rollouts came to rest where the reference stays too"


def _what_agrees(metrics: Metrics) -> str:
    if has_true_rollouts(metrics):
        return "its spectrum, distributions, pace and local errors agree with the reference"
    if metrics.get("reference/recorded"):
        what = (
            "distributions, time scales and short forecasts"
            if has_own_rollouts(metrics)
            else "statistics"
        )
        return f"its {what} agree with the data"
    if has_own_rollouts(metrics) and not has_long_reference(metrics):
        return (
            f"it matches {metrics['fresh/states']} held-out samples, taken along those rollouts "
            "and along the simulator's own trajectory"
        )
    truth = "long run" if has_long_reference(metrics) else "path"
    return f"its statistics agree with the simulator's {truth}"


def _passed(outcome: str, checks: list[Check], metrics: Metrics) -> str:
    truth = "the data" if metrics.get("reference/recorded") else "the simulator"
    opening = "kept the attractor" if outcome == "kept" else f"is consistent with {truth}"
    blunt = [x.name for x in checks if x.result == OPEN and x.shows == CLIMATE]
    text = f"The model {opening}: {_rollouts(metrics)}, and {_what_agrees(metrics)}"
    text += (
        f" as far as can be told. Too unsure to count: the {'; the '.join(blunt)}."
        if blunt
        else "."
    )
    if metrics.get("stability/shift") is not None:
        text += " Its long run stays the same when it is disturbed."
    if rarest := metrics.get("failures/rarest"):
        text += f" A failure in fewer than {rarest:.1%} of rollouts could have been missed."
    return text


def _headline(outcome: str, checks: list[Check], metrics: Metrics) -> str:
    failed = [x for x in checks if x.result == FAIL]
    unsure = [x for x in checks if x.result == OPEN]
    if not checks:
        return "No rollouts from the attractor were evaluated."
    if outcome == "lost":
        return f"Warning: the model lost the attractor. {failed[0].finding}."
    if outcome == "differs":
        return f"Warning: no rollout failed outright, but {_findings(failed)}."
    if outcome == "unknown":
        findings = _findings([x for x in unsure if x.required] or unsure)
        return f"There is too little evidence for a verdict: {findings}."
    return _passed(outcome, checks, metrics)


def _closeness(metrics: Metrics) -> str:
    def of(name: str, form: str) -> str:
        value, floor = (metrics[f"closure/{name}{end}"] for end in ("", "_floor"))
        return f"{value:{form}} (floor {floor:{form}})"

    text, names = "", ("w1", "spectrum", "autocorrelation")
    if all(metrics.get(f"closure/{x}{end}") is not None for x in names for end in ("", "_floor")):
        text = (
            f" Its distributions are off by {of('w1', '.2g')} standard deviations, its spectrum by "
            f"{of('spectrum', '.1%')}, and its autocorrelation by {of('autocorrelation', '.2g')}."
        )
    if metrics.get("closure/determined") and metrics["closure/step_error"] is not None:
        text += f" A step misses by {100 * metrics['closure/step_error']:.2g}% of its motion."
    elif metrics.get("closure/error") and metrics.get("closure/spread") is not None:
        text += (
            f" At a lead of {metrics['closure/lead']:.3g}, its ensembles have a CRPS of "
            f"{metrics['closure/crps']:.2g} standard deviations, and a spread of "
            f"{metrics['closure/spread'] / metrics['closure/error']:.2f} times their error."
        )
    if follows_inputs(metrics) and metrics["driven/error"] is not None:
        text += (
            " From the held-out inputs alone, it follows the held-out rows to within "
            f"{metrics['driven/error']:.1%} of their spread."
        )
    return text


def _correction(metrics: Metrics) -> str:
    if "baseline/helps" not in metrics:
        return ""
    text = f" The correction {'helps' if metrics['baseline/helps'] else 'does not help'}."
    if (ratio := metrics["baseline/step_ratio"]) is not None:
        text += f" A step misses by {ratio:.2g} of what the baseline alone does."
    ours, theirs = (metrics[f"skill/{side}_time"] for side in ("learned", "baseline"))
    least = "at least " * metrics["skill/learned_outlasted"]
    text += f" Forecasts stay correlated above {GOOD} for {least}{ours:.3g}, against {theirs:.3g}."
    if metrics.get("baseline/failures"):
        return f"{text} The baseline's own long run fails."
    spectrum = metrics.get("baseline/spectrum")
    return (
        text
        if spectrum is None
        else f"{text} The baseline's own spectrum is off by {spectrum:.0%}."
    )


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


def _whose_exponents(metrics: Metrics) -> str:
    if metrics["lyapunov/rollouts"] is None:
        return ""
    if metrics.get("reference/recorded"):
        driven = " The exponents say how two states part under the same drive."
        return _exponents_from_data(metrics) if has_own_rollouts(metrics) else driven
    if has_long_reference(metrics):
        return ""
    own = ", so the exponents are the model's" * (not metrics["lyapunov/reference"])
    return f" The simulator's own long run was not measured{own}."


def _cold_starts(metrics: Metrics) -> str:
    count, total = (metrics.get(f"off_attractor/lyapunov/{x}") for x in ("outliers", "rollouts"))
    text = f" From starts off the attractor, {count} of {total} rollouts are outliers."
    return text if count else ""


def describe_verdict(
    outcome: str, checks: list[Check], metrics: Metrics, regime: str | None
) -> str:
    """Return the evidence for an `outcome`, from its `checks`, the `metrics` and any `regime`."""
    text = _headline(outcome, checks, metrics)
    if regime:
        text += f" The {'system' if has_true_rollouts(metrics) else 'model'} has {regime}."
    text += _closeness(metrics) + _correction(metrics) + _whose_exponents(metrics)
    if metrics.get("evaluation/cut_short"):
        text += " evaluation.max_time shortened the evaluation."
    return text + _cold_starts(metrics)

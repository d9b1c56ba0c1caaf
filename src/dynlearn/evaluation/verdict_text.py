"""The verdict in words. Each table pairs a sentence with the condition on which it is said."""

from dynlearn.evaluation.grading import (
    CLIMATE,
    FAIL,
    OPEN,
    Check,
    Metrics,
    has_long_reference,
    has_own_rollouts,
    has_true_rollouts,
    with_nan,
)
from dynlearn.evaluation.statistical_checks import follows_inputs
from dynlearn.evaluation.statistics.correlation import GOOD
from dynlearn.optimizers.shooting.determinism import CLEARLY_BETTER

Sentences = list[tuple[object, str]]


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
    if has_own_rollouts(metrics) and not has_long_reference(metrics):
        return (
            f"it matches {metrics['fresh/states']} held-out samples, taken along those rollouts "
            "and along the simulator's own trajectory"
        )
    run = "the simulator's long run" if has_long_reference(metrics) else "the simulator's path"
    return f"its statistics agree with {'the data' if metrics.get('reference/recorded') else run}"


def _outcome(outcome: str, checks: list[Check], metrics: Metrics) -> Sentences:
    failed = [x for x in checks if x.result == FAIL]
    unsure = [x for x in checks if x.result == OPEN]
    missing = _findings([x for x in unsure if x.required] or unsure)
    no_pass = {
        "lost": f"Warning: the model lost the attractor. {_findings(failed[:1])}.",
        "differs": f"Warning: no rollout failed outright, but {_findings(failed)}.",
        "unknown": f"There is too little evidence for a verdict: {missing}.",
    }
    if outcome in no_pass:
        return [
            (checks, no_pass[outcome]),
            (not checks, "No rollouts from the attractor were evaluated."),
        ]
    truth = "the data" if metrics.get("reference/recorded") else "the simulator"
    passed = "kept the attractor" if outcome == "kept" else f"is consistent with {truth}"
    blunt = "; the ".join(x.name for x in unsure if x.shows == CLIMATE)
    reserve, rarest = " as far as can be told" if blunt else "", metrics.get("failures/rarest") or 0
    return [
        (True, f"The model {passed}: {_rollouts(metrics)}, and {_what_agrees(metrics)}{reserve}."),
        (blunt, f"Too unsure to count: the {blunt}."),
        ("stability/shift" in metrics, "Its long run stays the same when it is disturbed."),
        (rarest, f"A failure in fewer than {rarest:.1%} of rollouts could have been missed."),
    ]


def _closeness(metrics: Metrics) -> Sentences:
    found, determined = with_nan(metrics), metrics.get("closure/determined")
    forms = {"w1": ".2g", "spectrum": ".1%", "autocorrelation": ".2g"}
    w1, spectrum, correlation = (
        f"{found[f'closure/{name}']:{form}} (floor {found[f'closure/{name}_floor']:{form}})"
        for name, form in forms.items()
    )
    error, spread = found["closure/step_error"], found["closure/spread"]
    return [
        (
            all(found[f"closure/{name}"] >= 0 for name in forms),
            f"Its distributions are off by {w1} standard deviations, its spectrum by {spectrum}, "
            f"and its autocorrelation by {correlation}.",
        ),
        (determined and error >= 0, f"A step misses by {100 * error:.2g}% of its motion."),
        (
            not determined and spread > 0,
            f"At a lead of {found['closure/lead']:.3g}, its ensembles have a CRPS of "
            f"{found['closure/crps']:.2g} standard deviations, and a spread of "
            f"{spread / (found['closure/error'] or 1):.2f} times their error.",
        ),
        (
            follows_inputs(metrics) and found["driven/error"] >= 0,
            "From the held-out inputs alone, it follows the held-out rows to within "
            f"{found['driven/error']:.1%} of their spread.",
        ),
    ]


def _reduction(metrics: Metrics) -> Sentences:
    found = with_nan(metrics)
    w1, variances = (
        f"{found[f'closure/{x}']:.2g} (floor {found[f'closure/{x}_floor']:.2g})"
        for x in ("coefficients", "mode_variances")
    )
    ours, linear = (found[f"modes/{side}_horizon"] for side in ("learned", "linear"))
    at_least = "at least " * bool(metrics.get("modes/learned_outlasted"))
    return [
        (
            found["modes/left_out"] >= 0,
            f"Its {found['modes/count']} modes leave out {found['modes/left_out']:.2%} of the "
            f"variance of {found['modes/unknowns']:,} unknowns.",
        ),
        (
            found["closure/coefficients"] >= 0,
            f"The leading coefficients' distributions are off by {w1} standard deviations, and "
            f"the logarithms of the modes' variances by {variances}.",
        ),
        (
            ours >= 0,
            f"Forecasts last for {at_least}{ours:.3g}, and a linear model's for {linear:.3g}.",
        ),
    ]


def _correction(metrics: Metrics) -> Sentences:
    found, compared = with_nan(metrics), "baseline/helps" in metrics
    ratio, spectrum, fails = (
        found[f"baseline/{x}"] for x in ("step_ratio", "spectrum", "failures")
    )
    ours, theirs = (found[f"skill/{side}_time"] for side in ("learned", "baseline"))
    lasts = f"at least {ours:.3g}" if metrics.get("skill/learned_outlasted") else f"{ours:.3g}"
    return [
        (compared, f"The correction {'helps' if found['baseline/helps'] else 'does not help'}."),
        (ratio >= 0, f"A step misses by {ratio:.2g} of what the baseline alone does."),
        (compared, f"Forecasts stay correlated above {GOOD} for {lasts}, against {theirs:.3g}."),
        (fails > 0, "The baseline's own long run fails."),
        (fails == 0 and spectrum >= 0, f"The baseline's own spectrum is off by {spectrum:.0%}."),
    ]


def _exponents_from_data(metrics: Metrics) -> Sentences:
    if not has_own_rollouts(metrics):
        return [
            (
                metrics["lyapunov/learned"] and "skill/learned_time" not in metrics,
                "The exponents say how two states part under the same drive.",
            )
        ]
    own = "The exponents are the model's own, and their ±"
    if (fixed := metrics.get("lyapunov/learned_fixed")) is None:
        return [(True, f"{own} is sampling error only: the data may fix them far less well.")]
    found, chaotic = with_nan(metrics), metrics["data/chaotic"]
    loose = [str(i + 1) for i, x in enumerate(fixed) if not x]
    value, doubt = found["data/lambda1"], found["data/lambda1_half_width"]
    grows = found["data/linear_error_ratio"] < CLEARLY_BETTER and value > doubt
    claim = "The model does not confirm it." if grows else "There is no evidence of chaos."
    gap = (metrics["lyapunov/learned"][0] or 0) - value
    return [
        (True, f"{own} includes what the data leave open."),
        (loose, f"The data do not fix exponent{'s' * (len(loose) > 1)} {', '.join(loose)}."),
        (grows, f"Along the measured rows, λ₁ is {value:.3g} ± {doubt:.2g} (95% interval)."),
        (not chaotic, f"{claim} {metrics['data/chaos_evidence']}"),
        (
            chaotic and grows and abs(gap) > doubt,
            f"The model's own long run is {'less' if gap < 0 else 'more'} chaotic.",
        ),
    ]


def describe_verdict(
    outcome: str, checks: list[Check], metrics: Metrics, regime: str | None
) -> str:
    """Return the evidence for an `outcome`, from its `checks`, the `metrics` and any `regime`."""
    unmeasured = metrics["lyapunov/rollouts"] and not has_long_reference(metrics)
    only_ours = metrics["lyapunov/learned"] and not metrics["lyapunov/reference"]
    whose = ", so the exponents are the model's" if only_ours else ""
    cold, total = (metrics.get(f"off_attractor/lyapunov/{x}") for x in ("outliers", "rollouts"))
    sentences = [
        *_outcome(outcome, checks, metrics),
        (regime, f"The {'system' if has_true_rollouts(metrics) else 'model'} has {regime}."),
        *_closeness(metrics),
        *_reduction(metrics),
        *_correction(metrics),
        *(_exponents_from_data(metrics) if metrics.get("reference/recorded") else ()),
        (unmeasured, f"The simulator's own long run was not measured{whose}."),
        (metrics.get("evaluation/cut_short"), "evaluation.max_time shortened the evaluation."),
        (cold, f"From starts off the attractor, {cold} of {total} rollouts are outliers."),
    ]
    return " ".join(sentence for holds, sentence in sentences if holds)

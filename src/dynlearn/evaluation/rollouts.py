"""Long rollouts of the model, beside the reference's, until they are enough to judge by."""

import numpy as np
from torch import Tensor

from dynlearn.calibration.budget import long_run_calls
from dynlearn.diagnostics.curvature import hessian_norms, summarise_norms
from dynlearn.diagnostics.ensemble import Ensemble
from dynlearn.diagnostics.failures import classify, find_outliers
from dynlearn.diagnostics.moments import lobe_bias, moments
from dynlearn.diagnostics.spectrum import compare_spectra
from dynlearn.diagnostics.statistics import mean
from dynlearn.diagnostics.wasserstein import compare_measures, noise_floor
from dynlearn.evaluation import checks, evidence, forecasts, fresh, rest
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.numerics.fields import Field

HESSIAN_STATES = 100_000
SHOWN = 64  # coordinates whose arrays are kept for the figures
forecast, power = forecasts.forecast, forecasts.power  # release 0.1 has them here


def on_attractor(context: Context, results: Results) -> None:
    """From validation states. Outliers are counted, and the means are given without them."""
    system = context.system
    kinds = {
        "recorded": system.recorded,
        "measured": context.measured,
        "forced": context.space.forced,
    }
    results.add("reference/", kinds | {"discrete": context.system.whole_times})
    if not system.recorded:
        _ask_and_wait(context, results)
    learned, reference = context.watched, context.reference
    evidence.weigh(context, results, learned, reference)
    if system.recorded:
        forecasts.short_forecasts(context, results, evidence.fastest_period(context, reference))
    while checks.needs_more_rollouts(results.metrics) and (
        grown := _grown(context, learned, reference)
    ):
        learned, reference = grown
        evidence.weigh(context, results, learned, reference)
    _describe(context, results, learned, reference)


def _ask_and_wait(context: Context, results: Results) -> None:
    """Fresh answers along the model's rollouts. If their motion dies down, the long run is what
    follows it, and is measured from there."""
    moving, k, members = context.watched, context.plan.k, context.settings.members
    fading = context.reference if context.measured else moving
    ours = true = None
    if rest.is_fading(fading, context.scale):
        ours = rest.brought_to_rest(context, context.learned_flow, moving)
        true = _reference_at_rest(context) if context.measured else None
    if true is None and (ours is None or context.measured):
        fresh.ask_along(context, results, moving)
        return
    still = context.learned_ensemble(
        context.tensor(moving.last) if ours is None else ours, k, "Learned, at rest"
    )
    fresh.ask_along(context, results, still.joined(moving))
    if true is not None:
        context.reference = context.reference_ensemble(true, k, "Reference, at rest")
        context.second_reference = context.reference
    elif not checks.matches_fresh_answers(results.metrics):
        return  # the model has a trap of its own
    results.add("lyapunov/", {"transient_chaos": rest.was_chaotic(fading, context.duration)})
    context.watched, context.learned = still, still.of_members(np.arange(members))


def _reference_at_rest(context: Context) -> Tensor | None:
    settings = context.run.settings
    members = context.settings.members
    spare = context.problem.calls_left - 2 * long_run_calls(
        context.problem, settings, members, context.plan.k
    )
    durations = spare / max(long_run_calls(context.problem, settings, members, 0), 1)
    return rest.brought_to_rest(context, context.true_flow, context.reference, max(durations, 0))


def _grown(
    context: Context, learned: Ensemble, reference: Ensemble
) -> tuple[Ensemble, Ensemble] | None:
    """With twice as many rollouts of the reference, which need λ₁ alone; None at the limit."""
    have = len(reference.finite)
    more = min(max(have, 8), context.settings.most_members - have)
    if (
        more < 1
        or long_run_calls(context.problem, context.run.settings, more, 1)
        > context.problem.calls_left / 2
    ):
        return None
    starts = context.attractor_states(more, first=have)
    reference = reference.joined(
        context.reference_ensemble(starts, 1, f"Reference, to {have + more}")
    )
    if (missing := have + more - len(learned.finite)) > 0:
        starts = context.attractor_states(missing, first=len(learned.finite))
        learned = learned.joined(context.learned_ensemble(starts, 1, f"Learned, to {have + more}"))
    return learned, reference


def _describe(context: Context, results: Results, everyone: Ensemble, all_true: Ensemble) -> None:
    """The paper's measures, on `evaluation.members` pairs of rollouts; and the figures' arrays."""
    learned, reference, second = context.learned, context.reference, context.second_reference
    limits, n = context.limits, min(SHOWN, context.space.compared)
    outliers = find_outliers(learned, context.typical, limits)
    _measures(context, results, "", learned, reference, second, ~outliers)
    outlying = find_outliers(everyone, context.typical, limits)
    if outlying.any():
        _compare(context, results, "with_outliers/", learned, reference, second)
        true = all_true.exponents if context.measured else everyone.exponents[:0]
        spectra = compare_spectra(everyone.exponents[everyone.finite], true)
        results.add("with_outliers/lyapunov/", spectra)
    shown = ~outliers if not outliers.all() else learned.finite
    if context.has_hessians:
        _hessian_norms(context, results, shown)
    if context.system.size <= SHOWN:
        keys = ("low", "high", "min_std", "max_std")
        results.add("limits/", {key: getattr(limits, key).tolist() for key in keys})
    results.add("marginals/", {"bounds": context.plan.bounds[:, :n]})
    for name, ensemble, members in (
        ("learned", learned, shown),
        ("reference", reference, reference.finite),
    ):
        results.add("marginals/", {name: mean(ensemble.histogram[members, :n])})
        results.add(f"{name}/", {"trace": ensemble.trace[0, :, :n]})
        results.add(f"{name}/", {"samples": ensemble.samples[0, :, :n], "times": ensemble.times[0]})
        if context.space.lattice and members.any():
            waves = np.fft.rfft(ensemble.settled(members)[::7].astype(float), norm="forward")
            results.add(f"{name}/", {"spatial_power": np.square(abs(waves)).mean(0)})
    if outlying.any():
        centre = context.typical.exponents[:, 0].mean() if context.typical.exponents.size else 0
        distance = np.nan_to_num(abs(everyone.exponents[:, 0] - centre), nan=np.inf)
        worst = int(np.where(outlying, distance, -1).argmax())
        results.add("outlier/", {"member": worst, "samples": everyone.samples[worst, :, :n]})


def off_attractor(context: Context, results: Results) -> None:
    """From cold starts, with every finite rollout in the means, as in the paper's first tables."""
    starts, k = context.cold_states(), context.plan.k
    reference = context.reference_ensemble(starts, k, "Reference, off attractor")
    second = context.reference_ensemble(context.cold_states(True), 0, "Noise floor, off attractor")
    learned = context.learned_ensemble(starts, k, "Learned, off attractor")
    _compare(context, results, "off_attractor/", learned, reference, second)


def _compare(
    context: Context,
    results: Results,
    prefix: str,
    learned: Ensemble,
    reference: Ensemble,
    second: Ensemble,
) -> None:
    """With every finite rollout in the means."""
    limits = context.limits
    outliers = find_outliers(learned, reference if context.measured else context.typical, limits)
    true = reference.exponents if context.measured else learned.exponents[:0]
    results.add(f"{prefix}failures/", classify(learned, limits))
    results.add(f"{prefix}lyapunov/", compare_spectra(learned.exponents[learned.finite], true))
    counts = {
        "outliers": int(outliers.sum()),
        "rollouts": len(outliers),
        "tolerance": limits.lambda1,
    }
    members = {"members": learned.exponents, "reference_members": true, "is_outlier": outliers}
    results.add(f"{prefix}lyapunov/", counts | members)
    _measures(context, results, prefix, learned, reference, second, learned.finite)


def _measures(
    context: Context,
    results: Results,
    prefix: str,
    learned: Ensemble,
    reference: Ensemble,
    second: Ensemble,
    kept: np.ndarray,
) -> None:
    system, bounds = context.system, context.plan.bounds
    results.add(f"{prefix}moments/", moments(learned, kept, system.lattice))
    if not context.measured and not system.recorded:
        return
    ours = vars(compare_measures(learned, reference, kept, bounds, context.scale))
    floor = vars(noise_floor(second, reference, bounds, context.scale))
    for key, value in floor.items():
        name, error, _ = key.partition("_se")
        ours[("floor" if name == "paired" else f"{name}_floor") + error] = value
    unsuited = () if system.lattice else "sites"
    results.add(f"{prefix}w1/", {key: x for key, x in ours.items() if not key.startswith(unsuited)})
    results.add(f"{prefix}moments/reference_", moments(reference, reference.finite, system.lattice))
    if system.lobe_coordinate is not None:
        results.add(f"{prefix}lobe/", lobe_bias(learned, reference, kept, system.lobe_coordinate))


def _hessian_norms(context: Context, results: Results, members: np.ndarray) -> None:
    (ours, true), probe, space = context.compared, context.probe, context.space

    def norms(field: Field, states: np.ndarray, most: int | None = None) -> np.ndarray:
        return hessian_norms(field, context.tensor(states[:, : space.read]), probe, most)

    # A step's Hessian takes many passes, and so does that of a model from elsewhere.
    costly = context.system.stepping.discrete or context.run.settings.judged is not None
    most = (
        context.settings.heldout // 8 + 1
        if costly
        else min(HESSIAN_STATES, 5 * context.settings.heldout)
    )
    found = norms(ours, context.learned.settled(members, space.read), most)
    results.add("hessian_norm/", summarise_norms(found))
    if context.measured:
        states = context.reference.settled(context.reference.finite, space.read)
        found = norms(true, states, context.settings.heldout // 8 + 1)
        results.add("hessian_norm/reference_", summarise_norms(found))
    trace = context.learned.trace[0]
    if not space.lattice and space.compared <= 8 and np.isfinite(trace).all():
        results.add("hessian_norm/", {"trace": norms(ours, trace, 1000 if costly else None)})

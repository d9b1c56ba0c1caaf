"""Long rollouts of the model, beside the reference's, until they are enough to judge by."""

import numpy as np
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.time_series.means import mean
from dynlearn.evaluation import checks, evidence, forecasts, heldout, rest, stability
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.curvature import hessian_norms, summarise_norms
from dynlearn.evaluation.statistics.ensemble import Ensemble
from dynlearn.evaluation.statistics.failures import classify, find_outliers
from dynlearn.evaluation.statistics.moments import lobe_bias, moments
from dynlearn.evaluation.statistics.spectrum import compare_spectra
from dynlearn.evaluation.statistics.wasserstein import compare_measures, noise_floor

Sides = tuple[Ensemble, Ensemble, Ensemble]  # the model's, the reference's, and its second
HESSIAN_STATES = 100_000
SHOWN = 64  # coordinates whose arrays are kept for the figures


def on_attractor(context: Context, results: Results) -> None:
    """Roll out from the attractor. Outliers are counted, and left out of the means."""
    system = context.system
    results.add(
        "reference/",
        recorded=system.recorded,
        measured=context.measured,
        forced=context.space.forced,
        discrete=system.whole_times,
    )
    if not system.recorded:
        _sample_and_settle(context, results)
    evidence.weigh(context, results, context.watched, context.all_reference)
    if system.recorded:
        period = evidence.fastest_period(context, context.reference)
        forecasts.short_forecasts(context, results, period)
    if not context.has_statistics and checks.all_pass(results.metrics):
        stability.try_long_run(context, results)
    while checks.needs_more_rollouts(results.metrics) and context.grow():
        evidence.weigh(context, results, context.watched, context.all_reference)
    _describe(context, results, context.watched, context.all_reference)


def _sample_and_settle(context: Context, results: Results) -> None:
    """Sample the reference along the model's rollouts. If those die down, measure them at rest."""
    moving, k, members = context.watched, context.plan.k, context.settings.members
    fading = context.reference if context.measured else moving
    ours = true = None
    if rest.is_fading(fading, context.scale):
        ours = rest.brought_to_rest(context, context.learned_flow, moving)
        true = _reference_at_rest(context) if context.measured else None
    if true is None and (ours is None or context.measured):
        heldout.sample_along(context, results, moving)
        return
    starts = context.tensor(moving.last) if ours is None else ours
    still = context.learned_ensemble(starts, k, "Learned, at rest")
    heldout.sample_along(context, results, still.joined(moving))
    if true is not None:
        context.reference = context.reference_ensemble(true, k, "Reference, at rest")
        context.second_reference = context.all_reference = context.reference
    elif not checks.matches_heldout_samples(results.metrics):
        return  # the model has a trap of its own
    results.add("lyapunov/", transient_chaos=rest.was_chaotic(fading, context.duration))
    context.watched, context.learned = still, still.of_members(np.arange(members))


def _reference_at_rest(context: Context) -> Tensor | None:
    members = context.settings.members
    spare = context.problem.calls_left - 2 * context.rollout_calls(members, context.plan.k)
    durations = spare / max(context.rollout_calls(members, 0), 1)
    return rest.brought_to_rest(context, context.true_flow, context.reference, max(durations, 0))


def _describe(context: Context, results: Results, everyone: Ensemble, all_true: Ensemble) -> None:
    """The arrays of the figures, and the exponents with the outliers in their means."""
    learned, reference = context.learned, context.reference
    limits, n = context.limits, min(SHOWN, context.space.compared)
    outlying = find_outliers(everyone, context.typical, limits)
    if outlying.any():
        _compare(context, results, "with_outliers/", (learned, reference, context.second_reference))
        true = all_true.exponents if context.measured else everyone.exponents[:0]
        spectra = compare_spectra(everyone.exponents[everyone.finite], true)
        results.add("with_outliers/lyapunov/", spectra)
        centre = context.typical.exponents[:, 0].mean() if context.typical.exponents.size else 0
        distance = np.nan_to_num(abs(everyone.exponents[:, 0] - centre), nan=np.inf)
        worst = int(np.where(outlying, distance, -1).argmax())
        results.add("outlier/", member=worst, samples=everyone.samples[worst, :, :n])
    if context.space.compared <= SHOWN:
        keys = ("low", "high", "min_std", "max_std")
        results.add("limits/", {key: getattr(limits, key).tolist() for key in keys})
    results.add("marginals/", bounds=context.plan.bounds[:, :n])
    sides = ("learned", learned, _shown(context)), ("reference", reference, reference.finite)
    for name, x, kept in sides:
        results.add("marginals/", {name: mean(x.histogram[kept, :n])})
        results.add(
            f"{name}/",
            trace=x.trace[0, :, :n],
            samples=x.samples[0, :, :n],
            times=x.times[0],
        )
        if context.space.lattice and kept.any():
            waves = np.fft.rfft(x.settled(kept)[::7].astype(float), norm="forward")
            results.add(f"{name}/", spatial_power=np.square(abs(waves)).mean(0))


def _ordinary(context: Context) -> np.ndarray:
    return ~find_outliers(context.learned, context.typical, context.limits)


def _shown(context: Context) -> np.ndarray:
    """The model's rollouts that are no outliers; if there are none, those that are finite."""
    return ordinary if (ordinary := _ordinary(context)).any() else context.learned.finite


def wasserstein(context: Context, results: Results) -> None:
    """Add the paper's moments and W¹ distances, of `evaluation.members` pairs of rollouts."""
    sides = context.learned, context.reference, context.second_reference
    _measures(context, results, "", sides, _ordinary(context))


def off_attractor(context: Context, results: Results) -> None:
    """Roll out from cold starts. Every finite rollout is in the means, as in the paper's tables."""
    starts, k = context.cold_states(), context.plan.k
    reference = context.reference_ensemble(starts, k, "Reference, off attractor")
    second = context.reference_ensemble(context.cold_states(True), 0, "Noise floor, off attractor")
    learned = context.learned_ensemble(starts, k, "Learned, off attractor")
    _compare(context, results, "off_attractor/", (learned, reference, second))


def _compare(context: Context, results: Results, prefix: str, sides: Sides) -> None:
    """With every finite rollout in the means."""
    learned, reference, _ = sides
    results.add(f"{prefix}failures/", classify(learned, context.limits))
    exponents = evidence.compare_exponents(context, learned, reference, with_outliers=True)
    results.add(f"{prefix}lyapunov/", exponents)
    _measures(context, results, prefix, sides, learned.finite)


def _measures(
    context: Context, results: Results, prefix: str, sides: Sides, kept: np.ndarray
) -> None:
    """Moments and W¹ distances, of the model's members that are `kept`."""
    system, bounds, (learned, reference, second) = context.system, context.plan.bounds, sides
    results.add(f"{prefix}moments/", moments(learned, kept, context.space.lattice))
    if not context.has_statistics:
        return
    ours = vars(compare_measures(learned, reference, kept, bounds, context.scale))
    floor = vars(noise_floor(second, reference, bounds, context.scale))
    for key, value in floor.items():
        name, error, _ = key.partition("_se")
        ours[("floor" if name == "paired" else f"{name}_floor") + error] = value
    unsuited = () if context.space.lattice else "sites"
    results.add(f"{prefix}w1/", {key: x for key, x in ours.items() if not key.startswith(unsuited)})
    results.add(
        f"{prefix}moments/reference_", moments(reference, reference.finite, context.space.lattice)
    )
    if system.lobe_coordinate is not None:
        results.add(f"{prefix}lobe/", lobe_bias(learned, reference, kept, system.lobe_coordinate))


def hessian_norm(context: Context, results: Results) -> None:
    """Add the norm of each side's Hessian along its own rollouts."""
    members = _shown(context)
    (ours, true), probe, space = context.compared, context.probe, context.space

    def norms(field: Field, states: np.ndarray, most: int | None = None) -> np.ndarray:
        return hessian_norms(field, context.tensor(states[:, : space.read]), probe, most)

    # A step's Hessian takes many passes, and so does that of a model from elsewhere.
    costly = context.system.stepping.discrete or context.run.settings.judged is not None
    few, many = context.settings.heldout // 8 + 1, min(HESSIAN_STATES, 5 * context.settings.heldout)
    found = norms(ours, context.learned.settled(members, space.read), few if costly else many)
    results.add("hessian_norm/", summarise_norms(found))
    if context.measured:
        states = context.reference.settled(context.reference.finite, space.read)
        results.add("hessian_norm/reference_", summarise_norms(norms(true, states, few)))
    trace = context.learned.trace[0]
    if not space.lattice and space.compared <= 8 and np.isfinite(trace).all():
        results.add("hessian_norm/", trace=norms(ours, trace, 1000 if costly else None))

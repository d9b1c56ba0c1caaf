"""What the verdict weighs of two ensembles: failures, exponents, distributions and pace."""

import numpy as np
from scipy.spatial.distance import cdist

from dynlearn.calibration.pilot import count_turns
from dynlearn.diagnostics import agreement
from dynlearn.diagnostics.ensemble import Ensemble, observed_ensemble
from dynlearn.diagnostics.failures import classify, find_outliers
from dynlearn.diagnostics.spectrum import compare_spectra
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.rest import at_rest
from dynlearn.evaluation.results import Results

MISSED = 0.01  # the chance of missing a failure that is as rare as the verdict states
DATA_BLOCKS = 10
LEAST_MULTIPLIER = 0.01  # exponents below that of such a step are not told apart


def fastest_period(context: Context, ensemble: Ensemble) -> float:
    """Of the coordinate that oscillates most often; NaN if nothing moves."""
    traces = [x[:, : context.space.compared] for x in ensemble.trace if np.isfinite(x).all()]
    if not traces or not (np.ptp(traces[0], axis=0) > 1e-3 * context.scale).any():
        return np.nan
    turns = count_turns(context.space.centred(traces[0].astype(float))).max()
    return len(traces[0]) * context.dt / max(turns, 0.5)


def _without_excused(context: Context, ensemble: Ensemble) -> Ensemble:
    excused = context.system.excused(ensemble.last) & ensemble.finite
    return ensemble.of_members(~excused) if excused.any() and not excused.all() else ensemble


def _own_failures(context: Context, reference: Ensemble) -> dict[str, int]:
    """Of the true system, in rollouts that the limits which judge them have not seen."""
    first = _without_excused(context, context.reference)
    trials = [(context.second_reference, context.limits_from([first]))]
    if (further := np.arange(len(context.reference.finite), len(reference.finite))).size:
        trials.append((reference.of_members(further), context.limits))
    kinds = np.concatenate(
        [classify(_without_excused(context, x), limits).kinds for x, limits in trials]
    )
    return {"reference": int((kinds >= 0).sum()), "reference_rollouts": len(kinds)}


def weigh(context: Context, results: Results, learned: Ensemble, reference: Ensemble) -> None:
    """Members that the system itself excuses are left out on both sides."""
    everyone, limits, all_true = len(learned.finite), context.limits, reference
    learned = _without_excused(context, learned)
    reference = _without_excused(context, reference) if context.measured else reference
    outliers = find_outliers(learned, reference if context.measured else context.typical, limits)
    true = reference.exponents if context.measured else learned.exponents[:0]
    own = reference if context.measured else learned
    results.add("failures/", classify(learned, limits))
    results.add(
        "failures/",
        {"rarest": 1 - MISSED ** (1 / len(outliers)), "excused": everyone - len(outliers)},
    )
    results.add("failures/", {"not_finite": int((~learned.finite).sum())})
    results.add("lyapunov/", compare_spectra(learned.exponents[~outliers], true))
    whole = [int(np.isfinite(x).all(1).sum()) for x in (learned.exponents[~outliers], true)]
    steps = context.system.stepping.discrete or context.model.stepping.discrete
    results.add(
        "lyapunov/",
        {
            "outliers": int(outliers.sum()),
            "rollouts": len(outliers),
            "reference_rollouts": len(true),
            "whole_spectra": min(whole) if context.measured else whole[0],
            "tolerance": limits.lambda1,
            "duration": context.duration,
            "period": fastest_period(context, own),
            "least": np.log(LEAST_MULTIPLIER) / context.dt if steps else -1e300,
            "resting": float(at_rest(own, context.scale).mean()),
            "members": learned.exponents,
            "reference_members": true,
            "is_outlier": outliers,
        },
    )
    if context.measured:
        results.add("failures/", _own_failures(context, all_true))
    sound = classify(learned, limits).kinds != 0
    if sound.any() and (context.measured or context.system.recorded):
        _agreement(context, results, learned.of_members(sound), reference)


def _recorded_runs(context: Context, stride: int) -> tuple[list[np.ndarray], np.ndarray]:
    """All the data in blocks, thinned as the rollouts are, and each block's histograms."""
    sets = (context.run.training, context.run.validation)
    pieces = [x.numpy() for states in sets for x in states.states.split(states.lengths)]
    length = sum(map(len, pieces)) / DATA_BLOCKS
    longest = max(map(len, pieces))
    kept = [x for x in pieces if len(x) >= min(length, longest) / 3]
    blocks = [y for x in kept for y in np.array_split(x, max(round(len(x) / length), 1))]
    histograms = [
        observed_ensemble(x, context.plan.bounds, context.dt).histogram[0] for x in blocks
    ]
    return [x[::stride] for x in blocks], np.array(histograms)


def _agreement(context: Context, results: Results, learned: Ensemble, reference: Ensemble) -> None:
    space, scale, bounds = context.space, context.scale, context.plan.bounds
    if context.measured and at_rest(reference, scale).all():
        ends = cdist(learned.mean / scale, reference.mean / scale, "chebyshev")
        results.add("agreement/", {"coordinates": ends.min(1).max(), "coordinates_noise": 0.0})
        return
    after = learned.times[0] > 0
    interval = float(learned.times[0, 1] - learned.times[0, 0])
    if context.system.recorded:
        true, histograms = _recorded_runs(context, round(interval / context.dt))
    else:
        true, histograms = list(reference.samples[:, after]), reference.histogram
    widths = (bounds[1] - bounds[0]) / agreement.BINS / scale
    ours, true = (
        [agreement.features(x, space, scale) for x in side]
        for side in (learned.samples[:, after], true)
    )
    each = agreement.coordinate_gap(learned.histogram, histograms, widths)
    joint = agreement.joint_gap(ours, true)
    period = fastest_period(context, reference)
    lag = max(round(period / 8 / interval), 1) if np.isfinite(period) else 1
    noise = float(np.square(context.run.noise / scale).sum())
    pace, pace_error = agreement.pace_ratio(ours, true, lag, noise)
    results.add(
        "agreement/",
        {
            "coordinates": each.distance,
            "coordinates_noise": each.noise,
            "worst_coordinate": each.where,
            "joint": joint.distance,
            "joint_noise": joint.noise,
            "pace": pace,
            "pace_se": pace_error,
        },
    )

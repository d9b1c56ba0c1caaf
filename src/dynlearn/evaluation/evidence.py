"""The statistics of two ensembles that the verdict checks: failures, exponents and agreement."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from dynlearn.calibration.pilot import count_turns
from dynlearn.diagnostics import agreement
from dynlearn.diagnostics.ensemble import Ensemble, observed_ensemble
from dynlearn.diagnostics.failures import KINDS, classify, find_outliers
from dynlearn.diagnostics.spectrum import compare_spectra
from dynlearn.evaluation.context import NUDGE, Context
from dynlearn.evaluation.rest import at_rest
from dynlearn.evaluation.results import Results

MISSED = 0.01  # the chance of missing a failure that is as rare as the verdict states
DATA_BLOCKS = 10
MOST_TRAPS = 8  # failed rollouts that the true system is tried at; more are no rare event
LEAST_ESCAPE = 3  # the logarithm of a growth over a rollout that a zero exponent does not reach
LEAST_MULTIPLIER = 0.01  # what one step shrinks more than this is gone, whatever its exponent


def fastest_period(context: Context, ensemble: Ensemble) -> float:
    """Return the period of the coordinate that oscillates most often, or NaN if nothing moves."""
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


def _shared_traps(context: Context, learned: Ensemble, kinds: np.ndarray) -> int:
    """How many failed rollouts ended where the true system, when put there, stays too.

    A true system may have a second attractor that its own few rollouts happened not to find.
    """
    trapped = learned.of_members(kinds > KINDS.index("diverged"))
    count = len(trapped.finite)
    if not 0 < count <= MOST_TRAPS or context.rollout_calls(count, 1) > context.problem.calls_left:
        return 0
    ends = context.tensor(trapped.last).to(context.starts)
    starts = context.space.towards(ends, context.attractor_states(count), NUDGE)
    true = context.reference_ensemble(
        starts, 1, "Reference, where rollouts failed", may_diverge=True
    )
    # Beside an unstable state of its own it may linger, but its λ₁ then shows that it will leave.
    stable = true.finite & (true.exponents[:, 0] * context.duration < LEAST_ESCAPE)
    return int((stable & (classify(true, context.limits).kinds >= 0)).sum())


def compare_exponents(
    context: Context, learned: Ensemble, reference: Ensemble, with_outliers: bool
) -> dict[str, Any]:
    """Return the `lyapunov/` metrics and arrays of two ensembles.

    Args:
        context: Has the limits, and says whether the reference has exponents.
        learned: The model's rollouts.
        reference: The reference's.
        with_outliers: Whether every finite rollout counts in the means.
    """
    usual = reference if context.measured else context.typical
    outliers = find_outliers(learned, usual, context.limits)
    true = reference.exponents if context.measured else learned.exponents[:0]
    kept = learned.finite if with_outliers else ~outliers
    return vars(compare_spectra(learned.exponents[kept], true)) | {
        "outliers": int(outliers.sum()),
        "rollouts": len(outliers),
        "tolerance": context.limits.lambda1,
        "members": learned.exponents,
        "reference_members": true,
        "is_outlier": outliers,
    }


def weigh(context: Context, results: Results, learned: Ensemble, reference: Ensemble) -> None:
    """Add the metrics that the verdict checks, of the `learned` and the `reference` rollouts.

    Members that the system itself excuses are left out on both sides.
    """
    if context.measured:
        results.add("failures/", _own_failures(context, reference))
        reference = _without_excused(context, reference)
    everyone, learned = len(learned.finite), _without_excused(context, learned)
    failures, count = classify(learned, context.limits), len(learned.finite)
    shared = {"shared": _shared_traps(context, learned, failures.kinds)} if context.measured else {}
    results.add(
        "failures/",
        vars(failures) | shared,
        rarest=1 - MISSED ** (1 / count),
        excused=everyone - count,
        not_finite=(~learned.finite).sum(),
    )
    found = compare_exponents(context, learned, reference, with_outliers=False)
    ours, true = learned.exponents[~found["is_outlier"]], found["reference_members"]
    whole = [np.isfinite(x).all(1).sum() for x in (ours, true)]
    own = reference if context.measured else learned
    results.add(
        "lyapunov/",
        found,
        reference_rollouts=len(true),
        whole_spectra=min(whole) if context.measured else whole[0],
        duration=context.duration,
        period=fastest_period(context, own),
        resting=at_rest(own, context.scale).mean(),
    )
    if context.discrete:
        results.add("lyapunov/", least=np.log(LEAST_MULTIPLIER) / context.dt)
    bounded = failures.kinds != KINDS.index("diverged")
    if bounded.any() and context.has_statistics:
        _agreement(context, results, learned.of_members(bounded), reference)


def _recorded_runs(context: Context, stride: int) -> tuple[list[np.ndarray], np.ndarray]:
    """All the data in blocks, thinned as the rollouts are, and each block's histograms."""
    sets = (context.run.training, context.run.validation)
    pieces = [x.numpy() for states in sets for x in states.states.split(states.lengths)]
    length = sum(map(len, pieces)) / DATA_BLOCKS
    longest = max(map(len, pieces))
    kept = [x for x in pieces if len(x) >= min(length, longest) / 3]
    blocks = [y for x in kept for y in np.array_split(x, max(round(len(x) / length), 1))]
    ensembles = (observed_ensemble(x, context.plan.bounds, context.dt) for x in blocks)
    return [x[::stride] for x in blocks], np.concatenate([x.histogram for x in ensembles])


def _agreement(context: Context, results: Results, learned: Ensemble, reference: Ensemble) -> None:
    space, scale, bounds = context.space, context.scale, context.plan.bounds
    if context.measured and at_rest(reference, scale).all():
        ends = cdist(learned.mean / scale, reference.mean / scale, "chebyshev")
        results.add("agreement/", coordinates=ends.min(1).max(), coordinates_noise=0.0)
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
    for name, gap in (("coordinates", each), ("joint", joint)):
        results.add("agreement/", {name: gap.distance, f"{name}_noise": gap.noise})
    results.add("agreement/", worst_coordinate=each.where, pace=pace, pace_se=pace_error)

"""Runs the diagnostics on a model, for training's callback, `evaluate` and `judge` alike.

A diagnostic here is a function `(context, results)`. It takes the model, the reference and the
shared ensembles from the `Context`, and adds its metrics and arrays to the `Results`.
"""

import numpy as np
import torch

from dynlearn.diagnostics.climate import BLOCKS, Gap
from dynlearn.diagnostics.workers import Workers
from dynlearn.errors import BudgetSpent, notice
from dynlearn.evaluation import driven, forecasts, local, measured, robustness, rollouts
from dynlearn.evaluation.baseline import add_baseline_verdict
from dynlearn.evaluation.closure import evaluate_closure
from dynlearn.evaluation.closure_trial import Trial
from dynlearn.evaluation.closure_verdict import limit_of
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.family import judge_family
from dynlearn.evaluation.fields import evaluate_fields
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.verdict import reach_verdict
from dynlearn.measurements.shooting import MultipleShooting
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.run import Run

# What each name in `evaluation.diagnostics` runs, and what it needs of the reference. The verdict's
# comes first, so that no other can spend its calls.
DIAGNOSTICS = {
    "rollouts": (rollouts.on_attractor, "nothing"),
    "heldout": (local.heldout, "paths"),
    "derivatives": (local.derivatives, "many calls"),
    "forecast": (forecasts.forecast, "paths"),
    "off_attractor": (rollouts.off_attractor, "many calls"),
    "cross_loss": (local.cross_loss, "many calls"),
    "small_dt": (local.small_dt, "a field"),
    "cross_spectrum": (robustness.cross_spectrum, "many calls"),
    "curvature_length": (robustness.curvature_length, "a field"),
    "power": (forecasts.power, "paths"),
    "capture": (robustness.directional_capture, "many calls"),
    "random_capture": (robustness.random_capture, "nothing"),
}


def _offers(context: Context) -> set[str]:
    if not context.measured:
        return {"nothing", "paths"} if context.system.recorded else {"nothing"}
    return {"nothing", "paths", "many calls", *(() if context.discrete else ("a field",))}


def _measure(context: Context, fit: MultipleShooting | None = None) -> Results:
    run, names = context.run, list(context.space.names)
    results = Results(names=names, lattice=context.space.lattice)
    if context.system.recorded:
        measured.add_record(run, results)
        if context.space.parameters or run.settings.noise_drives_data:
            return _measure_driven(context, results, fit)
    if run.settings.shoots:
        fit = fit or measured.refitted(context)
        measured.start_from_fitted_states(context, fit)
    for name, (measure, needs) in DIAGNOSTICS.items():
        if name in run.settings.evaluation.diagnostics and needs in _offers(context):
            try:
                measure(context, results)
            except BudgetSpent:
                notice(f"system.max_calls leaves no calls for the {name} diagnostic.")
    if fit is not None:
        measured.add_fit(context, results, fit)
    results.verdict = reach_verdict(results.metrics, run.config, names)
    return results


def _measure_driven(context: Context, results: Results, fit: MultipleShooting | None) -> Results:
    driven.measure(context, results)
    if context.model.noise is None:
        measured.add_fit(context, results, fit or measured.refitted(context))
    results.verdict = driven.driven_verdict(results.metrics, context.run.config)
    return results


def evaluate(
    run: Run, model: Surrogate, workers: Workers, fit: MultipleShooting | None = None
) -> Results:
    """Run the diagnostics that the settings list, and reach a verdict.

    Args:
        run: The problem, its settings and its samples.
        model: What is evaluated.
        workers: Share the rollouts, and show the progress.
        fit: The multiple-shooting fit that has just given this model, if there was one.
    """
    if run.system.along_path:
        judge = evaluate_closure if run.system.space.grid is None else evaluate_fields
        results = judge(run, run.whole(model), workers)
        add_baseline_verdict(run, run.whole(model), results)
        return results
    context = Context(run, model, workers)
    # A diverged rollout is counted and reported, so NumPy need not warn about its NaNs.
    with torch.no_grad(), np.errstate(all="ignore"):
        varied = context.space.parameters and not run.system.recorded
        results = judge_family(context, _measure) if varied else _measure(context, fit)
    results.add("simulator/", run.system.cost())
    return results


def long_run_excess(run: Run, model: Surrogate) -> float:
    """The worst statistic of the model's long run against the path, as a share of its limit."""
    trial = Trial(run, model)
    paths, failed = trial.long_run(len(trial.path) // BLOCKS)
    if failed.any():
        return 1e6 * failed.mean()
    gaps = vars(trial.climate(trial.path[None], paths)).items()
    return max(x.value / limit_of(key, x.floor, x.chance) for key, x in gaps if isinstance(x, Gap))

"""The one evaluator. A flow, a closure, a grid and a record differ in which diagnostics apply."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import BudgetSpent, notice
from dynlearn.evaluation import fields, forecasts, local, measured, robustness, rollouts, steps
from dynlearn.evaluation.baseline import beside_baseline
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.deadline import Deadline, OutOfTime
from dynlearn.evaluation.family import contexts_of, worst_of
from dynlearn.evaluation.inputs import under_inputs
from dynlearn.evaluation.long_run import baseline_long_run, long_run, registered_statistics
from dynlearn.evaluation.modes import reduction
from dynlearn.evaluation.pace import within_time
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.shared_errors import along_shared_steps
from dynlearn.evaluation.statistical_checks import SCATTERED
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.evaluation.verdict import reach_verdict
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.sampling.pipeline.run import Run


class Diagnostic(NamedTuple):
    """Takes what it needs from a `Context`, and adds its metrics and arrays to the `Results`."""

    measure: Callable[[Context, Results], None]
    needs: str  # the `traits` of the runs to which it applies
    listed_as: str | None = None  # in `evaluation.diagnostics`, if not under its own name
    decides: bool = False  # the verdict checks what it finds


def _evidence(measure: Callable[[Context, Results], None], needs: str) -> Diagnostic:
    return Diagnostic(measure, needs, "rollouts", decides=True)


# The verdict's come first, so that no other can spend its calls or its time.
DIAGNOSTICS = {
    "record": Diagnostic(measured.add_record, "record", "always"),
    "states": Diagnostic(measured.fit_states, "shot exact", "always"),
    "noise": Diagnostic(steps.noise, "statistical", "always"),
    "rollouts": _evidence(rollouts.on_attractor, "exact"),
    "statistics": _evidence(registered_statistics, "exact own_rollouts"),
    "steps": _evidence(steps.steps, "statistical autonomous"),
    "inputs": _evidence(under_inputs, "inputs"),
    "long_run": _evidence(long_run, "rows"),
    "modes": _evidence(reduction, "reduced"),
    "twins": _evidence(fields.twins, "grid"),
    "exponents": Diagnostic(steps.exponents, "path coordinates", "rollouts"),
    "skill": Diagnostic(fields.forecasts, "grid", "rollouts"),
    "baseline_long_run": Diagnostic(baseline_long_run, "baseline", "rollouts"),
    "baseline": Diagnostic(beside_baseline, "baseline", "rollouts"),
    "wasserstein": Diagnostic(rollouts.wasserstein, "exact w1", "rollouts"),
    "hessian_norm": Diagnostic(rollouts.hessian_norm, "exact hessians", "rollouts"),
    "heldout": Diagnostic(local.heldout, "exact true_paths"),
    "shared_steps": Diagnostic(along_shared_steps, "statistical autonomous", "heldout"),
    "derivatives": Diagnostic(local.derivatives, "many_calls"),
    "forecast": Diagnostic(forecasts.forecast, "exact true_paths"),
    "off_attractor": Diagnostic(rollouts.off_attractor, "many_calls"),
    "cross_loss": Diagnostic(local.cross_loss, "many_calls"),
    "small_dt": Diagnostic(local.small_dt, "many_calls field"),
    "cross_spectrum": Diagnostic(robustness.cross_spectrum, "many_calls"),
    "curvature_length": Diagnostic(robustness.curvature_length, "many_calls field"),
    "power": Diagnostic(forecasts.power, "exact true_paths"),
    "capture": Diagnostic(robustness.directional_capture, "many_calls"),
    "random_capture": Diagnostic(robustness.random_capture, "exact"),
    "fit": Diagnostic(measured.add_fit, "shot", "always"),
}


def traits(context: Context) -> set[str]:
    """What the model and the reference of a `context` offer to a diagnostic."""
    settings = context.run.settings
    by_rows = not context.exact or settings.system.reference is not None
    found = {
        "exact" if context.exact else "statistical": True,
        "rows" if by_rows else "own_rollouts": True,
        "inputs" if context.has_inputs else "autonomous": True,
        "grid" if context.space.grid else "coordinates": True,
        "reduced": context.system.modes is not None,
        "record": context.system.recorded and not context.system.along_path,
        "shot": settings.shoots and not settings.noise_drives_data,
        "path": context.system.along_path,
        "baseline": "baseline" in context.sides,
        "many_calls": context.measured,
        "true_paths": context.has_statistics,
        "field": not context.discrete,
        "hessians": context.has_hessians and settings.callbacks.hessian_norm is not None,
        "w1": settings.callbacks.wasserstein is not None,
    }
    return {name for name, offered in found.items() if offered}


class Evaluator:
    """Runs each diagnostic of one model at most once, on rollouts that they all share.

    Args:
        run: The problem, its settings and its samples.
        model: What is evaluated.
        workers: Share the rollouts, and show the progress.
        fit: The multiple-shooting fit that has just given this model, if there was one.
    """

    def __init__(
        self, run: Run, model: Surrogate, workers: Workers, fit: MultipleShooting | None = None
    ) -> None:
        limit = run.settings.evaluation.max_time
        self.deadline = Deadline(time.monotonic() + (limit or math.inf))
        self.waiting = list(DIAGNOSTICS)
        if run.system.along_path:
            whole = run.whole(model)
            model = whole.unfolded(torch.zeros(1, whole.dim))[0]  # type: ignore[assignment]
        # Ranks that stopped at different moments, or each paid for a path, could share nothing.
        if limit or run.system.along_path:
            self.waiting, workers = [] if workers.rank else self.waiting, workers.alone()
        workers = replace(workers, progress=self.deadline.bounding(workers.progress))
        self.whole = Context(run, model, workers, deadline=self.deadline)
        if limit and self.waiting and run.settings.evaluation.diagnostics:
            self.whole = within_time(self.whole)
        varied = run.system.space.parameters and not run.system.recorded
        self.contexts = contexts_of(self.whole) if varied else [self.whole]
        space = self.whole.space
        names = space.grid.names if space.grid else list(space.names)
        if space.grid and (labels := run.system.labels) and len(labels.variables) == len(names):
            names = [labels.title(x) for x in labels.variables]
        names = names[-self.whole.columns :] if run.system.along_path else names
        self.found = [Results(names, space.lattice and not space.angles) for _ in self.contexts]
        self.whole.fit = fit

    def _attempt(self, name: str, context: Context, results: Results) -> None:
        try:
            self.deadline.check()
            # A diverged rollout is counted and reported, so NumPy need not warn about its NaNs.
            with torch.no_grad(), np.errstate(all="ignore"):
                DIAGNOSTICS[name].measure(context, results)
        except BudgetSpent:
            notice(f"system.max_calls leaves no calls for the {name} diagnostic.")
        except OutOfTime:
            unfinished = [*results.metrics.get("evaluation/unfinished", ()), name]
            incomplete = any(DIAGNOSTICS[x].decides for x in unfinished)
            results.add("evaluation/", unfinished=unfinished, incomplete=incomplete)

    def measure(self, last: str) -> None:
        """Run the diagnostics that are listed and apply, in order, up to the one named `last`."""
        listed = {*self.whole.settings.diagnostics, "always"}
        while last in self.waiting:
            name = self.waiting.pop(0)
            diagnostic = DIAGNOSTICS[name]
            applies = set(diagnostic.needs.split()) <= traits(self.whole)
            if applies and (diagnostic.listed_as or name) in listed:
                for context, results in zip(self.contexts, self.found, strict=True):
                    self._attempt(name, context, results)

    def finish(self) -> Results:
        """Run the diagnostics that are left, and reach the verdict."""
        self.measure(list(DIAGNOSTICS)[-1])
        whole, run = self.whole, self.whole.run
        for results in self.found:
            if self.deadline.cut_short or "evaluation/unfinished" in results.metrics:
                results.add("evaluation/", cut_short=True)
            results.verdict = reach_verdict(results.metrics, run.config, results.names)
        results = self.found[0]
        if len(self.found) > 1:
            results = worst_of(whole, self.contexts, self.found)
        results.add("simulator/", run.system.cost())
        if (baseline := run.problem.system.baseline) is not None:
            results.add("baseline/", calls=baseline.cost()["calls"])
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
    return Evaluator(run, model, workers, fit).finish()


def long_run_excess(run: Run, model: Surrogate) -> float:
    """The worst statistic of a `model` against the rows of its `run`, as a share of its limit.

    It costs no calls, so training may choose by it. With varied parameters it is at their middle.
    """
    varied = run.system.space.parameters and not run.system.recorded
    values = run.system.space.trial_values().mean(0) if varied else None
    context, results = Context(run, model, Workers(), values=values), Results([], False)
    context.truth = learned_from(context)
    with torch.no_grad(), np.errstate(all="ignore"):
        long_run(context, results)
    found = results.metrics
    if found["failures/total"]:
        return 1e6 * found["failures/total"] / found["lyapunov/rollouts"]
    own = [x.removesuffix("_limit") for x in found if x.startswith("closure/") and "_limit" in x]
    limits = {key: found[f"{key}_limit"] or math.inf for key in own}
    if run.system.reduces:  # a false attractor makes its rollouts scatter, which is no excuse
        limits = {
            k: min(x, SCATTERED * (found[f"{k}_reference_chance"] or x)) for k, x in limits.items()
        }
    return max((found[key] or 0) / limit for key, limit in limits.items())

"""The callbacks that evaluate a model."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, Trainer

from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import local
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.evaluator import evaluate
from dynlearn.evaluation.results import Results
from dynlearn.losses.method import TERMS
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import write_model
from dynlearn.serving.speed import measure_speed
from dynlearn.systems.observed import Observed
from dynlearn.training.module import NeuralODE
from dynlearn.training.stages import complete

# Calls of the simulator that are spent on timing it, after a long run of it and otherwise.
MANY_TIMING_CALLS, FEW_TIMING_CALLS = 3000, 20


class Evaluation(Callback):
    """At the end of training: keeps the chosen weights, stores them, and runs the diagnostics.

    Those include the Lyapunov spectrum, W¹ and the Hessian's norm. `results` then holds them.

    Args:
        folder: Where the model is stored, or None.
        workers: Share out the diagnostics' rollouts.
        before: Is called first, to close the progress bar.
    """

    def __init__(
        self, folder: RunFolder | None, workers: Workers, before: Callable[[], object]
    ) -> None:
        self.folder, self.workers, self.before = folder, workers, before
        self.results: Results | None = None

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.before()
        run, state, system = module.run, module.state, module.run.system
        training = Results(list(system.space.names), system.space.lattice, metrics={})
        if system.simulator is not None:
            training.add("simulator/", {"training_calls": system.cost()["calls"]})
        if state.best_weights is not None:
            wanted = "heldout" in run.settings.evaluation.diagnostics
            if wanted and run.sampler.samples is None and system.simulator is None:
                with torch.no_grad():
                    local.heldout(
                        Context(run, module.model, self.workers), training, "heldout/last_"
                    )
            module.model.learned.load_tensors(state.best_weights)
        module.model.eval()
        complete(run, module.model, self.workers.progress)
        if self.folder is not None:
            write_model(self.folder, module.model.tensors())
        training.add("time/", {"train": state.seconds})
        if run.sampler.samples is not None:
            terms = [
                x for branch in TERMS.values() for x in branch if module.objective.method.weight(x)
            ]
            training.add("training/", {"terms": terms, "steps": state.step})
        if state.perturbed:
            training.add("perturbations/", {"drawn": state.perturbed, "dropped": state.dropped})
        self.results = evaluate(run, module.model, self.workers, module.shooting)
        self.results.metrics |= training.metrics
        self.results.add("history/", state.curves())
        if system.simulator is not None and run.settings.evaluation.diagnostics:
            _add_speed(self.results, module)


def _add_speed(results: Results, module: NeuralODE) -> None:
    """Time the model against the simulator, and say when its training will have paid off."""
    system, metrics = module.run.system, results.metrics
    assert system.simulator is not None
    call_count, workers = system.simulator.call_count, module.settings.system.workers
    lavish = metrics.get("reference/measured") and not call_count.reused
    # Calls that were kept away from this process, in case they crash or hang, stay away.
    allowed = (
        0
        if system.simulator.called_elsewhere
        else MANY_TIMING_CALLS
        if lavish
        else FEW_TIMING_CALLS
    )
    states, start = module.run.validation.states, None
    if isinstance(system, Observed):
        if not system.full.is_map:  # the model says nothing of the pace of a solver of all of it
            return
        start, system = system.start[0], system.full
    speed = measure_speed(module.run.whole(module.model), system, states, allowed, start)
    saved = speed.pop("seconds_saved_per_time_unit") or 0
    waited = (call_count.seconds_a_call or 0) * metrics["simulator/training_calls"] / workers
    speed["repaid_after"] = (module.state.seconds + waited) / saved if saved > 0 else None
    results.add("speed/", speed)
    results.add("simulator/", system.cost())

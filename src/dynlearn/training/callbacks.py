"""What happens around the steps: the progress bar, checkpoints and the final evaluation."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, Trainer

from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import evaluate, local
from dynlearn.evaluation.closure_noise import close
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.driven import fit_noise
from dynlearn.evaluation.results import Results
from dynlearn.losses.method import TERMS
from dynlearn.progress import Tick
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import write_checkpoint, write_model
from dynlearn.samplers.grid_path import GridPath
from dynlearn.serving.speed import measure_speed
from dynlearn.systems.observed import Observed
from dynlearn.training.module import NeuralODE
from dynlearn.training.signals import StopRequest, install

# Calls of the simulator that are spent on timing it, after a long run of it and otherwise.
MANY_TIMING_CALLS, FEW_TIMING_CALLS = 3000, 20


class Bar(Callback):
    """Advances a progress bar to the share of the steps, or of the time, that is spent.

    Args:
        open_bar: Shows a bar of this many ticks, and returns what advances it.
    """

    def __init__(self, open_bar: Callable[[int], Tick]) -> None:
        self.open_bar = open_bar

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.shown = module.state.step
        self.tick = self.open_bar(module.settings.trainer.max_steps - self.shown)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        self._show(round(module.settings.trainer.max_steps * module.state.step / module.horizon))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self._show(module.settings.trainer.max_steps)

    def _show(self, ticks: int) -> None:
        self.tick(ticks - self.shown)
        self.shown = ticks


class Resumable(Callback):
    """Writes the run's checkpoint: at the start, every few seconds, on a signal and at the end.

    It does so before a step, since the validation of the step before must be in the checkpoint.

    Args:
        folder: The run folder, or None to write nothing.
        stop: Is made to wait for the checkpoint, when a signal comes during a step.
        handlers: The signal handlers from before Lightning installed its own.
    """

    def __init__(
        self, folder: RunFolder | None, stop: StopRequest, handlers: dict[int, Any]
    ) -> None:
        self.folder, self.stop, self.handlers = folder, stop, handlers
        self.saved_at = -math.inf

    def _save(self, module: Any) -> None:
        if self.folder is not None and all(x.isfinite().all() for x in module.parameters()):
            write_checkpoint(self.folder, module.snapshot())
        self.saved_at = time.monotonic()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        install(self.handlers)  # Lightning's own handler would end a terminated run with status 0
        self.stop.deferred = True

    def on_train_batch_start(self, trainer: Trainer, module: Any, *args: Any) -> None:
        stopping = self.stop.signal_number is not None
        waited = time.monotonic() - self.saved_at
        if stopping or waited >= module.settings.trainer.checkpoint_seconds:
            self._save(module)
        if stopping:
            self.stop.check()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        module.state.stalled |= not module.finished  # a callback's stop holds for a resumed run too
        self._save(module)
        self.stop.deferred = False
        self.stop.check()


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
        if isinstance(run.sampler, GridPath):
            module.model.learned.keep_variances(run.sampler.pairs())
        elif system.partial:
            close(run, whole := run.whole(module.model), self.workers.progress)
            module.model.noise = whole.noise
        elif run.settings.noise_drives_data:
            fit_noise(run, module.model)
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

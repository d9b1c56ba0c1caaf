"""What happens around the steps: validation, progress, checkpoints and the final evaluation."""

import copy
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, Trainer

from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import evaluate, local
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.losses import Batch
from dynlearn.losses.method import TERMS
from dynlearn.progress import Tick
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import write_checkpoint, write_model
from dynlearn.serving.speed import measure_speed
from dynlearn.training.module import NeuralODE
from dynlearn.training.signals import StopRequest, install


class Monitor(Callback):
    """Validates and logs at fixed step numbers, so that a resumed run keeps the same weights."""

    def __init__(self, validation_batch: Callable[[], Batch], open_bar: Callable[[], Tick]) -> None:
        self.make_batch, self.open_bar = validation_batch, open_bar
        self.batch: Batch | None = None
        self.last_moment: float | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.tick = self.open_bar()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        state, settings = module.state, module.settings.trainer
        if state.step % settings.validate_every == 0 or state.step == settings.max_steps:
            self._validate(trainer, module)
            module.review()
        if state.stalled:
            trainer.should_stop = True
            self.tick(settings.max_steps - state.step)
        # The clock starts after the first step, which may have to compile the kernels.
        now = time.perf_counter()
        state.seconds += now - (self.last_moment or now)
        self.last_moment = now
        self.tick(1)

    @torch.no_grad()
    def _validate(self, trainer: Trainer, module: NeuralODE) -> None:
        self.batch = self.batch or self.make_batch()
        state = module.state
        losses = {"train": module.last_terms, "validation": module.validation_losses(self.batch)}
        row = {
            f"{side}/{name}": float(x)
            for side, terms in losses.items()
            for name, x in terms.items()
        }
        state.history.append({"step": state.step, **row})
        # Shooting's weights belong with its states, so it keeps its last.
        keeps_best = module.settings.trainer.keep == "best" and module.shooting is None
        if keeps_best and row["validation/total"] < state.best_loss:
            state.best_loss = row["validation/total"]
            state.best_weights = copy.deepcopy(module.model.learned.tensors())
        if trainer.logger is not None:
            trainer.logger.log_metrics(row, state.step)


class Checkpoints(Callback):
    """Saves at the start, at the end, every few seconds, and when a signal asks for a stop."""

    def __init__(
        self, folder: RunFolder | None, stop: StopRequest, handlers: dict[int, Any]
    ) -> None:
        self.folder, self.stop, self.handlers = folder, stop, handlers
        self.saved_at = 0.0

    def _save(self, module: Any) -> None:
        if self.folder is not None and all(x.isfinite().all() for x in module.parameters()):
            write_checkpoint(self.folder, module.snapshot())
        self.saved_at = time.monotonic()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        install(self.handlers)  # Lightning's own handler would end a terminated run with status 0
        self._save(module)
        self.stop.deferred = True

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        settings = module.settings.trainer
        finished = module.finished
        self.stop.deferred = not finished
        due = time.monotonic() - self.saved_at >= settings.checkpoint_seconds
        if due or finished or self.stop.signal_number is not None:
            self._save(module)
        self.stop.check()


class Evaluation(Callback):
    """At the end of training: keeps the chosen weights, stores them, and runs the diagnostics."""

    def __init__(
        self, folder: RunFolder | None, workers: Workers, before: Callable[[], object]
    ) -> None:
        self.folder, self.workers, self.before = folder, workers, before
        self.results: Results | None = None

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.before()
        run, state, system = module.run, module.state, module.run.system
        training = Results(system.names, system.lattice, metrics={})
        if system.simulator is not None:
            training.add("simulator/", {"training_calls": system.cost()["calls"]})
        if state.best_weights is not None:
            wanted = "heldout" in run.settings.evaluation.diagnostics
            if wanted and run.answers is None and system.simulator is None:
                with torch.no_grad():
                    local.heldout(
                        Context(run, module.model, self.workers), training, "heldout/last_"
                    )
            module.model.learned.load_tensors(state.best_weights)
        if self.folder is not None:
            write_model(self.folder, module.model.learned.tensors())
        training.add("time/", {"train": state.seconds})
        if run.answers is not None:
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
    """Only a run that has just made the reference's long run spends more than a few calls on it."""
    system, metrics = module.run.system, results.metrics
    assert system.simulator is not None
    call_count, workers = system.simulator.call_count, module.settings.system.workers
    lavish = metrics.get("reference/measured") and not call_count.reused
    # Calls that were kept away from this process, in case they crash or hang, stay away.
    allowed = 0 if system.called_elsewhere else 3000 if lavish else 20
    speed = measure_speed(module.model, system, module.run.validation.states, allowed)
    saved = speed.pop("seconds_saved_per_time_unit") or 0
    waited = (call_count.seconds_a_call or 0) * metrics["simulator/training_calls"] / workers
    speed["repaid_after"] = (module.state.seconds + waited) / saved if saved > 0 else None
    results.add("speed/", speed)
    results.add("simulator/", system.cost())

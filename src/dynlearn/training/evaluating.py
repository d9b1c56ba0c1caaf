"""The callbacks that evaluate a model: the paper's three measures, and the verdict."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import Callback, Trainer

from dynlearn.analysis.speed import measure_speed
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.weights import write_model
from dynlearn.config.schema import Settings
from dynlearn.evaluation import local
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.evaluator import Evaluator
from dynlearn.evaluation.monitor import Monitor
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.progress import silent
from dynlearn.systems.observed import Observed
from dynlearn.training.module import NeuralODE
from dynlearn.training.stages import complete

# Calls of the simulator that are spent on timing it, after a long run of it and otherwise.
MANY_TIMING_CALLS, FEW_TIMING_CALLS = 3000, 20


class Evaluation(Callback):
    """Holds what the three measuring callbacks share, and reaches the verdict after them.

    At the end of training it keeps the chosen weights and stores them. `results` then holds every
    diagnostic.

    Args:
        folder: Where the model is stored, or None.
        workers: Share out the diagnostics' rollouts.
        before: Is called when training has ended, to close the progress bar.
    """

    def __init__(
        self, folder: RunFolder | None, workers: Workers, before: Callable[[], object]
    ) -> None:
        self.folder, self.workers, self.before = folder, workers, before
        self.results: Results | None = None
        self._evaluator: Evaluator | None = None
        self._monitors: dict[int, Monitor] = {}

    def with_measures(self, settings: Settings) -> list[Callback]:
        """The measuring callbacks that these `settings` list, and then this one."""
        sections = {kind: getattr(settings.callbacks, name) for name, kind in MEASURES.items()}
        return [*(kind(self, x.every) for kind, x in sections.items() if x is not None), self]

    def monitor(self, module: NeuralODE) -> Monitor:
        """The rollouts of the `module`'s model at this step of its training."""
        if (step := module.state.step) not in self._monitors:
            run, model = module.run, module.model
            # Without its noise, such a model's long run is not the one that will be judged.
            if run.system.along_path or run.settings.noise_drives_data:
                model = copy.deepcopy(model)
                complete(run, model, silent)
            self._monitors = {step: Monitor(run, model, replace(self.workers, progress=silent))}
        return self._monitors[step]

    def evaluator(self, module: NeuralODE) -> Evaluator:
        """The rollouts of the `module`'s finished model."""
        if self._evaluator is None:
            self.before()
            self._training = self._finish_training(module)
            self._evaluator = Evaluator(module.run, module.model, self.workers, module.shooting)
        return self._evaluator

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.results = self.evaluator(module).finish()
        self.results.metrics |= self._training.metrics
        self.results.add("history/", module.state.curves())
        if module.run.system.simulator is not None and module.settings.evaluation.diagnostics:
            _add_speed(self.results, module)

    def _finish_training(self, module: NeuralODE) -> Results:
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
        if isinstance(module.shooting, MultipleShooting) and module.model.noise is None:
            module.model.state_error = torch.from_numpy(module.shooting.state_error())
        if self.folder is not None:
            write_model(self.folder, module.model.tensors())
        training.add("time/", {"train": state.seconds})
        training.add("training/", {"terms": module.objective.names})
        if run.sampler.samples is not None:
            training.add("training/", {"steps": state.step})
        if state.perturbed:
            training.add("perturbations/", {"drawn": state.perturbed, "dropped": state.dropped})
        return training


class _Measure(Callback):
    """One of the paper's measures: at the end of training, and if asked also during it.

    Args:
        evaluation: Has the rollouts, which all three share.
        every: Steps between two measurements during training, or None for none.
    """

    metric: ClassVar[str]  # what is logged under `val/`, and the `Monitor`'s method that gives it
    diagnostic: ClassVar[str]  # the last of `DIAGNOSTICS` that it runs at the end

    def __init__(self, evaluation: Evaluation, every: int | None = None) -> None:
        self.evaluation, self.every = evaluation, every

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        if not self.every or module.state.step % self.every:
            return
        # A user's network may draw random numbers, or keep statistics of what it is shown.
        module.model.eval()
        with torch.no_grad(), torch.random.fork_rng([]), np.errstate(all="ignore"):
            monitor = self.evaluation.monitor(module)
            found = {f"val/{x}": float(getattr(monitor, x)()) for x in (self.metric, "failed")}
        module.model.train()
        trainer.callback_metrics.update({key: torch.tensor(x) for key, x in found.items()})
        for logger in trainer.loggers:
            logger.log_metrics(found, module.state.step)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.evaluation.evaluator(module).measure(self.diagnostic)


class Lyapunov(_Measure):
    """The Lyapunov spectrum, and the long rollouts that it is taken along."""

    metric, diagnostic = "lambda1", "exponents"


class Wasserstein(_Measure):
    """W¹ between the model's distribution and the reference's."""

    metric, diagnostic = "w1", "wasserstein"


class HessianNorm(_Measure):
    """The norm of the model's Hessian along its rollouts."""

    metric, diagnostic = "hessian_norm", "hessian_norm"


MEASURES = {"lyapunov": Lyapunov, "wasserstein": Wasserstein, "hessian_norm": HessianNorm}


def _add_speed(results: Results, module: NeuralODE) -> None:
    """Time the model against the simulator, and say when its training will have paid off."""
    system, metrics = module.run.system, results.metrics
    assert system.simulator is not None
    call_count, workers = system.simulator.call_count, module.settings.system.workers
    lavish = metrics.get("reference/measured") and not call_count.reused
    # Calls that were kept away from this process, in case they crash or hang, stay away.
    affordable = MANY_TIMING_CALLS if lavish else FEW_TIMING_CALLS
    allowed = 0 if system.simulator.called_elsewhere else affordable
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

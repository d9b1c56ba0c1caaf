"""Released parts of the training loop, as adapters to Lightning and the optimisers."""

import copy
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import torch
from lightning import Callback, LightningDataModule, Trainer

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import OptimizerSettings, Settings
from dynlearn.evaluation.evaluator import evaluate
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.losses import Batch, Objective
from dynlearn.models.base import Model
from dynlearn.optimizers.first_order import Adam, Soap
from dynlearn.optimizers.least_squares import LeastSquares
from dynlearn.progress import Progress, Tick, silent
from dynlearn.sampling.pipeline.optimizers import optimizer_class
from dynlearn.sampling.pipeline.run import Run
from dynlearn.training.callbacks import Resumable
from dynlearn.training.loop import stored_model
from dynlearn.training.module import NeuralODE


def obstacle(learned: Model, settings: Settings, residuals: int) -> str | None:
    """Why Gauss–Newton cannot fit this model, if it cannot."""
    fixed_set = settings.recipe.name == "precise"
    return LeastSquares.obstacle(learned, settings, max(residuals, 1) if fixed_set else 0)


def make_optimizer(parameters: Any, settings: OptimizerSettings) -> torch.optim.Optimizer:
    """Adam if the settings name it, and otherwise SOAP."""
    task: Any = SimpleNamespace(
        trained=list(parameters), settings=SimpleNamespace(optimizer=settings)
    )
    return Adam(task) if settings.name == "adam" else Soap(task)


def assess(experiment: Run, folder: RunFolder, workers: Workers) -> Results:
    """Evaluate the model that the folder holds."""
    return evaluate(experiment, stored_model(experiment, folder), workers)


def review(self: NeuralODE) -> None:
    """Tell the optimiser of the history's last row."""
    self.optimizer.after_validation(self.task)


def validation_losses(self: NeuralODE, batch: Batch) -> dict[str, torch.Tensor]:
    """The loss terms on a held-out batch."""
    return self.optimizer.validation_losses(self.task, batch)


class Segments(LightningDataModule):
    """A run's batches from `first_step` on, as its sampler gives them."""

    def __init__(
        self, experiment: Run, objective: Objective, first_step: int, progress: Progress = silent
    ) -> None:
        super().__init__()
        self.experiment, self.objective = experiment, objective
        self.first_step, self.progress = first_step, progress

    def batches(self, rank: int) -> Iterator[Batch]:
        settings, sampler = self.experiment.settings, copy.copy(self.experiment.sampler)
        steps, sampler.progress = range(self.first_step, settings.trainer.max_steps), self.progress
        return sampler.batches(self.objective, steps, rank, optimizer_class(settings).full_batch)

    def train_dataloader(self) -> Iterator[Batch]:
        return self.batches(self.trainer.global_rank if self.trainer else 0)

    def validation_batch(self) -> Batch:
        return self.experiment.sampler.validation_batch(self.objective)

    def transfer_batch_to_device(self, batch: Batch, *args: object, **kwargs: object) -> Batch:
        return batch


class Monitor(Callback):
    """Validates and logs on a batch of the caller's, in the place of Lightning's own loop."""

    def __init__(self, validation_batch: Callable[[], Batch], open_bar: Callable[[], Tick]) -> None:
        self.make_batch, self.open_bar = validation_batch, open_bar
        self.batch: Batch | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        trainer.limit_val_batches = 0
        self.tick = self.open_bar()

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        state, settings = module.state, module.settings.trainer
        if state.step % settings.validate_every == 0 or state.step == settings.max_steps:
            self.batch = self.batch or self.make_batch()
            row = module.record_validation(self.batch)
            if trainer.logger is not None:
                trainer.logger.log_metrics(row, state.step)
        self.tick(1 + (settings.max_steps - state.step) * state.stalled)


class Checkpoints(Resumable):
    """Also saves at the start and after a step, which is right beside a `Monitor`."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        self._save(module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        if module.finished:
            self.on_train_end(trainer, module)
        else:
            self.on_train_batch_start(trainer, module)

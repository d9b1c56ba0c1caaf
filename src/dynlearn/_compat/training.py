"""Released parts of the training loop, whose work Lightning and the optimisers now do."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from lightning import Callback, Trainer

from dynlearn.config.schema import OptimizerSettings
from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import evaluate
from dynlearn.evaluation.results import Results
from dynlearn.losses import Batch
from dynlearn.optimizers.first_order import Adam, Soap
from dynlearn.optimizers.least_squares import LeastSquares
from dynlearn.pipeline.prepare import Run
from dynlearn.progress import Tick
from dynlearn.runs.folder import RunFolder
from dynlearn.training.callbacks import Resumable
from dynlearn.training.data import Segments
from dynlearn.training.loop import stored_model
from dynlearn.training.module import NeuralODE

obstacle = LeastSquares.obstacle


def make_optimizer(parameters: Any, settings: OptimizerSettings) -> torch.optim.Optimizer:
    """Adam if the settings name it, and otherwise SOAP."""
    module: Any = SimpleNamespace(trained=parameters, settings=SimpleNamespace(optimizer=settings))
    return Adam(module) if settings.name == "adam" else Soap(module)


def assess(experiment: Run, folder: RunFolder, workers: Workers) -> Results:
    """Evaluate the model that the folder holds."""
    return evaluate(experiment, stored_model(experiment, folder), workers)


def review(self: NeuralODE) -> None:
    """Tell the optimiser of the history's last row."""
    self.optimizer.after_validation(self)


def validation_losses(self: NeuralODE, batch: Batch) -> dict[str, torch.Tensor]:
    """The loss terms on a held-out batch."""
    return self.optimizer.validation_losses(self, batch)


def validation_batch(self: Segments) -> Batch:
    """The held-out samples."""
    return next(iter(self.val_dataloader()))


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

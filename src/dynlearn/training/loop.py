"""One training under Lightning, or one evaluation of a stored model, on one rank."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import joblib
import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from dynlearn.config.schema import Settings
from dynlearn.diagnostics.workers import Workers
from dynlearn.errors import UserError
from dynlearn.evaluation import evaluate
from dynlearn.evaluation.results import Results
from dynlearn.pipeline.build import restore
from dynlearn.pipeline.prepare import Run
from dynlearn.progress import Progress, silent
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import bad_checkpoint, read_checkpoint
from dynlearn.training.callbacks import Checkpoints, Evaluation, Monitor
from dynlearn.training.data import Segments
from dynlearn.training.devices import usable_accelerator
from dynlearn.training.module import NeuralODE
from dynlearn.training.signals import StopRequest, current_handlers, install


def make_workers(
    settings: Settings, progress: Progress = silent, rank: int = 0, jobs: int = 1
) -> Workers:
    """The cores are shared out among the ranks, and among `jobs` that run side by side."""
    cores, ranks = joblib.cpu_count(), settings.trainer.devices
    return Workers(
        settings.evaluation.workers or max(cores // ranks // jobs, 1), progress, rank, ranks
    )


def resumed_module(run: Run, folder: RunFolder | None) -> NeuralODE:
    module = NeuralODE(run)
    if folder is not None and (snapshot := read_checkpoint(folder)) is not None:
        try:
            module.restore(snapshot)
        except (KeyError, RuntimeError, TypeError, ValueError):
            raise bad_checkpoint(folder) from None
    return module


def move_to(module: NeuralODE, device: torch.device) -> None:
    """Move the weights and the optimiser's state.

    Lightning would leave `step` behind, which a fused optimiser needs beside its weights. Loading a
    state puts each part where the optimiser wants it.

    Args:
        module: A new or a restored module.
        device: Where it is to train.
    """
    module.to(device)
    module.optimizer.load_state_dict(module.optimizer.state_dict())


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its banners and its advice on data loaders do not apply here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _trainer(settings: Settings, **options: Any) -> Trainer:
    section = settings.trainer
    strategy = DDPStrategy(broadcast_buffers=False) if section.devices > 1 else "auto"
    accelerator = usable_accelerator(section.accelerator)
    try:
        return Trainer(
            accelerator="cpu" if settings.optimizer.name == "gauss_newton" else accelerator,
            devices=section.devices,
            strategy=strategy,
            plugins=[LightningEnvironment()],  # keeps it from taking over a SLURM job's signals
            max_epochs=1,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            inference_mode=False,
            use_distributed_sampler=False,
            log_every_n_steps=10**9,
            **options,
        )
    except MisconfigurationException as error:
        raise UserError(
            f"trainer.accelerator={section.accelerator} with trainer.devices={section.devices} "
            f"is not available here. Use trainer.accelerator=cpu. ({error})"
        ) from None


def train(
    module: NeuralODE,
    workers: Workers,
    folder: RunFolder | None = None,
    logger: Logger | None = None,
    stop: StopRequest | None = None,
) -> Results:
    """Take the steps that remain, then evaluate. Files are written only if there is a `folder`."""
    settings, stop, handlers = module.settings, stop or StopRequest(), current_handlers()
    remaining = 0 if module.finished else settings.trainer.max_steps - module.state.step
    segments = Segments(module.run, module.objective, module.state.step, workers.progress)
    with _quiet_lightning(), ExitStack() as bar:
        evaluation = Evaluation(folder, workers, before=bar.close)
        monitor = Monitor(
            segments.validation_batch,
            lambda: bar.enter_context(workers.progress("Training", remaining)),
        )
        callbacks = [monitor, Checkpoints(folder, stop, handlers), evaluation]
        trainer = _trainer(settings, callbacks=callbacks, logger=logger or False)
        move_to(module, trainer.strategy.root_device)
        try:
            if remaining > 0:
                trainer.fit(module, datamodule=segments)
            else:
                evaluation.on_train_end(trainer, module)
        except SystemExit:  # Lightning's answer to a signal
            stop.check()
            raise KeyboardInterrupt from None
        finally:
            stop.deferred = False
            install(handlers)
    assert evaluation.results is not None
    return evaluation.results


def assess(run: Run, folder: RunFolder, workers: Workers) -> Results:
    """Evaluate the model that the folder holds."""
    with _quiet_lightning():
        device = _trainer(run.settings, logger=False).strategy.root_device
    model = restore(run.system, run.settings, folder).to(device)
    return evaluate(run, model, workers)

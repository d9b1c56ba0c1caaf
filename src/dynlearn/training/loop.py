"""One training under Lightning, on one rank."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import joblib
import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from dynlearn.config.schema import Settings
from dynlearn.diagnostics.workers import Workers
from dynlearn.errors import UserError
from dynlearn.evaluation.results import Results
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.build import restore
from dynlearn.pipeline.optimizers import optimizer_class
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, silent
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import bad_checkpoint, read_checkpoint
from dynlearn.training.callbacks import Bar, Resumable
from dynlearn.training.devices import usable_accelerator
from dynlearn.training.evaluating import Evaluation
from dynlearn.training.module import NeuralODE
from dynlearn.training.signals import StopRequest, current_handlers, install


def make_workers(
    settings: Settings, progress: Progress = silent, rank: int = 0, jobs: int = 1
) -> Workers:
    """This rank's workers. The cores are shared among the ranks, and among `jobs` side by side."""
    cores, ranks = joblib.cpu_count(), settings.trainer.devices
    return Workers(
        settings.evaluation.workers or max(cores // ranks // jobs, 1), progress, rank, ranks
    )


def resumed_module(run: Run, folder: RunFolder | None) -> NeuralODE:
    """The run's module, at the folder's checkpoint if there is one."""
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


def _trainer(settings: Settings, callbacks: Sequence[Callback] = (), **options: Any) -> Trainer:
    section = settings.trainer
    strategy = DDPStrategy(broadcast_buffers=False) if section.devices > 1 else "auto"
    accelerator = usable_accelerator(section.accelerator)
    try:
        return Trainer(
            accelerator="cpu" if optimizer_class(settings).cpu_only else accelerator,
            devices=section.devices,
            strategy=strategy,
            plugins=[LightningEnvironment()],  # keeps it from taking over a SLURM job's signals
            max_epochs=1,
            check_val_every_n_epoch=None,
            val_check_interval=section.validate_every,
            log_every_n_steps=section.validate_every,
            num_sanity_val_steps=0,
            callbacks=list(callbacks),
            enable_checkpointing=any(isinstance(x, Checkpoint) for x in callbacks),
            enable_progress_bar=any(isinstance(x, ProgressBar) for x in callbacks),
            enable_model_summary=False,
            inference_mode=False,
            use_distributed_sampler=False,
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
    callbacks: Sequence[Callback] = (),
) -> Results:
    """Take the steps that remain, then evaluate the model.

    Args:
        module: A new or a resumed module.
        workers: For the diagnostics. Their `progress` shows the training too.
        folder: For the checkpoint and the model. Without it neither is written.
        logger: Gets the losses at each validation.
        stop: Holds a signal back until the checkpoint is written.
        callbacks: The user's own.
    """
    stop, handlers = stop or StopRequest(), current_handlers()
    with _quiet_lightning(), ExitStack() as stack:
        bar = Bar(lambda ticks: stack.enter_context(workers.progress("Training", ticks)))
        evaluation = Evaluation(folder, workers, before=stack.close)
        trainer = _trainer(
            module.settings,
            [bar, Resumable(folder, stop, handlers), *callbacks, evaluation],
            logger=logger or False,
            default_root_dir=folder and folder.path / "lightning",  # apart from our `last.ckpt`
        )
        move_to(module, trainer.strategy.root_device)
        try:
            if module.finished:
                evaluation.on_train_end(trainer, module)
            else:
                trainer.fit(module)
        except SystemExit:  # Lightning's answer to a signal
            stop.check()
            raise KeyboardInterrupt from None
        finally:
            stop.deferred = False
            install(handlers)
    assert evaluation.results is not None
    return evaluation.results


def stored_model(run: Run, folder: RunFolder) -> Surrogate:
    """The model that the folder holds, on this rank's device."""
    with _quiet_lightning():
        device = _trainer(run.settings, logger=False).strategy.root_device
    return restore(run.system, run.settings, folder).to(device)

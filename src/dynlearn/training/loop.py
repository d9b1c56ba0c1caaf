"""One training under Lightning, on one rank."""

from collections.abc import Sequence
from contextlib import ExitStack

import joblib
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.weights import bad_checkpoint, read_checkpoint
from dynlearn.config.schema import Settings
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.progress import Progress, silent
from dynlearn.sampling.pipeline.build import restore
from dynlearn.sampling.pipeline.run import Run
from dynlearn.training.callbacks import Bar, Resumable
from dynlearn.training.evaluating import Evaluation
from dynlearn.training.module import NeuralODE
from dynlearn.training.signals import StopRequest, current_handlers, install
from dynlearn.training.trainer import contained_lightning, make_trainer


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


def train(
    module: NeuralODE,
    workers: Workers,
    folder: RunFolder | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    stop: StopRequest | None = None,
    callbacks: Sequence[Callback] = (),
) -> Results:
    """Take the steps that remain, then evaluate the model.

    Args:
        module: A new or a resumed module.
        workers: For the diagnostics. Their `progress` shows the training too.
        folder: For the checkpoint and the model. Only the first rank writes to it.
        logger: One or several, which get the curves.
        stop: Holds a signal back until the checkpoint is written.
        callbacks: The user's own.
    """
    stop, handlers = stop or StopRequest(), current_handlers()
    checkpoint = (folder and read_checkpoint(folder)) or {}
    root = folder and folder.path / "lightning"  # apart from our `last.ckpt`
    folder = folder if workers.rank == 0 else None
    resumable = Resumable(folder, stop, handlers, checkpoint.get("callbacks"))
    # The key asks for Lightning's bar, or for none.
    replaced = module.settings.trainer.enable_progress_bar is not None
    replaced |= any(isinstance(x, ProgressBar) for x in callbacks)
    progress = silent if replaced else workers.progress
    with contained_lightning(), ExitStack() as stack:
        # The evaluation's rollouts may diverge, which is a result and no anomaly.
        stack.callback(torch.set_anomaly_enabled, torch.is_anomaly_enabled())
        bar = Bar(lambda ticks: stack.enter_context(progress("Training", ticks)))
        evaluation = Evaluation(folder, workers, before=stack.close)
        trainer = make_trainer(
            module.settings,
            [bar, resumable, *callbacks, *evaluation.with_measures(module.settings)],
            logger=logger or False,
            default_root_dir=root,
            log_every_n_steps=module.log_every,
        )
        move_to(module, trainer.strategy.root_device)
        try:
            if module.finished:
                evaluation.on_train_end(trainer, module)
                module.cpu()  # as Lightning leaves one that it has trained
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
    with contained_lightning():
        device = make_trainer(run.settings, logger=False).strategy.root_device
    return restore(run.system, run.settings, folder).to(device)

"""Lightning's `Trainer`, as the settings describe it."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.profilers import Profiler
from lightning.pytorch.strategies import DDPStrategy

from dynlearn.config.schema import LightningSettings, Settings
from dynlearn.errors import UserError
from dynlearn.sampling.pipeline.optimizers import optimizer_class
from dynlearn.training.devices import usable_accelerator
from dynlearn.training.targets import built

# Lightning's banners and advice do not apply here. What a profiler or a callback reports does.
LEVELS = {"pytorch": logging.ERROR, "fabric": logging.ERROR}
LEVELS |= {"pytorch.profilers": logging.INFO, "pytorch.callbacks": logging.INFO}


@contextmanager
def contained_lightning() -> Iterator[None]:
    """Keep Lightning quiet, and undo what a `Trainer` sets for the whole process."""
    wanted = {logging.getLogger(f"lightning.{name}"): level for name, level in LEVELS.items()}
    levels = {logger: logger.level for logger in wanted}
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    try:
        for logger, level in wanted.items():
            logger.setLevel(level)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
        torch.backends.cudnn.benchmark = benchmark
        # Only if it changed: the call imports PyTorch's compiler.
        if deterministic != torch.are_deterministic_algorithms_enabled():
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)


def _accelerator(settings: Settings) -> str:
    section = settings.trainer
    accelerator = usable_accelerator(section.accelerator)
    if accelerator in ("gpu", "cuda") and (found := torch.cuda.device_count()) < section.devices:
        raise UserError(
            f"trainer.accelerator={accelerator} with trainer.devices={section.devices} is not "
            f"available here: PyTorch {torch.__version__} finds {found or 'no'} GPU. "
            "Use trainer=cpu, or trainer.accelerator=cpu."
        )
    return "cpu" if optimizer_class(settings).cpu_only else accelerator


def _passed_on(settings: Settings) -> dict[str, Any]:
    """The arguments that the user has added with `+trainer.KEY`."""
    given = settings.trainer.model_dump(include=set(LightningSettings.model_fields))
    # A stored `_target_` is left alone in a run that does not train.
    profiler = None if settings.source else given["profiler"]
    given["profiler"] = built("trainer.profiler", profiler, settings.tree.get("plugins") or ())
    if not isinstance(given["profiler"], Profiler | str | None):
        raise UserError(
            "trainer.profiler is no profiler. Use simple, advanced or pytorch, or name a subclass "
            "of Lightning's Profiler by trainer.profiler._target_."
        )
    return {name: value for name, value in given.items() if value is not None}


def make_trainer(settings: Settings, callbacks: Sequence[Callback] = (), **options: Any) -> Trainer:
    """A `Trainer` of one epoch, which lasts until the module has finished.

    Args:
        settings: The run's.
        callbacks: All of them.
        options: Further arguments of `Trainer`, over which the user's win.
    """
    section = settings.trainer
    defaults = {"num_sanity_val_steps": 0, "enable_model_summary": False}
    defaults["enable_progress_bar"] = any(isinstance(x, ProgressBar) for x in callbacks)
    options = defaults | options | _passed_on(settings)
    accelerator = _accelerator(settings)
    try:
        return Trainer(
            accelerator=accelerator,
            devices=section.devices,
            strategy=DDPStrategy(broadcast_buffers=False) if section.devices > 1 else "auto",
            plugins=[LightningEnvironment()],  # keeps it from taking over a SLURM job's signals
            max_epochs=1,
            check_val_every_n_epoch=None,
            val_check_interval=section.validate_every,
            callbacks=list(callbacks),
            enable_checkpointing=any(isinstance(x, Checkpoint) for x in callbacks),
            inference_mode=False,
            use_distributed_sampler=False,
            **options,
        )
    except (MisconfigurationException, RuntimeError) as error:
        raise UserError(f"Lightning refuses these trainer and callbacks keys. {error}") from None


def check_trainer(settings: Settings, callbacks: Sequence[Callback]) -> None:
    """Refuse now what `make_trainer` would refuse only once the samples are drawn."""
    with contained_lightning():
        make_trainer(settings, callbacks, logger=False)

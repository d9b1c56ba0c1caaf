"""The loggers of a job: checking, opening and closing them, and giving them the results."""

import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError
from dynlearn.training.file_loggers import Csv, TensorBoard
from dynlearn.training.logged import Final
from dynlearn.training.mlflow_logger import MLflow, require_address
from dynlearn.training.wandb_logger import WeightsAndBiases

# Each is one of Lightning's loggers, with a context `opened` and a method `publish`.
LOGGERS: dict[str, Any] = {
    "wandb": WeightsAndBiases,
    "csv": Csv,
    "tensorboard": TensorBoard,
    "mlflow": MLflow,
}
EXTRAS = {"tensorboard": "tensorboard", "mlflow": "mlflow-skinny"}  # with their distributions


def new_run_id() -> str:
    """A random id for a run's log, or the one that the agent of a W&B sweep has chosen."""
    agents = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
    return agents or secrets.token_hex(6)


def check_loggers(settings: LoggerSettings) -> None:
    """Refuse a logger whose package is missing, or whose server does not answer."""
    for name in settings.names:
        if name in EXTRAS and find_spec(name) is None:
            raise UserError(
                f"logger={name} needs an optional extra. In the checkout, run: "
                f'pip install ".[{name}]". Elsewhere: pip install {EXTRAS[name]}'
            )
    if "mlflow" in settings.names:
        require_address(settings)


@contextmanager
def _as_first_rank() -> Iterator[None]:
    """Lightning guesses a rank from SLURM_PROCID and the like, and mutes the loggers of others."""
    gate: Any = rank_zero_only
    guessed, gate.rank = gate.rank, 0
    try:
        yield
    finally:
        gate.rank = guessed


@contextmanager
def open_loggers(
    settings: LoggerSettings, folder: RunFolder, config: Config, done: int = 0
) -> Iterator[list[Logger]]:
    """The loggers of one job, saved and closed on the way out. Only the first rank opens any.

    Args:
        settings: Which loggers, and where the run belongs.
        folder: The run folder, which holds the loggers' files.
        config: What they record as the run's hyperparameters.
        done: The training steps that a resumed run has behind it.
    """
    with _as_first_rank(), ExitStack() as stack:
        opening = (LOGGERS[name].opened(settings, folder, config, done) for name in settings.names)
        yield [stack.enter_context(logger) for logger in opening]


@contextmanager
def open_logger(
    settings: LoggerSettings, folder: RunFolder, config: Config
) -> Iterator[Logger | None]:
    """The first of `open_loggers`, or None."""
    with open_loggers(settings, folder, config) as loggers:
        yield next(iter(loggers), None)


def publish(
    logger: Any, folder: RunFolder, metrics: Config, verdict: Config, step: int = 0
) -> None:
    """Log the final metrics and, where the logger can take them, the figures and the model.

    Args:
        logger: One of `open_loggers`, any other of Lightning's, or None.
        folder: The finished run folder.
        metrics: The final metrics, by name.
        verdict: The verdict, with its `outcome` and its `text`.
        step: One after the last training step.
    """
    final = Final(folder, metrics, verdict, step)
    if hasattr(logger, "publish"):
        logger.publish(final)
    elif logger is not None:
        logger.log_metrics(final.numbers, step)

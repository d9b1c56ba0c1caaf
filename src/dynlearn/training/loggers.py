"""What is logged to Weights & Biases, or to CSV."""

import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config
from dynlearn.runs.folder import RunFolder
from dynlearn.training.wandb_session import open_run


def new_run_id() -> str:
    """A random id for a W&B run."""
    return secrets.token_hex(6)


class _StepLogger(WandbLogger):
    """W&B's step is the training step, so that a resumed run's log goes on from its checkpoint."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.experiment.log({**metrics, "trainer/global_step": step}, step=step, commit=True)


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
def open_logger(
    settings: LoggerSettings, folder: RunFolder, config: Config
) -> Iterator[Logger | None]:
    """The logger of one job, saved and closed on the way out. Only the first rank opens one.

    Args:
        settings: Which logger, and for W&B where the run belongs.
        folder: The run folder, which holds the logger's files.
        config: What W&B records as the run's configuration.
    """
    with _as_first_rank():
        if settings.name == "wandb":
            with open_run(settings, folder, config) as run:
                yield _StepLogger(experiment=run, save_dir=folder.path / "lightning")
        elif settings.name == "csv":
            logger = CSVLogger(folder.path, name="csv")
            try:
                yield logger
            finally:
                with suppress(OSError):
                    logger.save()
        else:
            yield None


def _log_model(run: Any, folder: RunFolder) -> None:
    import wandb

    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    for file in (folder.model, folder.config, folder.record):
        artifact.add_file(str(file))
        if run.offline:
            # An artifact is found by an absolute path. A run's own files move with its folder.
            copy = Path(run.dir, "model", file.name)
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, copy)
            run.save(copy, base_path=run.dir, policy="now", glob=False)
    run.log_artifact(artifact)


def publish(logger: Logger | None, folder: RunFolder, metrics: Config, verdict: Config) -> None:
    """Log the final metrics; and for W&B, the figures and the model.

    Args:
        logger: What `open_logger` gave.
        folder: The finished run folder.
        metrics: The final metrics, by name.
        verdict: The verdict, with its `text`.
    """
    if isinstance(logger, WandbLogger):
        import wandb

        run = logger.experiment
        if run.disabled:
            return
        figures = {
            f"figures/{x.stem}": wandb.Image(str(x)) for x in sorted(folder.figures.glob("*.png"))
        }
        trained = 0 if run.job_type == "evaluate" else run.config["trainer"]["max_steps"] + 1
        row = {key: x for key, x in metrics.items() if x is not None} | figures
        # W&B drops a row at a step that it already has.
        run.log(row, step=max(trained, run.step), commit=True)
        run.summary["verdict"] = verdict["text"]
        _log_model(run, folder)
    elif logger is not None:
        logger.log_metrics({key: x for key, x in metrics.items() if isinstance(x, int | float)})

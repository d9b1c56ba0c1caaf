"""Letting Hydra's sweeper, such as Optuna's, choose the jobs that we then check and run."""

import logging
import sys
from collections.abc import Callable, Sequence
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.experiments.launchers import hydra_context

RunBatch = Callable[[list[list[str]]], list[Any]]  # from each job's overrides to its score
# Optuna's grid stops its study at the last trial. The plug-in allows for that only if it succeeded.
GRID_ENDED = "`Study.stop` is supposed to be invoked"


class Relay(Launcher):
    """The sweeper's launcher. Its task takes a whole batch, and starts the real launcher."""

    __module__ = "hydra_plugins.dynlearn"  # Hydra accepts launchers from that package alone

    def setup(self, *, hydra_context: Any, task_function: RunBatch, config: DictConfig) -> None:
        self.run_batch = task_function

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        batch = [list(overrides) for overrides in job_overrides]
        returns = [JobReturn(overrides, status=JobStatus.COMPLETED) for overrides in batch]
        # A sweeper stops at a job that has raised, and goes on after one that has no score.
        for returned, score in zip(returns, self.run_batch(batch), strict=True):
            returned.return_value = score
        return returns


def drive(config: DictConfig, overrides: list[str], run_batch: RunBatch) -> None:
    """Run the sweeper of `config` over the overrides, and hand each batch to `run_batch`."""
    sys.modules[Relay.__module__] = sys.modules[__name__]
    Plugins.instance().register(Relay)
    config.hydra.launcher = {"_target_": f"{Relay.__module__}.Relay"}
    settings = config.hydra.sweeper
    if OmegaConf.select(settings, "sampler.seed", default=0) is None and not settings.storage:
        settings.sampler.seed = 0  # a repeated command then meets its finished trials again
    logging.getLogger("hydra_plugins").setLevel(logging.CRITICAL)  # we list the failures
    context = hydra_context(config)
    try:
        context.callbacks.on_multirun_start(config, config_name="train")
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=run_batch, config=config
        )
        sweeper.sweep(overrides)
        context.callbacks.on_multirun_end(config, config_name="train")
    except (UserError, RunFailed):
        raise
    except Exception as error:
        if GRID_ENDED in str(error):
            notice("The grid's last trial failed, so Optuna names no best one. See summary.csv.")
            return
        reason = " ".join(str(error).split())[:400]
        raise RunFailed(f"hydra/sweeper stopped with {type(error).__name__}: {reason}") from error

"""Handing a sweep's jobs to Hydra's launchers: in turn, through joblib, or to SLURM."""

import copy
import logging
from concurrent.futures import BrokenExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import joblib
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from dynlearn.config.compose import compose_raw
from dynlearn.config.request import Request
from dynlearn.experiments.application import literal
from dynlearn.experiments.hydra_private import Callbacks, submitted_jobs
from dynlearn.experiments.sweep_jobs import SweepJob, Task

# Hydra's own 60 minutes, with no requeue, would end a long job for good.
SLURM_DEFAULTS = {"hydra.launcher.max_num_timeout": 100, "hydra.launcher.signal_delay_s": 60}


def _side_by_side(launcher: Any, jobs: int) -> int:
    """How many of the jobs this launcher runs at once on one machine."""
    if "n_jobs" in launcher:
        return min(joblib.effective_n_jobs(launcher.n_jobs), jobs)
    return jobs if launcher._target_.endswith("LocalLauncher") else 1


def _problem(returned: JobReturn) -> str | None:
    try:
        return returned.return_value
    except Exception as error:
        return repr(error)


def _lost(error: Exception) -> str:
    cause = " ".join(str(error).split())[:300]
    return f"the launcher lost the job ({type(error).__name__}: {cause})"


def _awaited(submitted: Any) -> str | None:
    try:
        return _problem(submitted.results()[0])
    except Exception as error:
        return _lost(error)


def _outcomes(launcher: Any, numbers: list[int]) -> list[str | None]:
    """A launcher gives up at the first job whose process dies. The others must still be done."""
    try:
        returns = launcher.launch([[str(i)] for i in numbers], initial_job_idx=0)
    except Exception as error:
        if submitted := submitted_jobs(error):
            return [_awaited(job) for job in submitted]
        if not isinstance(error, BrokenExecutor) or len(numbers) == 1:
            return [_lost(error)] * len(numbers)
    else:
        return [_problem(returned) for returned in returns]
    # joblib has stopped all its workers, and does not say whose died. Halving finds that job,
    # while finished jobs are skipped and stopped ones resume.
    half = len(numbers) // 2
    return _outcomes(launcher, numbers[:half]) + _outcomes(launcher, numbers[half:])


def sweep_config(folder: Path, hydra_overrides: list[str]) -> DictConfig:
    """The configuration from which Hydra makes a sweep's launcher and its sweeper."""
    fixed = [
        literal("hydra.sweep.dir", folder.absolute()),
        "hydra.sweep.subdir=.",
        "hydra.job.chdir=false",  # the jobs' paths are relative to where the command began
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
    ]
    given = Request.of(hydra_overrides).given({})
    slurm = SLURM_DEFAULTS if given.get("hydra/launcher") == "submitit_slurm" else {}
    defaults = [f"{key}={value}" for key, value in slurm.items() if key not in given]
    return compose_raw("train", defaults + hydra_overrides + fixed)


def _job_config(master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
    config = copy.deepcopy(master_config)
    OmegaConf.update(config, "job", sweep_overrides, force_add=True)
    return config


def hydra_context(config: DictConfig) -> HydraContext:
    """Its loader composes nothing. Each job does that itself, so that its mistakes are its own."""
    loader: Any = SimpleNamespace(load_sweep_config=_job_config)
    return HydraContext(loader, Callbacks(config))


def launch(jobs: list[SweepJob], folder: Path, hydra_overrides: list[str]) -> list[str | None]:
    """Run the jobs, and return what went wrong in each. The launcher sees only their numbers."""
    config = sweep_config(folder, hydra_overrides)
    task: Any = Task(jobs, _side_by_side(config.hydra.launcher, len(jobs)))
    launcher = Plugins.instance().instantiate_launcher(hydra_context(config), task, config)
    logging.getLogger("hydra").setLevel(logging.WARNING)
    logging.getLogger("submitit").setLevel(logging.ERROR)  # it warns at every poll of sacct
    return _outcomes(launcher, list(range(len(jobs))))

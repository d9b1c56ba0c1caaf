"""Handing a sweep's jobs to Hydra's launchers: in turn, through joblib, or to SLURM."""

import logging
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import joblib
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext, RunMode

from dynlearn.cli.application import literal
from dynlearn.cli.hydra_private import Callbacks, submitted_jobs
from dynlearn.cli.sweep_jobs import SweepJob, Task
from dynlearn.config.compose import compose_raw, hydra_session

# Hydra's own 60 minutes, with no requeue, would end a long job for good.
SLURM_DEFAULTS = ("hydra.launcher.max_num_timeout=100", "hydra.launcher.signal_delay_s=60")


def _side_by_side(launcher: Any, jobs: int) -> int:
    """How many of the jobs this launcher runs at once on one machine."""
    if "n_jobs" in launcher:
        return min(joblib.effective_n_jobs(launcher.n_jobs), jobs)
    return jobs if launcher._target_.endswith("LocalLauncher") else 1


def _problem(returned: JobReturn) -> str | None:
    completed = returned.status == JobStatus.COMPLETED
    return returned.return_value if completed else repr(returned._return_value)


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
        returns = launcher.launch([[f"+job={i}"] for i in numbers], initial_job_idx=0)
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


def launch(jobs: list[SweepJob], folder: Path, hydra_overrides: list[str]) -> list[str | None]:
    """Run the jobs, and return what went wrong in each. The launcher sees only their numbers."""
    slurm = "hydra/launcher=submitit_slurm" in hydra_overrides
    overrides = [
        *(SLURM_DEFAULTS if slurm else ()),
        *hydra_overrides,
        literal("hydra.sweep.dir", folder.absolute()),
        "hydra.sweep.subdir=.",
        "hydra.job.chdir=false",  # the jobs' paths are relative to where the command began
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
    ]
    chosen = compose_raw("application", overrides).hydra.launcher
    task: Any = Task(jobs, _side_by_side(chosen, len(jobs)))
    with hydra_session():
        loader = GlobalHydra.instance().config_loader()
        config = loader.load_configuration("application", overrides, RunMode.MULTIRUN)
        context = HydraContext(loader, Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(context, task, config)
        logging.getLogger("hydra").setLevel(logging.WARNING)
        logging.getLogger("submitit").setLevel(logging.ERROR)  # it warns at every poll of sacct
        return _outcomes(launcher, list(range(len(jobs))))

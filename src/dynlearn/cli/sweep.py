"""A sweep: expand the overrides, run the jobs, list the failures, and compare."""

import sys
from pathlib import Path

from hydra.errors import HydraException
from omegaconf import OmegaConf

from dynlearn.cli.application import Arguments, literal, take
from dynlearn.cli.hydra_private import BasicSweeper
from dynlearn.cli.launchers import launch
from dynlearn.cli.sweep_jobs import SweepJob, folder_name
from dynlearn.config.compose import compose_raw, parse
from dynlearn.config.stored import CODE_KEYS
from dynlearn.errors import UserError
from dynlearn.runs.folder import RunFolder, require_writable
from dynlearn.training.signals import StopRequest


def expand(overrides: list[str]) -> list[list[str]]:
    """Every combination of the listed values. Of two overrides of one key, the later wins."""
    last = {override.key_or_group: override for override in parse(overrides)}
    try:
        return BasicSweeper.split_arguments(list(last.values()), None)[0]
    except (HydraException, AssertionError, ValueError) as error:
        raise UserError(f"Cannot sweep over {' '.join(overrides)}: {error}") from None


def study_overrides(overrides: list[str]) -> tuple[list[str], list[str]]:
    """The overrides for training, and those for evaluating each trained model afterwards."""
    name, overrides = take(overrides, "sweep")
    if name is None:
        return overrides, []
    study = compose_raw("train", [f"sweep={name}"]).sweep
    training, after = (
        [f"{key}={value}" for key, value in study.get(stage, {}).items()]
        for stage in ("train", "evaluate")
    )
    if after:
        # In a study of two stages, the command line's evaluation settings are for the second.
        second = ("evaluation", *(text.partition("=")[0] for text in after))
        moved = [text for text in overrides if text.startswith(second)]
        both = ("logger", *(f"{key}=" for key in CODE_KEYS))
        shared = [text for text in overrides if text.startswith(both)]
        return training + [text for text in overrides if text not in moved], after + moved + shared
    return training + overrides, []


def _run_stage(jobs: list[SweepJob], folder: Path, hydra_overrides: list[str]) -> dict[Path, str]:
    """Run the jobs that are not finished, and return why each failed one did, by its folder."""
    failures, waiting = {}, []
    for job in jobs:
        try:
            if job.folder.config.exists() and job.plan() is None:
                print(f"{job.folder.path.name}: already finished", flush=True)
            else:
                waiting.append(job)
        except UserError as error:
            failures[job.folder.path] = str(error)
    outcomes = launch(waiting, folder, hydra_overrides) if waiting else []
    for job, problem in zip(waiting, outcomes, strict=True):
        finished = job.folder.config.exists() and job.folder.status() == "finished"
        if not finished:
            job.record_refusal(problem or "it did not start")
            failures[job.folder.path] = problem or "it did not finish"
    return failures


def _refuse_if_all_are_bad(jobs: list[SweepJob]) -> None:
    """A mistake that every job shares is reported once, and leaves no folder behind."""
    messages = set()
    for job in jobs:
        try:
            job.plan()
            return
        except UserError as error:
            messages.add(str(error))
    if len(messages) == 1:
        raise UserError(messages.pop())


def run_sweep(application: str, arguments: Arguments) -> int:
    """Run every combination of the overrides, compare the runs, and return the exit status."""
    hydra = compose_raw(application, arguments.hydra).hydra
    folder = Path(hydra.sweep.dir).expanduser()
    require_writable(folder, "hydra.sweep.dir")
    if RunFolder(folder).config.exists():
        raise UserError(f"{folder} holds a run. Choose another hydra.sweep.dir.")
    if OmegaConf.is_interpolation(hydra.sweep, "subdir") or hydra.sweep.subdir:
        raise UserError(
            "hydra.sweep.subdir cannot be set: a job's folder is named by its overrides."
        )
    training, after = study_overrides(arguments.overrides)
    group = folder.resolve().name
    named = {folder_name(overrides): overrides for overrides in expand(training)}
    jobs = [
        SweepJob(overrides, RunFolder(folder / name), group) for name, overrides in named.items()
    ]
    _refuse_if_all_are_bad(jobs)
    print(f"Sweep of {len(jobs)} job{'s' * (len(jobs) > 1)} into {folder}", flush=True)
    with StopRequest().listening():
        failures = _run_stage(jobs, folder, arguments.hydra)
        evaluations = [
            SweepJob(
                [literal("run", job.folder.path), *overrides],
                RunFolder(folder / "evaluations" / job.folder.path.name / folder_name(overrides)),
                group,
            )
            for job in jobs
            if after and job.folder.path not in failures
            for overrides in expand(after)
        ]
        failures |= _run_stage(evaluations, folder, arguments.hydra)
    from dynlearn.comparison import compare

    compare(folder)
    if failures:
        print(f"\n{len(failures)} of {len(jobs) + len(evaluations)} jobs failed:", file=sys.stderr)
        for path, reason in failures.items():
            print(f"  {path.relative_to(folder)}: {reason}", file=sys.stderr)
        print(
            f"To try these again, repeat the command with hydra.sweep.dir={folder}", file=sys.stderr
        )
    return int(bool(failures))

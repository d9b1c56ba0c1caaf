"""A sweep: run the jobs that the sweeper chooses, list the failures, and compare."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from dynlearn.cli.application import Arguments, literal, take
from dynlearn.cli.launchers import launch, sweep_config
from dynlearn.cli.plans import chosen_study, configure
from dynlearn.cli.scores import score
from dynlearn.cli.sweep_jobs import SweepJob, folder_name
from dynlearn.cli.sweeper import drive
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose_raw
from dynlearn.config.overrides import only, parse, written
from dynlearn.config.project import SEARCHPATH
from dynlearn.config.stored import CODE_KEYS, code_overrides, named
from dynlearn.errors import RunFailed, UserError
from dynlearn.runs.folder import RunFolder, require_writable
from dynlearn.training.signals import StopRequest

STAGES = ("train", "evaluate")


def _values(override: Override) -> list[Any]:
    """The values that an override gives. An interval is represented by its ends."""
    if override.is_interval_sweep():
        interval: Any = override.value()
        return [interval.start, interval.end]
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    try:
        return list(override.sweep_string_iterator())
    except (HydraException, AssertionError, ValueError) as error:
        raise UserError(f"Cannot sweep over {override.input_line}: {error}") from None


def _latest(overrides: list[str]) -> list[Override]:
    return list({override.key_or_group: override for override in parse(overrides)}.values())


def _combinations(overrides: list[str], only_ends: bool = False) -> Iterator[list[str]]:
    lists = [[f"{x.get_key_element()}={value}" for value in _values(x)] for x in _latest(overrides)]
    ends = [dict.fromkeys((texts[0], texts[-1])) for texts in lists if texts]
    return map(list, product(*(ends if only_ends else lists)))


def expand(overrides: list[str]) -> list[list[str]]:
    """Every combination of the listed values. Of two overrides of one key, the later wins."""
    return list(_combinations(overrides))


def _as_overrides(values: dict[str, Any]) -> list[str]:
    """Text is left as it is, since its commas are what sweeps."""
    return [f"{key}={x if isinstance(x, str) else written(x)}" for key, x in values.items()]


def study_overrides(overrides: list[str]) -> tuple[list[str], list[str]]:
    """The overrides for training, and those for evaluating each trained model afterwards."""
    name, overrides = chosen_study(overrides), take(overrides, "sweep")[1]
    if name is None:
        return overrides, []
    searchpath = only(overrides, (SEARCHPATH,))
    study: Any = OmegaConf.to_container(compose_raw("train", [*searchpath, f"sweep={name}"]).sweep)
    if not study or not all(x in STAGES and isinstance(study[x], dict) for x in study):
        raise UserError(f"sweep/{name}.yaml must hold train:, and may hold evaluate:, with keys.")
    training, after = (_as_overrides(study.get(stage, {})) for stage in STAGES)
    if after:
        # In a study of two stages, the command line's evaluation settings are for the second.
        second = ("evaluation", *(text.partition("=")[0] for text in after))
        moved = [text for text in overrides if text.startswith(second)]
        both = ("logger", SEARCHPATH, *(f"{key}=" for key in CODE_KEYS))
        shared = [text for text in overrides if text.startswith(both)]
        return training + [text for text in overrides if text not in moved], after + moved + shared
    return training + overrides, []


@dataclass
class Sweep:
    """The jobs of one command so far, and why each failed one did, both by their folders."""

    folder: Path
    hydra_overrides: list[str]
    searches: bool  # the sweeper chooses jobs by the scores of earlier ones
    jobs: dict[Path, SweepJob] = field(default_factory=dict)
    failures: dict[Path, str] = field(default_factory=dict)
    has_scored: bool = False
    varied: tuple[str, ...] = ()

    def job(self, overrides: list[str], below: str = "") -> SweepJob:
        """The job of these overrides. With `below`, it evaluates the job of that name."""
        parent = self.folder / "evaluations" / below if below else self.folder
        folder = RunFolder(parent / folder_name(overrides))
        job = SweepJob(overrides, folder, self.folder.resolve().name, self.varied)
        if not below:
            return job
        # The user's code is known from the overrides of the training, and never from its folder.
        trained = self.jobs[self.folder / below]
        code = code_overrides(named(trained.overrides), (*CODE_KEYS, "plugins"))
        return replace(job, overrides=[literal("run", trained.folder.path), *code, *overrides])

    def run(self, jobs: list[SweepJob]) -> None:
        """Run those of the jobs that are not finished, and that have not been tried already."""
        new = {job.folder.path: job for job in jobs if job.folder.path not in self.jobs}
        self.jobs |= new
        waiting = []
        for path, job in new.items():
            try:
                if job.folder.config.exists() and job.plan() is None:
                    print(f"{path.name}: already finished", flush=True)
                else:
                    waiting.append(job)
            except UserError as error:
                self.failures[path] = str(error)
        outcomes = launch(waiting, self.folder, self.hydra_overrides) if waiting else []
        for job, problem in zip(waiting, outcomes, strict=True):
            finished = job.folder.config.exists() and job.folder.status() == "finished"
            if not finished:
                job.record_refusal(problem or "it did not start")
                self.failures[job.folder.path] = problem or "it did not finish"

    def run_batch(self, batch: list[list[str]]) -> list[Any]:
        """Run the jobs that the sweeper asks for, and return their scores."""
        searchpath = only(self.hydra_overrides, (SEARCHPATH,))
        jobs = [self.job(searchpath + overrides) for overrides in batch]
        self.run(jobs)
        return [None if job.folder.path in self.failures else self._score(job) for job in jobs]

    def _score(self, job: SweepJob) -> Any:
        try:
            found = score(job.folder, named(job.overrides).get("optimized_metric"))
        except UserError as error:
            if self.searches and not self.has_scored:
                raise  # the name is wrong, and every further trial would be wasted
            self.failures[job.folder.path] = str(error)
            return None
        self.has_scored = True
        return found

    def evaluate(self, after: list[str]) -> None:
        """Evaluate each trained model under every combination of these overrides."""
        trained = [path.name for path in self.jobs if path not in self.failures]
        self.run([self.job(overrides, name) for name in trained for overrides in expand(after)])

    def report(self) -> None:
        """Compare the runs, and list the failures."""
        from dynlearn.comparison import compare
        from dynlearn.training.wandb_sweep import publish_sweep

        parts = compare(self.folder) if self.jobs else []
        if finished := [job for path, job in self.jobs.items() if path not in self.failures]:
            publish_sweep(validate(configure(finished[0].overrides)).logger, self.folder, parts)
        if not self.failures:
            return
        print(f"\n{len(self.failures)} of {len(self.jobs)} jobs failed:", file=sys.stderr)
        for path, reason in self.failures.items():
            print(f"  {path.relative_to(self.folder)}: {reason}", file=sys.stderr)
        again = f"To try these again, repeat the command with hydra.sweep.dir={self.folder}"
        print(again, file=sys.stderr)


def _require_possible(sweep: Sweep, overrides: list[str]) -> None:
    """A mistake that every job shares is reported once, and leaves no folder behind."""
    intervals = [x.input_line for x in _latest(overrides) if x.is_interval_sweep()]
    if intervals and not sweep.searches:
        raise UserError(
            f"Cannot sweep over {intervals[0]}. Add hydra/sweeper=optuna, or list values."
        )
    messages = set()
    for job in map(sweep.job, _combinations(overrides, only_ends=sweep.searches)):
        try:
            job.plan()
        except UserError as error:
            messages.add(str(error))
            continue
        if sweep.searches and not named(job.overrides).get("optimized_metric"):
            raise UserError("optimized_metric is missing. Set it, as optimized_metric=heldout/jac.")
        return
    if len(messages) == 1:
        raise UserError(messages.pop())


def _folder(hydra: DictConfig) -> Path:
    folder = Path(hydra.sweep.dir).expanduser()
    require_writable(folder, "hydra.sweep.dir")
    if RunFolder(folder).config.exists():
        raise UserError(f"{folder} holds a run. Choose another hydra.sweep.dir.")
    if OmegaConf.is_interpolation(hydra.sweep, "subdir") or hydra.sweep.subdir:
        raise UserError(
            "hydra.sweep.subdir cannot be set: a job's folder is named by its overrides."
        )
    return folder


def run_sweep(application: str, arguments: Arguments) -> int:
    """Run the jobs that the sweeper chooses, compare the runs, and return the exit status."""
    hydra = compose_raw(application, arguments.hydra).hydra
    searches = not hydra.sweeper._target_.endswith(".BasicSweeper")
    sweep = Sweep(_folder(hydra), arguments.hydra, searches)
    training, after = study_overrides(arguments.overrides)
    params = _as_overrides(hydra.sweeper.get("params") or {})
    overrides = [x.input_line or "" for x in _latest(params + training)]
    sweep.varied = tuple(
        x.key_or_group for x in _latest(overrides + after) if x.is_sweep_override()
    )
    _require_possible(sweep, overrides)
    count = 0 if searches else len(set(map(folder_name, expand(overrides))))
    title = "Search" if searches else f"Sweep of {count} job{'s' * (count > 1)}"
    print(f"{title} into {sweep.folder}", flush=True)
    config = sweep_config(sweep.folder, arguments.hydra)
    if params:
        config.hydra.sweeper.params = None  # they are among the overrides, where a typed one wins
    swept = [text for text in overrides if not text.startswith(SEARCHPATH)]
    try:
        with StopRequest().listening():
            drive(config, swept, sweep.run_batch)
            if after:
                sweep.evaluate(after)
    except (UserError, RunFailed):
        sweep.report()
        raise
    sweep.report()
    with suppress(OSError):
        print(
            f"\nThe best trial:\n{(sweep.folder / 'optimization_results.yaml').read_text()}", end=""
        )
    return int(bool(sweep.failures))

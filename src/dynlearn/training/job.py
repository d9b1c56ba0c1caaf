"""One job from its configuration to a finished run folder."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynlearn.calibration.forewarning import announce, announce_long_run
from dynlearn.calibration.survey import Survey, read_survey, write_survey
from dynlearn.config.checks import validate
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config, updated
from dynlearn.errors import RunFailed, UserError
from dynlearn.evaluation import evaluate
from dynlearn.evaluation.results import Results
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.jit import limit_threads
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.build import build_system, restore
from dynlearn.pipeline.candidates import as_model
from dynlearn.pipeline.connection import connected
from dynlearn.pipeline.prepare import Run, prepare
from dynlearn.progress import Progress, silent
from dynlearn.report.findings import Findings
from dynlearn.report.run_report import write_report
from dynlearn.runs.arrays import write_arrays
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import read_checkpoint, write_model
from dynlearn.systems.base import System
from dynlearn.training.loggers import new_run_id, open_logger, publish
from dynlearn.training.loop import assess, make_workers, resumed_module, train
from dynlearn.training.ranks import with_followers
from dynlearn.training.signals import StopRequest

WORTH_KEEPING = 20  # seconds of calls, for whose sake a refused run's folder stays


@dataclass(frozen=True)
class Handed:
    """What a caller in Python gives as objects, where a command gives names."""

    factory: Any = None
    executor: Executor | None = None
    candidate: Dynamics | None = None  # to be judged, and not trained


NOTHING = Handed()


@dataclass(frozen=True)
class Job:
    """Trains, or evaluates a `source` or a candidate. With no `folder`, it writes nothing."""

    config: Config
    folder: RunFolder | None
    resume: bool = False
    progress: Progress = silent
    side_by_side: int = 1  # jobs that share this machine's cores

    def run(
        self, stop: StopRequest, system: System | None = None, handed: Handed = NOTHING
    ) -> tuple[Results, Surrogate]:
        """A mistake of the user's leaves no new folder behind, unless it holds costly answers."""
        settings, folder = validate(self._identified()), self.folder
        if self.resume and folder is not None:
            with folder.locked():
                read_checkpoint(folder)
        with limit_threads(settings.threads):
            system = system or build_system(settings)
            if not self.resume:
                announce(system, settings, self.progress)
            with (
                self._begun(settings, system) as ready,
                connected(system, settings, folder, handed.executor),
            ):
                earlier = self._earlier_survey(settings, system)
                run = prepare(
                    settings, self.progress, system, earlier, handed.factory, handed.candidate
                )
                model = self._existing_model(run, handed)
                ready()
                announce_long_run(system, run.settings, self.progress)
                results, model = self._work(run, model, stop)
        results.config = run.config
        return results, model

    def _identified(self) -> Config:
        logger = self.config["logger"]
        needs_id = logger["name"] == "wandb" and not logger.get("id")
        return updated(self.config, {"logger.id": new_run_id()} if needs_id else {})

    @contextmanager
    def _begun(self, settings: Settings, system: System) -> Iterator[Any]:
        """The folder exists from the first call on, so that a kill loses no answer."""
        folder, checks = self.folder, ["open"]
        if folder is None:
            yield checks.clear
            return
        made = None if self.resume else folder.create(settings.tree)
        try:
            with folder.locked(), _recording_failure(folder, lambda: not checks or not self.resume):
                yield checks.clear
        except (UserError, RunFailed, MemoryError):
            call_count = system.simulator and system.simulator.call_count
            spent = call_count.calls * (call_count.seconds_a_call or 0) if call_count else 0
            if made is not None and checks and spent < WORTH_KEEPING:
                folder.discard(made)
            raise

    def _earlier_survey(self, settings: Settings, system: System) -> Survey | None:
        own = read_survey(self.folder) if self.resume and self.folder is not None else None
        if settings.source is not None:
            return own or read_survey(RunFolder(settings.source.run))
        if own is not None and system.simulator is not None:
            system.simulator.call_count.reuse(own.calls)
        return own

    def _existing_model(self, run: Run, handed: Handed) -> Surrogate | None:
        system, settings, folder = run.system, run.settings, self.folder
        if handed.candidate is not None:
            return as_model(handed.candidate, system, settings)
        if settings.source is None:
            return None
        copied = self.resume and folder is not None and folder.model.exists()
        return restore(
            system, settings, folder if copied and folder else RunFolder(settings.source.run)
        )

    def _work(
        self, run: Run, model: Surrogate | None, stop: StopRequest
    ) -> tuple[Results, Surrogate]:
        folder, config, settings = self.folder, run.config, run.settings
        workers = make_workers(settings, self.progress, jobs=self.side_by_side)
        module = None if model else resumed_module(run, folder)
        model = module.model if module else model
        assert model is not None
        if folder is None:
            results = train(module, workers) if module else evaluate(run, model, workers)
            return results, model
        if run.survey is not None:
            write_survey(folder, run.survey)
        folder.write_config(config)
        if folder.status() != "finished":
            folder.write_record("interrupted")
        if settings.source is not None:
            write_model(folder, model.learned.tensors())
        with open_logger(settings.logger, folder, config) as logger:
            with with_followers(config, str(folder.path)):
                if module is not None:
                    results = train(module, workers, folder, logger, stop)
                elif settings.source is not None:
                    results = assess(run, folder, workers)
                else:
                    results = evaluate(run, model, workers)
            self._write_results(folder, run, results)
            publish(logger, folder, results.metrics, results.verdict)
        return results, model

    def _write_results(self, folder: RunFolder, run: Run, results: Results) -> None:
        """`finished` is written last, so that it vouches for all the other files."""
        layout = {"names": np.array(results.names), "lattice": np.array(results.lattice)}
        layout["angles"] = np.array(run.system.space.angles, int)
        arrays = results.arrays | layout
        write_arrays(folder.arrays, arrays)
        findings = Findings(run.config, results.metrics, arrays)
        write_report(folder, findings, results.verdict, self.progress)
        folder.write_record("finished", results.metrics, verdict=results.verdict)


@contextmanager
def _recording_failure(folder: RunFolder, may_write: Any) -> Iterator[None]:
    """An interruption needs no record: the run has been marked `interrupted` since it began."""
    try:
        yield
    except Exception as error:
        with suppress(RunFailed):
            if may_write() and folder.status() != "finished":
                folder.write_record("failed", error=str(error) or type(error).__name__)
        raise

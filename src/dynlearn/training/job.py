"""One job from its configuration to a finished run folder."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from lightning import Callback
from lightning.pytorch.loggers.logger import DummyLogger

from dynlearn.config.checks import validate
from dynlearn.config.run_folder.arrays import write_arrays
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.labels import write_labels
from dynlearn.config.run_folder.weights import read_checkpoint, write_model
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config, updated
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.reduced import by_whole_states
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.evaluation.evaluator import evaluate
from dynlearn.evaluation.report.findings import Findings
from dynlearn.evaluation.report.run_report import write_report
from dynlearn.evaluation.results import Results
from dynlearn.progress import Progress, silent
from dynlearn.sampling.auto.planned_calls import announce_long_run
from dynlearn.sampling.exploration import Exploration, read_exploration, write_exploration
from dynlearn.sampling.pipeline.build import build_system
from dynlearn.sampling.pipeline.candidates import as_model
from dynlearn.sampling.pipeline.connection import connected
from dynlearn.sampling.pipeline.optimizers import optimizer_class
from dynlearn.sampling.pipeline.prepare import announce_calls, prepare
from dynlearn.sampling.pipeline.run import Run
from dynlearn.systems.base import System
from dynlearn.training.added_callbacks import added_callbacks, blaming
from dynlearn.training.loggers import check_loggers, new_run_id, open_loggers, publish
from dynlearn.training.loop import make_workers, resumed_module, stored_model, train
from dynlearn.training.ranks import joined, with_followers
from dynlearn.training.signals import StopRequest
from dynlearn.training.trainer import check_trainer


@dataclass(frozen=True)
class Handed:
    """What a caller in Python gives as objects, where a command gives names."""

    factory: Any = None
    executor: Executor | None = None
    candidate: Dynamics | None = None  # to be judged, and not trained
    callbacks: Sequence[Callback] = ()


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
        """Do the job. A refused one leaves no new folder, unless that holds paid calls.

        Args:
            stop: Turns a signal into a checkpoint and a stop.
            system: The system, if it has been built already.
            handed: The caller's objects.

        Returns:
            The results, with the resolved configuration, and the model.
        """
        settings, folder = validate(self._identified()), self.folder
        optimizer_class(settings)  # refuses an unknown name, before any long work
        trains = settings.source is None and handed.candidate is None
        added = added_callbacks(settings, others=bool(handed.callbacks)) if trains else {}
        handed = replace(handed, callbacks=[*added.values(), *handed.callbacks])
        check_trainer(settings, handed.callbacks)
        check_loggers(settings.logger)
        if self.resume and folder is not None:
            with folder.locked():
                read_checkpoint(folder)
        with limit_threads(settings.threads):
            system = system or build_system(settings)
            if not self.resume:
                announce_calls(system, settings, self.progress)
            with (
                self._begun(settings) as ready,
                blaming(added),
                connected(system, settings, folder, handed.executor),
            ):
                earlier = self._earlier_exploration(settings, system)
                run = prepare(
                    settings, self.progress, system, earlier, handed.factory, handed.candidate
                )
                model = self._existing_model(run, handed)
                ready()
                announce_long_run(run.problem, run.settings, self.progress)
                results, model = self._work(run, model, stop, handed.callbacks)
        results.config = _with_noise(run, results)
        return results, by_whole_states(run.whole(model)) if handed.candidate is None else model

    def _identified(self) -> Config:
        """The configuration, with the id under which a resumed run finds its log again."""
        logger = validate(self.config).logger
        needs_id = {"wandb", "mlflow"} & set(logger.names) and not logger.id
        return updated(self.config, {"logger.id": new_run_id()} if needs_id else {})

    @contextmanager
    def _begun(self, settings: Settings) -> Iterator[Callable[[], None]]:
        """Make and lock the folder before the first call, so that a kill loses no sample.

        Yields what is to be called once the checks have passed. An interruption needs no record,
        since the folder is marked `interrupted` from the start.
        """
        folder, checks = self.folder, ["open"]
        if folder is None:
            yield checks.clear
            return
        made = None if self.resume else folder.create(settings.tree)
        try:
            with folder.locked():
                try:
                    yield checks.clear
                except Exception as error:
                    with suppress(RunFailed):
                        if not (checks and self.resume) and folder.status() != "finished":
                            folder.write_record("failed", error=str(error) or type(error).__name__)
                    raise
        except (UserError, RunFailed, MemoryError):
            if made is not None and any(folder.answers.glob("*.npy")):
                notice(
                    f"The calls so far are kept. Go on with resume={folder.path}, or give a new "
                    f"run system.answers={folder.answers}."
                )
            elif made is not None and checks:
                folder.discard(made)
            raise

    def _earlier_exploration(self, settings: Settings, system: System) -> Exploration | None:
        """What active learning found, in the run that is resumed or evaluated."""
        own = read_exploration(self.folder) if self.resume and self.folder is not None else None
        if settings.source is not None:
            return own or read_exploration(RunFolder(settings.source.run))
        if own is not None and system.simulator is not None:
            # In a folder of release 0.4 they include a path's first checks, just repeated here.
            count = system.simulator.call_count
            count.reuse(int(min(own.calls, count.left)))
        return own

    def _existing_model(self, run: Run, handed: Handed) -> Surrogate | None:
        """The model that is only to be evaluated, or None if one is to be trained."""
        if handed.candidate is not None:
            return as_model(handed.candidate, run.system, run.settings)
        if run.settings.source is None:
            return None
        own = self.folder if self.resume and self.folder and self.folder.model.exists() else None
        return stored_model(run, own or RunFolder(run.settings.source.run))

    def _work(
        self, run: Run, model: Surrogate | None, stop: StopRequest, callbacks: Sequence[Callback]
    ) -> tuple[Results, Surrogate]:
        folder, loggers = self.folder, []
        workers = make_workers(run.settings, self.progress, jobs=self.side_by_side)
        module = resumed_module(run, folder) if model is None else None
        with ExitStack() as logging, ExitStack() as ranks:
            if folder is not None:
                self._write_inputs(folder, run, model)
                done = 0 if module is None else module.state.step
                opening = open_loggers(run.settings.logger, folder, run.config, done)
                loggers = logging.enter_context(opening)
                ranks.enter_context(with_followers(run.config, str(folder.path)))
            if module is not None:
                results, model = (
                    train(module, workers, folder, loggers, stop, callbacks),
                    module.model,
                )
            else:
                assert model is not None
                results = evaluate(run, model, workers)
            ranks.close()
            if folder is not None:
                self._write_results(folder, run, results)
                step = 0 if module is None else module.state.step + 1
                for logger in loggers:
                    publish(logger, folder, results.metrics, results.verdict, step)
        return results, model

    def _write_inputs(self, folder: RunFolder, run: Run, model: Surrogate | None) -> None:
        """What the other ranks, and a resumed run, start from."""
        if run.sampler.exploration is not None:
            write_exploration(folder, run.sampler.exploration)
        if run.system.labels is not None:
            write_labels(folder, run.system.labels)
        folder.write_config(run.config)
        if folder.status() != "finished":
            folder.write_record("interrupted")
        if model is not None and run.settings.source is not None:
            write_model(folder, model.tensors())

    def _write_results(self, folder: RunFolder, run: Run, results: Results) -> None:
        """`finished` is written last, so that it vouches for all the other files."""
        layout = {"names": np.array(results.names), "lattice": np.array(results.lattice)}
        layout["angles"] = np.array(run.system.space.angles, int)
        arrays = results.arrays | layout
        write_arrays(folder.arrays, arrays)
        if (config := _with_noise(run, results)) != run.config:
            folder.write_config(config)
        findings = Findings(config, results.metrics, arrays)
        write_report(folder, findings, results.verdict, self.progress)
        folder.write_record("finished", results.metrics, verdict=results.verdict)


def _with_noise(run: Run, results: Results) -> Config:
    """The run's configuration, with the kind of noise that was chosen after its training."""
    chose = run.settings.model.noise == "auto"
    return updated(run.config, {"model.noise": results.metrics["noise/kind"]} if chose else {})


def follow(config: Config, folder: str, rank: int, port: int, ready: Callable[[], object]) -> None:
    """Take a further rank's share of the job that the first rank has begun. It writes no results.

    Args:
        config: The job's resolved configuration.
        folder: Its run folder, with the checkpoint or the model to start from.
        rank: This process's number, from 1.
        port: On which the first rank listens.
        ready: Is called before the ranks meet.
    """
    settings, files = validate(config), RunFolder(folder)
    with (
        limit_threads(settings.threads),
        connected(system := build_system(settings), settings, files),
    ):
        run = prepare(settings, system=system, earlier=read_exploration(files))
        workers = make_workers(run.settings, rank=rank)
        module = None if settings.source else resumed_module(run, files)
        added = {} if settings.source else added_callbacks(settings)
        ready()
        with joined(rank, workers.ranks, port), blaming(added):
            if module is None:
                evaluate(run, stored_model(run, files), workers)
            else:
                # A callback may insist on a logger, though only the first rank's writes.
                train(module, workers, files, DummyLogger(), callbacks=list(added.values()))

"""The released `experiment` package, on top of `pipeline` and `samplers`."""

from typing import Any

import torch
from torch import Tensor

from dynlearn._compat.systems import adopt, embed
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.losses import Batch, Objective
from dynlearn.progress import Progress, silent
from dynlearn.sampling.active import Explored
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.pipeline.candidates import comparable_with
from dynlearn.sampling.pipeline.run import Run
from dynlearn.sampling.pool import FixedPool
from dynlearn.sampling.recorded import recorded_rows
from dynlearn.sampling.registry import RecordedRows, Sampler, sampler_class
from dynlearn.sampling.trajectories import StateSet, state_sets
from dynlearn.systems.base import System
from dynlearn.systems.problem import Problem


class _AnyRun(type):
    def __getattr__(cls, name: str) -> Any:
        return getattr(Run, name)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Run)


class Experiment(metaclass=_AnyRun):
    """Makes a `Run` from the released fields."""

    def __new__(  # type: ignore[misc]
        cls,
        config: Config,
        settings: Settings,
        system: System,
        training: StateSet,
        validation: StateSet,
        scale: Tensor,
        survey: Any = None,
        factory: Any = None,
    ) -> Run:
        problem = Problem.of(system)
        sampler: Sampler = Explored(settings, silent, survey)
        vars(problem)["reference"] = system
        if survey is None:
            kind: Any = sampler_class(settings)
            sampler = (FixedPool if kind.precise else kind)(settings, silent)
        sampler.problem, sampler.training, sampler.validation = problem, training, validation
        run = Run(problem, settings, sampler, training, validation, scale, factory)
        vars(run)["config"] = config
        if sampler.precise:
            sampler.ask(run.objective(system.surrogate(system.target)))
        return run


survey = property(lambda run: run.sampler.exploration)
answers = property(lambda run: run.sampler.samples)
seen = property(lambda run: run.sampler.seen)


def segment_rows(self: Run, states: StateSet) -> Tensor:
    return self.sampler.segment_rows(states)


def batch(
    self: Run, objective: Objective, states: StateSet, rows: Tensor, generator: torch.Generator
) -> Batch:
    return self.sampler.batch(objective, states, rows, generator)


def answer_batches(self: Any) -> tuple[Batch, Batch]:
    model = self.system.surrogate(self.system.target)
    training, heldout = self.sampler.split(self.training_objective(model))
    return training, heldout


def network_of(model: Any) -> Any:
    return next(x for x in model.modules() if hasattr(x, "networks")).networks[0]


def require_comparable(candidate: Any, system: System) -> None:
    adopt(system, comparable_with(candidate, Problem.of(system)))


def planned(system: System, settings: Settings, progress: Progress) -> Settings:
    before = Calibration(Problem.of(system), settings, settings.automatic)
    settings = RecordedRows(settings, progress).begin(before).settings
    embed(system, settings.system.delays)
    return settings


def shooting_for(model: Any, system: System, training: StateSet, settings: Settings) -> Any:
    run: Any = Experiment(settings.tree, settings, system, training, training, torch.ones(1))
    return run.shooting(model)


def simulate(
    system: System, starts: Tensor, integrator: Integrator, settings: Settings, progress: Progress
) -> tuple[StateSet, StateSet]:
    return state_sets(Flow(system, integrator, system.space), starts, settings, progress)


def rows_of(states: StateSet, columns: int) -> list[Any]:
    return recorded_rows(states, states.states.shape[1] // columns, 1.0, None)

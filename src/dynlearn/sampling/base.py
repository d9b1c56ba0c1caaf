"""The sampler: where the simulator is called, and how its samples become batches."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import generator_for, spread_evenly
from dynlearn.errors import notice
from dynlearn.losses import Batch, Objective
from dynlearn.progress import Progress
from dynlearn.sampling.auto import diagnoses
from dynlearn.sampling.auto.direct import measure_scales
from dynlearn.sampling.auto.first_run import run_pilot, start_trajectory
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.sampling.auto.segment_budget import (
    PILOT_SHARE,
    require_room,
    validation_size,
    within_budget,
)
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.trajectories import StateSet, start_states, state_sets
from dynlearn.systems.problem import Problem

STEPS, POOL, VALIDATION = range(1, 4)  # keep the random streams apart
CHUNK_NUMBERS = 250_000  # that are asked of the reference at once, for several steps
POOL_PIECE = 1024
PILOT_TOLERANCE = 1e-7
# No pilot run is needed for these: the optimiser decides them, or they have a usual value.
NEED_NO_PILOT = (
    ".eta",
    ".members",
    "optimizer.name",
    "trainer.max_steps",
    "trainer.validate_every",
)


class Sampler(ABC):
    """Chooses the states at which the simulator is called.

    A subclass needs only `propose`. By default the reference is then followed from those states,
    and from perturbed copies of them, for new segments at each step or for a `data.pool` of them.

    Calibration calls `begin`, `pilot` and `explore` in turn. `collect` then gets the result, and
    sets `problem`, `settings`, and the states of the attractor in `training` and `validation`.
    All randomness must come from the generator that is handed in, so that a resumed run asks
    the same.

    Args:
        settings: The run's, with its `auto` keys still open.
        progress: Shows long work.
    """

    precise: ClassVar[bool] = False  # its samples are a fixed set, which Gauss–Newton can fit
    probes: ClassVar[int] = 256  # states of the pilot run at which calibration calls the simulator
    calls: float = math.inf  # that learning may spend, within the cap
    samples: Batch | None = None  # the fixed set, if there is one
    exploration: Exploration | None = None  # what a run folder keeps of it
    problem: Problem
    training: StateSet
    validation: StateSet

    def __init__(self, settings: Settings, progress: Progress) -> None:
        self.settings, self.progress = settings, progress
        self.generator = torch.Generator().manual_seed(settings.data.seed)

    @abstractmethod
    def propose(self, model: Dynamics | None, count: int, generator: torch.Generator) -> Tensor:
        """Return the next states to call the simulator at.

        Args:
            model: The latest fit, or None before the first.
            count: How many states are wanted.
            generator: The source of randomness.

        Returns:
            Full states, `[count, full]`, in physical units.
        """

    @classmethod
    def suited_to(cls, problem: Problem) -> type["Sampler"]:
        """This class, or the one that takes its place for such a `problem`."""
        return cls

    @classmethod
    def usual_calls(cls, problem: Problem, settings: Settings) -> float:
        """What learning a user's simulator is expected to cost, before its pilot run."""
        assert problem.simulator is not None
        require_room(problem)
        tangents = problem.simulator.calls_per_jvp(min(problem.space.dim, 3))
        return 32_768 * (8 + 2 * tangents) if settings.data.pool else 1e7

    def showing_calls(self, problem: Problem) -> AbstractContextManager[object]:
        """The context in which the `problem` is calibrated."""
        return nullcontext()

    def begin(self, calibration: Calibration) -> Calibration:
        """The `calibration` with whatever this sampler knows without a call."""
        return calibration

    def pilot(self, calibration: Calibration) -> Pilot | None:
        """Make the pilot run for this `calibration`; None if it needs none."""
        problem, settings = calibration.problem, calibration.settings
        # A system that was calibrated starts from its pilot run, also when it is resumed.
        calibrated = settings.system.time_scale is not None or problem.simulator is not None
        if not calibrated and all(key.endswith(NEED_NO_PILOT) for key in settings.automatic):
            return None
        require_room(problem)
        trajectory = start_trajectory(problem, self.generator, PILOT_TOLERANCE)
        pilot = run_pilot(problem, trajectory, PILOT_SHARE * problem.max_calls, self.progress)
        diagnoses.require_bounded(pilot)
        most = diagnoses.affordable_jacobians(problem, 400)
        most //= 1 if math.isinf(problem.max_calls) else 4
        if not pilot.at_rest and diagnoses.conserves_volume(problem.reference, trajectory, most):
            notice(diagnoses.CONSERVATIVE)
        return pilot

    def explore(self, calibration: Calibration) -> Calibration:
        """Settle the scales, steps, lengths and η of a `calibration` that has its model."""
        return within_budget(measure_scales(calibration, self.generator))

    def collect(self, problem: Problem, settings: Settings, pilot: Pilot | None) -> None:
        """Find states of the attractor, given the calibration's `problem`, `settings`, `pilot`."""
        self.problem, self.settings = problem, settings
        sets = self._state_sets(pilot, getattr(torch, settings.precision))
        self.training, self.validation = sets

    def _state_sets(self, pilot: Pilot | None, dtype: torch.dtype) -> tuple[StateSet, StateSet]:
        reference, settings, space = self.problem.reference, self.settings, self.problem.space
        generator = generator_for(settings.data.seed, 0)
        # Each trajectory has its own values of the parameters, so a family needs more of them.
        count = settings.data.trajectories * (1 + 3 * len(space.parameters))
        starts = start_states(reference, pilot, 2 * count, generator).to(dtype)
        starts = torch.cat([space.with_spread_parameters(x, generator) for x in starts.chunk(2)])
        flow = reference.flow(integrator_of(settings, long=True))
        return state_sets(flow, starts, settings, self.progress)

    def ask(self, objective: Objective) -> None:  # noqa: B027
        """Set `samples` to what this `objective` needs, if they are a fixed set."""

    @property
    def seen(self) -> Tensor:
        """States `[n, full]` that the reference itself went through, in order."""
        return self.validation.states

    @property
    def paths(self) -> list[np.ndarray]:
        """The unbroken pieces of `seen`, each `[time, full]`."""
        return [self.seen.numpy()]

    @property
    def fitted_paths(self) -> list[np.ndarray]:
        """The unbroken pieces, each `[time, full]`, along which a model's noise is fitted."""
        return [x.numpy() for x in self.training.states.split(self.training.lengths)]

    def true_runs(
        self, members: int, transient: int, steps: int, values: Tensor | None = None
    ) -> np.ndarray | None:
        """Follow the simulator beyond its samples. None if the cap, or a failure, forbids that.

        Args:
            members: How many runs.
            transient: Steps of `system.dt` that are left out of each.
            steps: Those that are kept.
            values: Of the varied parameters, `[p]`, if there are any.

        Returns:
            What is observed of each step, `[members, steps, row]`. A row is a full state of a
            model without memory.
        """
        return None

    def segment_rows(self, states: StateSet) -> Tensor:
        """The rows of `states` at which a segment may start. A simulator goes on from any."""
        return states.segment_starts(0)

    def batch(
        self, objective: Objective, states: StateSet, rows: Tensor, generator: torch.Generator
    ) -> Batch:
        """The `objective`'s segments from these `rows` of `states`, on its model's device."""
        return objective.targets(states.states[rows].to(objective.model.device), generator)

    def draw(self, objective: Objective, count: int, generator: torch.Generator) -> Batch:
        """`count` training segments for the `objective`, from proposed states."""
        starts = self.propose(objective.model, count, generator).to(self.training.states.dtype)
        return objective.targets(starts.to(objective.model.device), generator)

    def validation_batch(self, objective: Objective) -> Batch:
        """The held-out segments for the `objective`."""
        rows = spread_evenly(self.segment_rows(self.validation), validation_size(self.settings))
        generator = generator_for(self.settings.data.seed, VALIDATION)
        return self.batch(objective, self.validation, rows, generator)

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        """The training batches. Each depends on the seed, its step and the rank alone.

        Args:
            objective: Says what a batch holds.
            steps: Their numbers.
            rank: Of this process.
            whole: Whether each is to hold all the samples of a fixed set.
        """
        if count := self.settings.data.pool:
            return self._pooled(self._pool(objective, count), steps, rank)
        return self._streamed(objective, steps, rank)

    def _streamed(self, objective: Objective, steps: range, rank: int) -> Iterator[Batch]:
        """The reference is asked for several steps at once, which spreads the cost of asking."""
        settings, space, method = self.settings, self.problem.space, objective.method
        size, order = settings.data.batch_size, method.highest_order
        width = objective.probe.width(space.compared)
        columns = method.directions if order == 1 and method.directions else width**order
        numbers = size * (settings.m + 1) * (space.dim + space.compared * columns)
        count, chunk = min(max(CHUNK_NUMBERS // numbers, 1), 32), Batch()
        for step in steps:
            index, place = divmod(step, count)
            if place == 0 or not chunk:
                generator = generator_for(settings.seed, STEPS, index, rank)
                chunk = self.draw(objective, count * size, generator)
            yield {key: x[place * size : (place + 1) * size] for key, x in chunk.items()}

    def _pool(self, objective: Objective, count: int) -> Batch:
        generator, pieces = generator_for(self.settings.seed, POOL), []
        with self.progress("Calling the simulator", count) as tick:
            for first in range(0, count, POOL_PIECE):
                pieces.append(self.draw(objective, min(POOL_PIECE, count - first), generator))
                tick(min(POOL_PIECE, count - first))
        return {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}

    def _pooled(self, pool: Batch, steps: range, rank: int) -> Iterator[Batch]:
        size, count = self.settings.data.batch_size, len(pool["nominal"])
        for step in steps:
            generator = generator_for(self.settings.seed, STEPS, step, rank)
            # Neighbours stay together, so that antithetic pairs do.
            firsts = torch.randint(count, ((size + 1) // 2, 1), generator=generator)
            rows = (firsts // 2 * 2 + torch.arange(2)).flatten()[:size] % count
            yield {key: x.index_select(0, rows.to(x.device)) for key, x in pool.items()}


class Segments(Sampler):
    """The paper's sampler: segments that start at random states of the reference's trajectories."""

    def propose(self, model: Dynamics | None, count: int, generator: torch.Generator) -> Tensor:
        states = self.training.states
        return states[torch.randint(len(states), (count,), generator=generator)]

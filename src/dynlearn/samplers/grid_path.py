"""The simulator's path, for fields on a grid. Its samples are read from the disk in batches."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.calibration import from_pulses, symmetries
from dynlearn.calibration.from_fields import LONG_RUN, FieldSizes, outline, suited_conv
from dynlearn.calibration.from_path import held_out
from dynlearn.calibration.pilot import Pilot
from dynlearn.calibration.sizes import first_estimates
from dynlearn.calibration.state import Calibration
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.diagnostics.twins import SEPARATION, twin_growth
from dynlearn.errors import BudgetSpent, UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.numerics.sampling import generator_for, spread_evenly
from dynlearn.progress import tell
from dynlearn.runs.arrays import Rows
from dynlearn.samplers.base import STEPS
from dynlearn.samplers.exploration import Exploration
from dynlearn.samplers.path import ETA, PIECE, SINGLE_SHARE, WHOLE_CAP, OwnPath, require_length
from dynlearn.samplers.trajectories import StateSet
from dynlearn.samplers.walker import Walker
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem

USUAL_STEPS = 3000  # in all, without a cap. Every point of each is a sample
TWIN_SHARE = 0.08  # of the steps, which follow a twin of the path, for its λ₁
FEWEST_STEPS = 50
HELD_NUMBERS = 1_000_000  # of each set of samples that is held in memory
ROUGH = 0.1  # of a perturbation is white, so that the faint short waves are seen to decay too
BLOWN_UP = 10  # times the path's usual change: such a step has left the simulator's domain


class GridPath(OwnPath):
    """As `OwnPath`. Its `samples` are only the few from which a model takes its scales."""

    most_steps, long_run = USUAL_STEPS, LONG_RUN

    def _explore(self, system: Observed, calibration: Calibration) -> Exploration:
        settings, problem, grid = self.settings, calibration.problem, system.space.grid
        assert grid is not None and system.fine is not None
        walker, weight = Walker(system, problem, self.progress), self._perturbed_weight(system)
        cap = problem.calls_asked + problem.calls_left
        given = None if "data.calls" in settings.automatic else settings.data.calls
        calls = min(given or (cap if cap <= WHOLE_CAP else cap / 2), cap)
        steps = math.inf if given or cap <= WHOLE_CAP else USUAL_STEPS
        share, pulses = (1 - TWIN_SHARE) / (1 + weight), from_pulses.calls_for(grid)
        turns = system.baseline is not None and system.fine.fields == grid.fields
        pulses += turns * symmetries.calls_for(grid)
        path = walker.follow(share * steps, share * (calls - pulses))
        require_length(path, problem, FEWEST_STEPS)
        first = self._spin_up(outline(path, grid), system, FEWEST_STEPS)
        path, hidden = path[first:], walker.settled(first)
        if not len(hidden):
            hidden = walker.settled(0)[-1:]
        sizes = FieldSizes.of(path, grid)
        values = first_estimates(problem, calibration.model, True)
        values |= self._from_pulses(system, hidden[-1:].numpy(), sizes)
        values |= suited_conv(grid, sizes, system, len(path))
        values |= {"system.transient": first * values["system.dt"], "method.alpha_mc": weight}
        if "model.name" in settings.automatic:
            tell(self.progress, f"Chose model=conv: {values['model.reason']}.")
        samples = self._symmetries(system, hidden[-1].numpy(), sizes) if turns else {}
        samples |= self._twin(system, walker)
        if weight:
            eta = values["method.eta"] = (
                ETA if "method.eta" in settings.automatic else settings.method.eta
            )
            count = int(min(weight * (first + len(path)), problem.calls_left))
            samples |= self._beside(system, hidden.numpy(), path, sizes, eta, count)
        values["data.calls"] = walker.spent if system.simulator else given or USUAL_STEPS
        seen = torch.from_numpy(path)
        return Exploration(samples, hidden[-1:], seen, problem.calls_asked, values)

    def _from_pulses(self, system: Observed, hidden: ndarray, sizes: FieldSizes) -> Config:
        """The walls and the forcing, from steps at and beside a uniform state."""
        grid, fine = system.space.grid, system.fine
        assert grid is not None and fine is not None
        means = fine.as_fields(hidden).mean(fine.axes)
        still = means.repeat(math.prod(fine.points), 1)

        def step(states: ndarray) -> ndarray:
            lifted = (system.lifted(x[None], still) for x in states)
            return np.concatenate([system.observed(system.stepped(x)) for x in lifted])

        uniform, after = (system.observed(x)[0] for x in (still, system.stepped(still)))
        missed = after
        if system.baseline is not None:  # which may have the same forcing
            missed = after - system.baseline.at(uniform)
        walls = [f"cell:{'+' * grid.fields}"] * 2 * grid.periodic.count(False)
        if walls and system.view.lifts and "model.walls" in self.settings.automatic:
            walls = from_pulses.find_walls(grid, uniform, after, sizes.spread, step)
        return {
            "model.walls": walls,
            "model.forcing": from_pulses.is_uneven(grid, missed, sizes.motion),
        }

    def _symmetries(self, system: Observed, hidden: ndarray, sizes: FieldSizes) -> Batch:
        baseline, fine = system.baseline, system.fine
        assert baseline is not None and fine is not None

        def missed(state: ndarray) -> ndarray:
            before, after = (
                system.observed(x)[0] for x in (state[None], system.stepped(state[None]))
            )
            return sizes.scaled(after - baseline.at(before))

        found = symmetries.find_symmetries(fine, sizes.grid, hidden, missed, sizes.move)
        return {"symmetries": torch.from_numpy(found).double()}

    def _twin(self, system: Observed, walker: Walker) -> Batch:
        """How fast a twin parts from the last stretch of the path, in each of its steps."""
        count = int(TWIN_SHARE * len(walker.rows) / (1 - TWIN_SHARE)) // walker.stride
        hidden = np.concatenate(walker.hidden[-count - 1 :])
        if count < 4 or self.settings.source is not None:
            return {}
        known = iter(hidden[1:, None])
        away = SEPARATION * (hidden[:1] - walker.hidden[-1 - count * 2 // 3])

        def advance(_: ndarray, twin: ndarray) -> tuple[ndarray, ndarray]:
            for _step in range(walker.stride):
                twin = system.stepped(twin)
            tick(walker.stride)
            return next(known), twin

        with (
            self.progress("Following a twin, for λ₁", count * walker.stride) as tick,
            suppress(BudgetSpent),
        ):
            growth = twin_growth(advance, hidden[:1], away, count)[0] / walker.stride
            return {"twin": torch.from_numpy(growth.repeat(walker.stride))}
        return {}

    def _beside(
        self,
        system: Observed,
        hidden: ndarray,
        path: ndarray,
        sizes: FieldSizes,
        eta: float,
        count: int,
    ) -> Batch:
        """One step from each of `count` states that are perturbed by `eta` spreads."""
        draw, pairs, grid = np.random.default_rng(self.settings.data.seed), Rows(), sizes.grid
        tried = 0
        with self.progress("Calling at perturbed states", count) as tick, suppress(BudgetSpent):
            while tried < count:
                size = min(max(HELD_NUMBERS // hidden.shape[1], 1), 16, count - tried)
                near = hidden[draw.integers(len(hidden), size=size)]
                x = system.observed(near) + eta * perturbations(path, sizes, size, draw)
                x = np.maximum(grid.as_fields(x), sizes.floor).reshape(x.shape)
                starts = system.lifted(x, near)
                found = np.stack([system.observed(u) for u in (starts, system.stepped(starts))], 1)
                moves = sizes.scaled(found[:, 1] - found[:, 0]).std(1)
                usual = max(sizes.move, eta * ROUGH)
                pairs.append(found[moves < BLOWN_UP * usual])
                tried += size
                tick(size)
        if len(pairs) < 0.9 * tried:
            notice(
                f"{tried - len(pairs):,} of {tried:,} perturbed steps blew up, and are left out. "
                f"A smaller method.eta than {eta:g} wastes fewer calls.{system.last_error()}"
            )
        return {"perturbed": torch.from_numpy(pairs.array())} if len(pairs) > 1 else {}

    def collect(self, problem: Problem, settings: Settings, pilot: Pilot | None) -> None:
        self.problem, self.settings = problem, settings
        path, beside = self.exploration.seen, self.exploration.samples.get("perturbed")
        if len(path) < 4 * settings.m:
            raise UserError(
                f"m={settings.m} is too long for a path of {len(path)} steps. Lower it."
            )
        # For each kind of sample: the states that a step starts from, and those that it reaches.
        self.steps = {"nominal": (path[:-1], path[1:])}
        if beside is not None:
            self.steps["perturbed"] = beside[:, 0], beside[:, 1]
        if problem.system.baseline is not None and not settings.judged:
            self.steps = {k: (self._after_baseline(x), y) for k, (x, y) in self.steps.items()}
        self.samples = {"nominal": self._few("nominal", False, 1)}
        few = self.samples["nominal"][:, 1], self._few("nominal", True, 1)[:, 1]
        self.training, self.validation = (StateSet.of([x]) for x in few)
        self.path = StateSet(path, (len(path),))

    def _rows(self, kind: str, held: bool, m: int) -> Tensor:
        """Where the training segments of m steps may start, or the held-out ones."""
        count = len(self.steps[kind][0])
        starts = (
            held_out(count) == held if count > FEWEST_STEPS else (np.arange(count) % 6 == 0) == held
        )
        return torch.from_numpy(np.flatnonzero(starts[: count - m + 1]))

    def _read(self, kind: str, rows: Tensor, m: int) -> Tensor:
        starts, ends = self.steps[kind]
        return torch.cat([starts[rows, None], ends[rows[:, None] + torch.arange(m)]], 1)

    def _few(self, kind: str, held: bool, m: int, numbers: float = HELD_NUMBERS) -> Tensor:
        count = max(int(numbers) // (m * self.problem.space.dim), 4)
        return self._read(kind, spread_evenly(self._rows(kind, held, m), count), m)

    def pairs(self) -> Iterator[Tensor]:
        """Some of the path's steps, a few `[n, 2, dim]` at a time."""
        yield from self._few("nominal", False, 1).split(PIECE)

    def validation_batch(self, objective: Objective) -> Batch:
        numbers = HELD_NUMBERS / 8  # each is a sample, and the network holds dozens for each
        lengths = [(kind, objective.m if kind == "nominal" else 1) for kind in self.steps]
        return {k: self._few(k, True, m, numbers).to(objective.model.device) for k, m in lengths}

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        size = self.settings.data.batch_size
        singles = SINGLE_SHARE * self.settings.trainer.max_steps
        # A batch may be a single state, so the two kinds of step count by their numbers alone.
        pairs = [(kind, row) for kind in self.steps for row in self._rows(kind, False, 1)[:, None]]
        segments = [("nominal", row) for row in self._rows("nominal", False, objective.m)[:, None]]
        for step in steps:
            m = 1 if step < singles else objective.m
            known = pairs if m == 1 else segments
            generator = generator_for(self.settings.seed, STEPS, step, rank)
            chosen = torch.randint(len(known), (size,), generator=generator)
            drawn = (known[i] for i in chosen.tolist())
            found = {"nominal": torch.cat([self._read(kind, row, m) for kind, row in drawn])}
            if (group := self.exploration.samples.get("symmetries")) is not None:
                found["symmetry"] = group[torch.randint(len(group), (), generator=generator)].long()
            yield {key: x.to(objective.model.device) for key, x in found.items()}


def perturbations(
    path: ndarray, sizes: FieldSizes, count: int, draw: np.random.Generator
) -> ndarray:
    """`[count, dim]` random fields with the spread and the spectrum of a `[time, dim]` path's.

    They are differences of its states, and so meet its boundary conditions and keep what it keeps.
    """
    grid = sizes.grid
    first, second = path[draw.integers(len(path), size=(2, count))]
    rough = grid.as_fields(np.zeros(first.shape))
    inside = tuple(slice(None) if wraps else slice(2, -2) for wraps in grid.periodic)
    white = grid.as_fields(draw.standard_normal(first.shape))[(..., *inside)]
    rough[(..., *inside)] = white - white.mean(grid.axes, keepdims=True)
    return (first - second) / math.sqrt(2) + ROUGH * sizes.unscaled(rough.reshape(first.shape))

"""What a path of fields on a grid shows of their sizes, and the model that suits them."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy import ndarray

from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.sizes import address_space, usable_memory
from dynlearn.config.tree import Config, flatten
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError, notice
from dynlearn.sampling.auto import from_pulses, symmetries
from dynlearn.sampling.auto.from_path import Coordinates
from dynlearn.sampling.auto.state import Calibration
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed
from dynlearn.systems.retries import CallFailed

SAMPLE_NUMBERS = 2_000_000  # from which sizes are taken
SOLVER_MOVE = 0.75  # spreads that the fields may move in one substep of the model
PUSHED_STEPS = 5  # that a correction takes late in its training, to learn to undo its own errors
MOST_PUSHED = 16  # states in one of its batches, each of which then costs calls of the baseline
MEMBER_POINTS = 40_000  # of all the rollouts that are evaluated
LONG_RUN = 2  # the simulator's, where the cap allows one, in lengths of the path
ROUGH = 0.1  # of a perturbation is white, so that the faint short waves are seen to decay too
BLOWN_UP = 10  # times the path's usual change: such a step has left the simulator's domain
# Training's bytes, as measured: for each number of a batch, and each point, unit and pass.
NUMBER_BYTES, UNIT_BYTES = 1000, 28
STAGES = 4  # passes of the network in one substep


class Effort(NamedTuple):
    """The size of a model and of its training. A grid that outgrows a batch gets fewer steps."""

    channels: int  # filtered fields, in all
    width: int
    depth: int
    points: int  # of the states in a batch
    steps: int


# What hidden scales do is no short formula. A correction is one pass, and so can be deeper.
EQUATIONS = Effort(4, 12, 2, 2048, 3000)
CLOSURE = Effort(8, 16, 2, 3072, 3000)
CORRECTION = Effort(12, 16, 5, 4096, 6000)


@dataclass(frozen=True)
class FieldSizes:
    """Each is `[fields]`, in physical units."""

    grid: Grid
    mean: ndarray
    spread: ndarray  # over the points and the time
    motion: ndarray  # the root mean square of the change in a step
    least: ndarray

    @classmethod
    def of(cls, path: ndarray, grid: Grid, first: int = 0) -> "FieldSizes":
        """From a path on this `grid`, which has settled at the step `first`.

        It is `[time, row]`, or `[pieces, time, row]`.
        """
        pieces = path if path.ndim == 3 else path[None]
        start, path = pieces[:, 0], pieces[:, first:]
        length, over = path.shape[1], (0, *grid.axes)
        count = min(max(SAMPLE_NUMBERS // (grid.dim * len(path)), 8), length - 1)
        rows = np.linspace(0, length - 2, count).astype(int)
        x, later = (grid.as_fields(np.concatenate(path[:, i])) for i in (rows, rows + 1))
        motion = np.sqrt(np.mean((later - x) ** 2, over))
        if (motion <= 1e-9 * abs(x).max(over)).all():
            raise UserError(
                "The simulator's step leaves system.u0 as it is, so there is nothing to learn. "
                "Start from a state that is not at rest, and check that the step returns the new "
                "state."
                if abs(path[:, -1] - start).max() <= 1e-9 * length * abs(start).max()
                else f"The fields have come to rest after {first} steps, so there is nothing to "
                "learn. Start from another system.u0, or set system.transient=0 to learn the way."
            )
        # A field that is the same everywhere and always has no spread to measure.
        spread = np.maximum(x.std(over), 1e-6 * abs(x).max(over) + 1e-12 * x.std(over).max())
        return cls(grid, x.mean(over), spread, motion, x.min(over))

    @property
    def move(self) -> float:
        """The change in a step, in spreads."""
        return float(np.sqrt(np.mean((self.motion / self.spread) ** 2)))

    @property
    def floor(self) -> ndarray:
        """What each field is kept above, `[fields, 1, …]`: zero for one that is never negative."""
        return np.where(self.least >= 0, 0, -np.inf).reshape(-1, *[1] * len(self.grid.axes))

    def scaled(self, changes: ndarray) -> ndarray:
        """`[..., dim]` changes of state, in spreads."""
        return changes / self.spread.repeat(math.prod(self.grid.points))


def perturbations(
    path: ndarray, sizes: FieldSizes, count: int, draw: np.random.Generator
) -> ndarray:
    """`[count, dim]` random fields with the spread and the spectrum of a `[time, row]` path's.

    They are differences of its states, and so meet its boundary conditions and keep what it keeps.
    """
    grid = sizes.grid
    first, second = path[draw.integers(len(path), size=(2, count)), : grid.dim]
    rough = grid.as_fields(np.zeros(first.shape))
    inside = tuple(slice(None) if wraps else slice(2, -2) for wraps in grid.periodic)
    white = grid.as_fields(draw.standard_normal(first.shape))[(..., *inside)]
    rough[(..., *inside)] = white - white.mean(grid.axes, keepdims=True)
    spreads = sizes.spread.repeat(math.prod(grid.points))
    return (first - second) / math.sqrt(2) + ROUGH * (spreads * rough.reshape(first.shape))


def _effort(system: Observed) -> Effort:
    corrects = system.baseline is not None
    return CORRECTION if corrects and system.hides else CLOSURE if system.hides else EQUATIONS


def _may_turn(system: Observed) -> bool:
    """Whether the symmetries of what a baseline misses can be looked for.

    One that holds at some values of varied parameters may fail at others.
    """
    fine, grid = cast(Grid, system.fine), cast(Grid, system.space.grid)
    alike = fine.fields == grid.fields and not system.space.parameters
    return system.baseline is not None and alike


class Fields:
    """Reads a path of fields on a grid. Its members are those of `Coordinates`."""

    fewest_steps = 50
    usual_steps = most_steps = 3000  # every point of each is a sample
    long_run, twin_share, held_numbers = LONG_RUN, 0.08, 1_000_000
    large, delays = True, None
    eta, perturbed_weight, rounds = Coordinates.eta, Coordinates.perturbed_weight, 0
    seen = staticmethod(Coordinates.seen)

    def __init__(
        self, system: Observed, settings: Settings, path: ndarray, first: int, hidden: ndarray
    ) -> None:
        self.system, self.pieces, self.path = system, path[:, first:], path[0, first:]
        self.fine, self.grid = cast(Grid, system.fine), cast(Grid, system.space.grid)
        self.sizes = FieldSizes.of(path, self.grid, first)
        self.at_once = int(np.clip(self.held_numbers // hidden.shape[1], 1, 16))
        self.pulsed = self._walls_and_forcing(hidden[-1:], "model.walls" in settings.automatic)
        self.samples = {"symmetries": self._symmetries(hidden[-1])} if _may_turn(system) else {}

    @staticmethod
    def probing_calls(system: Observed) -> int:
        grid = cast(Grid, system.space.grid)
        return from_pulses.calls_for(grid) + _may_turn(system) * symmetries.calls_for(grid)

    @staticmethod
    def require_memory(system: Observed, settings: Settings, mapped: float) -> None:
        grid, effort = cast(Grid, system.space.grid), _effort(system)
        given = {k: x for k, x in flatten(settings.tree).items() if k not in settings.automatic}
        width = given.get("model.width", max(effort.width, 4 * grid.fields))
        depth = given.get("model.depth", effort.depth)
        resolved(settings, {"model.width": width, "model.depth": depth})  # checks their product
        units = width * depth * (given.get("model.name", "conv") == "conv")
        steps = given.get("system.substeps", 1) * given.get("m", 1)
        passes = STAGES * steps if system.baseline is None else 1
        points = given.get("data.batch_size", 1) * math.prod(grid.points)
        needed = points * (NUMBER_BYTES * grid.fields + UNIT_BYTES * units * passes)
        if needed > (room := min(usable_memory(), address_space() - mapped)):
            raise UserError(
                f"Training on {grid.size} points takes about {needed / 1e9:,.1f} GB of memory, and "
                f"there are {max(room, 0) / 1e9:,.1f} GB. Use system.coarsen, or lower "
                "model.width, model.depth, system.substeps or data.batch_size."
            )

    @staticmethod
    def outline(piece: ndarray, space: Space) -> ndarray:
        """Each field's spread over the grid, and its roughness."""
        grid = cast(Grid, space.grid)
        parts = map(grid.as_fields, np.array_split(piece, math.ceil(piece.size / SAMPLE_NUMBERS)))
        return np.vstack([np.hstack([x.std(grid.axes), np.diff(x).std(grid.axes)]) for x in parts])

    def _walls_and_forcing(self, hidden: ndarray, finds_walls: bool) -> Config:
        """From steps at and beside a uniform state."""
        system, grid, fine = self.system, self.grid, self.fine
        means = fine.as_fields(hidden).mean(fine.axes)
        still = np.hstack([means.repeat(math.prod(fine.points), 1), hidden[:, fine.dim :]])

        def step(states: ndarray) -> ndarray:
            lifted = (system.lifted(x[None], still) for x in states)
            rows = np.concatenate([system.observed(system.stepped(x)) for x in lifted])
            return rows[:, : grid.dim]

        walls, forced = [f"cell:{'+' * grid.fields}"] * 2 * grid.periodic.count(False), True
        try:
            uniform, after = (system.observed(x)[0] for x in (still, system.stepped(still)))
            # A baseline may have the same forcing.
            missed = after if system.baseline is None else after - system.baseline.at(uniform)
            forced = from_pulses.is_uneven(grid, missed, self.sizes.motion)
            if walls and system.view.lifts and finds_walls:
                uniform, after = uniform[: grid.dim], after[: grid.dim]
                walls = from_pulses.find_walls(grid, uniform, after, self.sizes.spread, step)
        except CallFailed as failure:  # not every simulator takes a uniform state
            notice(f"model.walls and model.forcing are guessed, since a probe failed. {failure}")
        return {"model.walls": walls, "model.forcing": forced}

    def _symmetries(self, hidden: ndarray) -> ndarray:
        system, sizes = self.system, self.sizes
        baseline = cast(System, system.baseline)

        def missed(state: ndarray) -> ndarray:
            before = system.observed(state[None])[0]
            after = system.observed(system.stepped(state[None]))[0]
            return sizes.scaled(after - baseline.at(before))

        found = symmetries.find_symmetries(self.fine, self.grid, hidden, missed, sizes.move)
        return found.astype(float)

    def suited_settings(self, path: ndarray, calibration: Calibration) -> Config:
        system, grid, sizes = self.system, self.grid, self.sizes
        dt, length = system.dt or 1, len(self.path)
        points, corrects = math.prod(grid.points), system.baseline is not None
        effort = _effort(system)
        steps = int(effort.steps * np.clip(1.2 * effort.points / points, 0.2, 1))
        batch = max(round(effort.points / points), 1)
        fields = "1 field" if grid.fields == 1 else f"{grid.fields} real fields"
        kinds = ", ".join(grid.kinds)
        return self.pulsed | {
            "model.name": "conv",
            "model.reason": f"its state is {fields} on {grid.size} points ({kinds})",
            "model.filters": max(effort.channels // grid.fields, 2),
            "model.width": max(effort.width, 4 * grid.fields),
            "model.depth": effort.depth,
            "model.input_scale": 1,
            "m": PUSHED_STEPS if effort is CORRECTION else 1,
            "optimizer.name": "soap",
            "trainer.max_steps": steps,
            "trainer.validate_every": steps // 10,
            "data.batch_size": min(batch, MOST_PUSHED) if effort is CORRECTION else batch,
            "evaluation.exponents": 1,
            "evaluation.members": int(np.clip(MEMBER_POINTS // points, 2, 4 if corrects else 16)),
            "evaluation.transient": 0,
            "evaluation.duration": LONG_RUN * length * dt,
            "data.duration": length * dt,
            "system.substeps": math.ceil(sizes.move / SOLVER_MOVE),
            "system.learn_as": "map",
            "system.lattice": False,
            "system.scale": sizes.spread.tolist(),
            "system.time_scale": dt / sizes.move,
        }

    @property
    def scale(self) -> ndarray:
        return self.sizes.spread.repeat(math.prod(self.grid.points))

    def directions(self, count: int, draw: np.random.Generator) -> ndarray:
        return perturbations(self.pieces[draw.integers(len(self.pieces))], self.sizes, count, draw)

    def perturbed(self, x: ndarray, eta: float, draw: np.random.Generator) -> ndarray:
        x = x + eta * self.directions(len(x), draw)
        return np.maximum(self.grid.as_fields(x), self.sizes.floor).reshape(x.shape)

    def usable(self, pairs: ndarray, eta: float) -> ndarray:
        moves = self.sizes.scaled((pairs[:, 1] - pairs[:, 0])[:, : self.grid.dim]).std(1)
        return moves < BLOWN_UP * max(self.sizes.move, eta * ROUGH)


Reading = Coordinates | Fields

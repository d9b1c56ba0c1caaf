"""What a path of fields on a grid shows of their sizes, and the model that suits them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dynlearn.config.tree import Config
from dynlearn.errors import UserError
from dynlearn.numerics.grid import Grid
from dynlearn.systems.observed import Observed

SAMPLE_NUMBERS = 2_000_000  # from which sizes are taken
SOLVER_MOVE = 0.75  # spreads that the fields may move in one substep of the model
PUSHED_STEPS = 5  # that a correction takes in the last part of its training
MOST_PUSHED = 16  # states in one of its batches, each of which then costs calls of the baseline
MEMBER_POINTS = 40_000  # of all the rollouts that are evaluated
LONG_RUN = 2  # the simulator's, where the cap allows one, in lengths of the path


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


def outline(path: ndarray, grid: Grid) -> ndarray:
    """Each field's spread over the grid, and its roughness, along a `[time, dim]` path."""
    rows = []
    for piece in np.array_split(path, -(-path.size // SAMPLE_NUMBERS)):
        x = grid.as_fields(piece)
        rows.append(np.hstack([x.std(grid.axes), np.diff(x).std(grid.axes)]))
    return np.concatenate(rows)


@dataclass(frozen=True)
class FieldSizes:
    """Each is `[fields]`, in physical units."""

    grid: Grid
    mean: ndarray
    spread: ndarray  # over the points and the time
    motion: ndarray  # the root mean square of the change in a step
    least: ndarray

    @classmethod
    def of(cls, path: ndarray, grid: Grid) -> "FieldSizes":
        """From a `[time, dim]` path on this `grid`."""
        count = min(max(SAMPLE_NUMBERS // grid.dim, 8), len(path) - 1)
        rows, over = np.linspace(0, len(path) - 2, count).astype(int), (0, *grid.axes)
        x = grid.as_fields(path[rows])
        motion = np.sqrt(np.mean((grid.as_fields(path[rows + 1]) - x) ** 2, over))
        if (motion <= 1e-9 * abs(x).max(over)).all():
            raise UserError(
                "The fields are at rest along the simulator's path, so there is nothing to learn. "
                "Start from another system.u0, or set system.transient=0 to learn the way there."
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

    def unscaled(self, changes: ndarray) -> ndarray:
        """The reverse of `scaled`."""
        return changes * self.spread.repeat(math.prod(self.grid.points))


def planned_conv(grid: Grid, system: Observed) -> Config:
    """The keys of the model, its training and its evaluation that the `grid` of a `system` sets."""
    points, corrects = math.prod(grid.points), system.baseline is not None
    effort = CORRECTION if corrects and system.hides else CLOSURE if system.hides else EQUATIONS
    steps = int(effort.steps * np.clip(1.2 * effort.points / points, 0.2, 1))
    batch = max(round(effort.points / points), 1)
    fields = "1 field" if grid.fields == 1 else f"{grid.fields} real fields"
    return {
        "model.name": "conv",
        "model.reason": f"its state is {fields} on {grid.size} points ({', '.join(grid.kinds)})",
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
    }


def suited_conv(grid: Grid, sizes: FieldSizes, system: Observed, length: int) -> Config:
    """`planned_conv`, with the keys that follow from the `sizes` along a path of this `length`."""
    dt = system.dt or 1
    return planned_conv(grid, system) | {
        "data.duration": length * dt,
        "data.pool": None,
        "method.eta": 0.0,
        "method.alpha_mcjac": 0,
        "system.dt": dt,
        "system.substeps": math.ceil(sizes.move / SOLVER_MOVE),
        "system.learn_as": "map",
        "system.rollout_dt": None,
        "system.stiff": False,
        "system.lattice": False,
        "system.delays": None,
        "system.scale": sizes.spread.tolist(),
        "system.time_scale": dt / sizes.move,
        "evaluation.transient": 0,
        "evaluation.duration": LONG_RUN * length * dt,
    }

"""What stored fields show of their walls and of any forcing, with no simulator to ask."""

from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np
from numpy import ndarray

from dynlearn.config.tree import Config
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.waves import PLACES, mirrored
from dynlearn.errors import UserError
from dynlearn.sampling.auto.from_fields import SAMPLE_NUMBERS, Fields, FieldSizes
from dynlearn.systems.observed import Observed

ORDER = 4  # of the differences by which a field's smoothness is measured
POOLED = 8  # pieces, at most, from which the sizes are taken
PARTS = 8  # of the record, whose means are compared
STEADY = 3  # times the variance that chance would give it: such a mean pattern is forced


def find_walls(grid: Grid, states: ndarray) -> list[str]:
    """`model.walls` from `[n, dim]` `states`: the mirrors that continue them most smoothly."""
    fields = grid.as_fields(states - states.mean(0))  # a value that a wall holds is then zero
    walls = []
    for axis in np.flatnonzero(np.logical_not(grid.periodic)):
        along = np.moveaxis(fields, (1, 2 + axis), (0, -1))
        lines = along.reshape(grid.fields, -1, along.shape[-1])
        for from_wall in (lines, lines[..., ::-1]):
            kinks = [_kink(from_wall, f"{place}:{sign}") for place, sign in product(PLACES, "+-")]
            misfits = np.log(np.reshape(kinks, (len(PLACES), 2, grid.fields)) + 1e-300)
            best = int(misfits.min(1).sum(1).argmin())
            signs = "".join("+-"[i] for i in misfits[best].argmin(0))
            walls.append(f"{list(PLACES)[best]}:{signs}")
    return walls


def _kink(lines: ndarray, wall: str) -> ndarray:
    """How rough each field is across a `wall` at the start of its `[fields, n, points]` `lines`."""
    index, factors = mirrored(lines.shape[-1], 1, wall, wall)
    beyond = lines[..., index[-ORDER // 2 :]] * factors[0, -ORDER // 2 :]
    continued = np.concatenate([beyond, lines[..., :ORDER]], -1)
    return np.asarray(np.square(np.diff(continued, ORDER)).mean((1, 2)))


def is_forced(grid: Grid, states: ndarray) -> bool:
    """Whether successive `[n, dim]` `states` have a mean that differs from place to place."""
    means = np.array([x.mean(0) for x in np.array_split(states, min(PARTS, len(states)))])
    patterns = grid.as_fields(means)
    patterns = patterns - patterns.mean(grid.axes, keepdims=True)
    by_chance = patterns.var(0, ddof=1).mean(grid.axes) / len(means)
    return bool((np.square(patterns.mean(0)).mean(grid.axes) > STEADY * by_chance).any())


class StoredFields(Fields):
    """Reads the `pieces` of a record of a `system`, each `[time, dim]`, with no call to make."""

    twin_share = 0

    def __init__(self, system: Observed, pieces: list[ndarray]) -> None:
        self.system, self.path, self.samples = system, max(pieces, key=len), {}
        self.fine = self.grid = grid = cast(Grid, system.space.grid)
        moving = [x for x in pieces if abs(x[1] - x[0]).max() > 1e-6 * abs(x[0]).max()]
        if not moving:
            raise UserError("The fields of system.path never change, so there is nothing to learn.")
        sizes = [FieldSizes.of(x, grid) for x in moving[:: -(-len(moving) // POOLED)]]
        means, spreads, motions = np.array([(x.mean, x.spread, x.motion) for x in sizes]).swapaxes(
            0, 1
        )
        spread = np.sqrt(np.mean(spreads**2, 0) + means.var(0))
        self.sizes = replace(sizes[0], spread=spread, motion=np.sqrt(np.mean(motions**2, 0)))
        stride = -(-sum(x.size for x in pieces) // max(SAMPLE_NUMBERS, PARTS * grid.dim))
        states = np.concatenate([x[::stride] for x in pieces])
        self.pulsed: Config = {"model.walls": find_walls(grid, states)}
        self.pulsed["model.forcing"] = is_forced(grid, states)

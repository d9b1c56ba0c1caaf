"""What a few steps from a uniform state show of a grid: its walls, and any forcing."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.waves import PLACES

Step = Callable[[ndarray], ndarray]  # of `[n, dim]` states
PULSE = 0.02  # of a field's spread: nearly linear, and far above rounding
UNEVEN = 1e-3  # of a step's motion. A weaker forcing is within the error that a model has anyway


def calls_for(grid: Grid) -> int:
    """How many steps `find_walls` and the uniform state take on this `grid`."""
    return 1 + 3 * grid.fields * grid.periodic.count(False)


def is_uneven(grid: Grid, after: ndarray, motion: ndarray) -> bool:
    """Whether the `[dim]` state `after` a uniform one varies, beside each field's `motion`."""
    return not (np.ptp(grid.as_fields(after), grid.axes) <= UNEVEN * motion).all()


def _misfits(middle: ndarray, near: ndarray) -> ndarray:
    """How ill each place and sign explain the response `near` a wall, by the method of images.

    Args:
        middle: `[fields, n]`: along an axis, each field's response to its own pulse at n // 2.
        near: The same for a pulse at point 1.

    Returns:
        `[places, 2, fields]`, for an even mirror and an odd one.
    """
    n = middle.shape[1]
    kernel, points = np.pad(middle, ((0, 0), (0, n))), np.arange(n // 2) + n // 2
    direct, signs = kernel[:, points - 1], np.array([1, -1])[:, None, None]
    images = [kernel[:, points - round(2 * place - 1)] for place in PLACES.values()]
    errors = np.array([direct + signs * image - near[:, : n // 2] for image in images])
    return np.square(errors).sum(-1) / (np.square(middle).sum(1) + 1e-300)


def find_walls(
    grid: Grid, uniform: ndarray, after: ndarray, spreads: ndarray, step: Step
) -> list[str]:
    """The mirrors that best stand for the walls of each bounded axis, as `model.walls` lists them.

    Args:
        grid: Of the states.
        uniform: A `[dim]` state that is the same at each point.
        after: That state one step later.
        spreads: Of each field.
        step: Advances states.
    """
    walls, fields = [], np.arange(grid.fields)
    for axis in np.flatnonzero(np.logical_not(grid.periodic)):
        n = grid.points[axis]
        states = grid.as_fields(np.tile(uniform, (3, grid.fields, 1)))
        along = np.moveaxis(states, 3 + axis, 3)
        for pulses, point in zip(along, (n // 2, 1, n - 2), strict=True):
            for field in fields:
                pulses[field, field, point] += PULSE * spreads[field]
        change = step(states.reshape(-1, grid.dim)) - after
        own = change.reshape(states.shape)[:, fields, fields]
        lines = np.moveaxis(own, 2 + axis, 2).reshape(3, grid.fields, n, -1).mean(-1)
        middle, low, high = np.nan_to_num(lines, nan=0, posinf=0, neginf=0)
        turned = np.roll(middle[:, ::-1], 1 - n % 2, 1)  # with its pulse at n // 2 again
        for misfits in (_misfits(middle, low), _misfits(turned, high[:, ::-1])):
            misfits = misfits.round(12)  # a field that does not spread suits any, so the first
            best = int(misfits.min(1).sum(1).argmin())
            signs = "".join("+-"[i] for i in misfits[best].argmin(0))
            walls.append(f"{list(PLACES)[best]}:{signs}")
    return walls

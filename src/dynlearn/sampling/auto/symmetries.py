"""The mirrors and turns of a grid under which what a baseline misses stays the same.

Each one makes a new sample of every old one. A forcing that both solvers have is no obstacle.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.grid import Grid

ALIKE = 0.15  # of a miss. The wrong sign changes all of it, and a shared forcing a few percent
Move = tuple[int, ...]  # one axis to mirror, or two to swap


def _moves(grid: Grid) -> Iterator[Move]:
    yield from ((axis,) for axis in grid.axes)
    for a, b in combinations(grid.axes, 2):
        if (grid.points[a], grid.periodic[a]) == (grid.points[b], grid.periodic[b]):
            yield a, b


def _signs(fields: int) -> ndarray:
    """That are tried: none turned, all, as of a vorticity, or one, as of a velocity."""
    return np.unique([np.ones(fields), -np.ones(fields), *(1 - 2 * np.eye(fields))], axis=0)


def calls_for(grid: Grid) -> int:
    """How many steps `find_symmetries` takes on this `grid`."""
    return 1 + len(list(_moves(grid))) * len(_signs(grid.fields))


def _as_places(grid: Grid, move: Move, signs: ndarray) -> ndarray:
    """For each flat coordinate, the one that it is taken from, counted from 1 and with its sign."""
    places = grid.as_fields(np.arange(1, grid.dim + 1))
    if len(move) == 2:
        places = places.swapaxes(*move)
    else:
        places = np.roll(np.flip(places, move), grid.periodic[move[0]], move)
    return (places.reshape(grid.fields, -1) * signs[:, None].astype(int)).ravel()


def moved(states: ndarray, places: ndarray) -> ndarray:
    """`[..., dim]` states under one of the symmetries that `find_symmetries` gives."""
    return states[..., abs(places) - 1] * np.sign(places)


def find_symmetries(
    fine: Grid, grid: Grid, state: ndarray, missed: Callable[[ndarray], ndarray], motion: float
) -> ndarray:
    """Try each mirror and each swap of axes, and return the group of those that hold.

    Args:
        fine: The simulator's grid.
        grid: The model's, with as many fields.
        state: Of the simulator, `[fine.dim]`, on its attractor.
        missed: What the baseline misses in a step from such a state, `[grid.dim]`, in spreads.
        motion: The size of a step's change, in spreads.

    Returns:
        `[count, grid.dim]`, as `moved` takes them. The first changes nothing.
    """
    miss, signs, found = missed(state), _signs(grid.fields), []
    for move in _moves(grid):
        tried = [_as_places(grid, move, x) for x in signs]
        errors = [
            np.std(missed(moved(state, _as_places(fine, move, x))) - moved(miss, places))
            for x, places in zip(signs, tried, strict=True)
        ]
        if min(errors) < ALIKE * min(float(miss.std()), motion):
            found.append(tried[int(np.argmin(errors))])
    group = [np.arange(1, grid.dim + 1)]
    for member in group:  # which grows until nothing new comes
        for places in found:
            if not any(np.array_equal(moved(member, places), x) for x in group):
                group.append(moved(member, places))
    return np.array(group)

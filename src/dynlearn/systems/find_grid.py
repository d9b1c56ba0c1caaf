"""Works out a state's grid from its shape, and from how a step answers a pulse."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.grid import MOST_AXES, MOST_FIELDS, SHORTEST_AXIS, Grid

PULSE = 1e-2  # of the state's size: small, but far above the rounding of float32
LOCAL = 3  # times as strongly as the farthest points must a pulse's neighbours feel it
FELT = 0.1  # of the strongest answer to a pulse, beside its own place
WRAPS = 0.2  # of what the neighbours feel, which must come round the end of a periodic axis


def likely_grid(shape: tuple[int, ...], is_complex: bool) -> Grid | None:
    """The periodic grid that a state of this `shape` would be, if its shape allows one."""
    axes = len(shape) - (len(shape) > MOST_AXES or min(shape[:1], default=0) < SHORTEST_AXIS)
    if not 0 < axes <= MOST_AXES or len(shape) > axes + 1 or min(shape[-axes:]) < SHORTEST_AXIS:
        return None
    grid = Grid(shape, (True,) * axes, is_complex)
    return grid if grid.fields <= MOST_FIELDS else None


def with_fields_first(shape: tuple[int, ...], is_complex: bool) -> Grid | None:
    """The grid that a state would be with its last axis first, if that seems to count fields."""
    if len(shape) < 2 or shape[-1] >= min(shape[:-1]) or min(shape[:-1]) < SHORTEST_AXIS:
        return None
    grid = Grid((shape[-1], *shape[:-1]), (True,) * (len(shape) - 1), is_complex)
    return grid if grid.fields <= MOST_FIELDS and len(grid.axes) <= MOST_AXES else None


def _is_scattered(felt: ndarray) -> bool:
    """Whether a pulse in the middle of an axis is `felt` in many clusters, with more gaps between.

    So it is where a mesh is numbered row by row. A wave on a grid has two fronts at the most.
    """
    others = np.delete(felt, len(felt) // 2)
    places = np.flatnonzero(felt > FELT * others.max())
    clusters = 1 + np.count_nonzero(np.diff(places) > 1)
    return bool(clusters > 2 and 2 * len(places) < np.ptp(places) + 1)


def find_grid(likely: Grid, start: ndarray, step: Callable[[ndarray], ndarray]) -> Grid | None:
    """Find which axes wrap round, from two steps and two more for each axis.

    Args:
        likely: What `likely_grid` gave.
        start: A flat state.
        step: Advances `[n, dim]` states.

    Returns:
        None if a point's neighbours in the array are not its neighbours in space.
    """
    middle = [n // 2 for n in likely.points]
    ends = [[*middle[:i], end, *middle[i + 1 :]] for i in range(len(middle)) for end in (0, -1)]
    states = likely.as_fields(np.tile(start, (2 + len(ends), 1)))
    sizes = PULSE * np.maximum(abs(states[0]).max(likely.axes), PULSE * (abs(start).max() or 1))
    for state, place in zip(states[1:], [middle, *ends], strict=True):
        state[(slice(None), *place)] += sizes
    after = likely.as_fields(step(states.reshape(len(states), -1)))
    felt, periodic = abs(after[1:] - after[0]).max(1), []
    for axis, n in enumerate(likely.points):
        others = tuple(i for i in range(len(middle)) if i != axis)
        inner, first, last = (felt[i].max(others) for i in (0, 1 + 2 * axis, 2 + 2 * axis))
        near = inner[[n // 2 - 1, n // 2 + 1]].max()
        if not near > LOCAL * inner[0] or _is_scattered(inner):
            return None
        # A flow may carry the pulse one way only, so both ends are tried.
        periodic.append(bool(max(first[-1], last[0]) > WRAPS * max(first[1], last[-2], near / 10)))
    return Grid(likely.shape, tuple(periodic), likely.is_complex)

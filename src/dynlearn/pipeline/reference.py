"""`system.reference`: a stored long run of the simulator, as the model sees it."""

import math

import numpy as np
from numpy import ndarray

from dynlearn.config.schema import SystemSettings
from dynlearn.errors import UserError, notice
from dynlearn.readers.long_run import KEY, LongRun, open_long_run
from dynlearn.runs.arrays import Rows
from dynlearn.simulators.states import Layout
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed

FEWEST_STATES = 64  # four for each block of its statistics
PIECE_NUMBERS = 1_000_000  # that are read at once
EVEN = 0.02  # of a step: times in single precision are no more even than this
OTHER_SPACING = 1.5  # times the path's change in a step, beyond which rows are not one step apart


def _holds(stored: LongRun, layout: Layout) -> bool:
    shapes = layout.shape, layout.real_shape
    return [n for n in stored.shape if n > 1] in ([n for n in x if n > 1] for x in shapes)


def _spacing(stored: LongRun, section: SystemSettings) -> float | None:
    """The steps from one row to the next, if the file has times."""
    if stored.times is None:
        return None
    gaps = np.diff(stored.times.astype(float)) / section.dt
    spacing = float(gaps.mean())
    whole = max(spacing, 1 / spacing) if spacing > 0 else math.nan
    if not (np.ptp(gaps) <= 2 * EVEN * spacing and abs(whole - np.round(whole)) <= EVEN):
        raise UserError(
            f"{KEY}={section.reference} has rows {section.dt * gaps.min():g} to "
            f"{section.dt * gaps.max():g} apart. They must be even, and a whole multiple or "
            f"fraction of system.dt={section.dt:g}."
        )
    return round(spacing) if spacing >= 1 - EVEN else 1 / round(whole)


def require_reference(section: SystemSettings, system: System) -> None:
    """Refuse a file that this `section` names, unless it is a run of this `system`."""
    assert section.reference is not None
    if not isinstance(system, Observed) or system.space.grid is None:
        raise UserError(f"{KEY} is for fields on a grid. Give system.grid, or leave it out.")
    with open_long_run(section.reference, section.variables) as stored:
        layouts = system.view.layout, system.view.seen
        if not any(_holds(stored, x) for x in layouts):
            wanted = " or ".join(dict.fromkeys(str(list(x.shape)) for x in layouts))
            raise UserError(
                f"{KEY}={section.reference} holds states of shape {list(stored.shape)}, and this "
                f"run's are {wanted}. Time must come first; system.variables picks the fields."
            )
        if (
            len(stored) < FEWEST_STATES
            or len(stored) * (_spacing(stored, section) or 1) < FEWEST_STATES
        ):
            raise UserError(
                f"{KEY}={section.reference} holds only {len(stored)} states. Give at least "
                f"{FEWEST_STATES}, over as many steps; thousands are better."
            )


def read_reference(
    section: SystemSettings, system: Observed, path: ndarray
) -> tuple[ndarray, int | None]:
    """Read a file that has passed `require_reference`.

    Args:
        section: Names the file.
        system: Says what is seen of each state.
        path: The simulator's own, `[time, dim]`, whose pace shows the spacing if the file does not.

    Returns:
        The states `[time, dim]`, and the steps from one to the next, or None if that is not known.
    """
    assert section.reference is not None
    rows = Rows()
    with open_long_run(section.reference, section.variables) as stored:
        spacing, seen = _spacing(stored, section), _holds(stored, system.view.seen)
        seen &= not _holds(stored, system.view.layout)
        layout, stride = (
            system.view.seen if seen else system.view.layout,
            math.ceil(round(1 / (spacing or 1), 6)),
        )
        piece = stride * max(PIECE_NUMBERS // layout.dim, 1)
        for first in range(0, len(stored), piece):
            x = stored.states(slice(first, first + piece, stride))
            x = x.reshape(len(x), -1)
            x = (
                x.astype(float)
                if x.shape[1] == layout.dim and x.dtype.kind != "c"
                else layout.flat(x, (len(x),))
            )
            if not (finite := np.isfinite(x).all(1)).all():
                raise UserError(
                    f"{KEY}={section.reference} has a missing or infinite value in row "
                    f"{first + stride * finite.argmin()}, from 0. Cut the run before it."
                )
            rows.append(x if seen else system.observed(x))
    states = rows.array()
    if spacing is not None:
        return states, math.ceil(spacing)
    theirs, ours = (_usual_change(x) for x in (states, path))
    if 1 / OTHER_SPACING < theirs / ours < OTHER_SPACING:
        return states, 1
    notice(
        f"The rows of {section.reference} seem not to be one system.dt apart, and it gives no "
        "times. So time correlations are not compared."
    )
    return states, None


def _usual_change(states: ndarray) -> float:
    rows = np.linspace(0, len(states) - 2, 32).astype(int)
    return float(np.std(states[rows + 1] - states[rows]))

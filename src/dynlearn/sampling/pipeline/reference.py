"""`system.reference`: a stored long run of the simulator, as the model sees it."""

import math
import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy import ndarray

from dynlearn.config.run_folder.arrays import Rows
from dynlearn.config.schema import Settings, SystemSettings
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError, notice
from dynlearn.systems.base import System
from dynlearn.systems.records.files import SUFFIXES
from dynlearn.systems.records.long_run import KEY, LongRun, open_long_run
from dynlearn.systems.simulators.states import Layout

FEWEST_STATES = 64  # four for each block of its statistics
PIECE_NUMBERS = 1_000_000  # that are read at once
EVEN = 0.02  # of a step: times in single precision are no more even than this
OTHER_SPACING = 1.5  # times the path's change in a step, beyond which rows are not one step apart
NETCDF = (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf")


def _as_table(name: str, variables: list[str] | None, forced: bool) -> LongRun:
    """The longest unbroken piece of what `system.path` would read under this `name`."""
    from dynlearn.systems.records import read_trajectories  # pandas is slow to import

    one_array = len(variables or ()) == 1 and Path(name).suffix.lower() in (".npz", ".mat")
    picks: dict[str, Any] = {"columns": variables}
    picks = {"variable": variables[0]} if variables and one_array else picks
    try:
        read = read_trajectories(name, **picks)
    except UserError as error:
        cause = re.sub("`(columns|variable)`", "system.variables", str(error))
        raise UserError(f"{KEY}={name} cannot be read. {cause.replace('`path`', KEY)}") from None
    states, whole = max(read.states, key=len), len(read.states) == 1
    if not whole:
        notice(f"{name} is in {len(read.states)} pieces. The longest is the reference.")
    start = read.start if whole else None
    if read.dt is None or (forced and start is None):
        return LongRun([states])
    return LongRun([states], (start or 0) + read.dt * np.arange(len(states)))


def _opened(section: SystemSettings, system: System) -> AbstractContextManager[LongRun]:
    """Fields are read as they are needed. Any other file is read whole, as data are."""
    name, layout = str(section.reference), system.view.layout
    suffix = Path(name).suffix.lower()
    shaped = system.space.grid is not None or len(layout.real_shape) > 1
    if suffix in NETCDF or (shaped and suffix not in set(SUFFIXES) - {".npy"}):
        return open_long_run(name, section.variables)
    return nullcontext(_as_table(name, section.variables, system.space.forced))


def _holds(stored: LongRun, layout: Layout) -> bool:
    shapes = layout.shape, layout.real_shape, (layout.dim,)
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


def require_reference(settings: Settings, system: System) -> None:
    """Refuse the file that the `settings` name, unless it is a run of this `system`."""
    section, named = settings.system, f"{KEY}={settings.system.reference}"
    if system.recorded:
        raise UserError(f"{KEY} is for a simulator, and not for system=data. Leave it out.")
    if system.space.parameters:
        raise UserError(
            f"{KEY} is a run at one value of each parameter, and system.vary needs one at each of "
            "several. Leave one of them out."
        )
    with _opened(section, system) as stored:
        if stored.times is None and system.space.forced:
            raise UserError(
                f"{named} gives no times of unbroken rows, which the forcing needs. Add a column "
                "or a coordinate named time."
            )
        if stored.times is not None and "system.dt" in settings.automatic:
            raise UserError(
                f"{named} has rows at given times, so the step cannot be left open. Give their "
                "interval, or a whole multiple or fraction of it, as system.dt."
            )
        layouts = system.view.layout, system.view.seen
        if not any(_holds(stored, x) for x in layouts):
            wanted = " or ".join(dict.fromkeys(str(list(x.shape)) for x in layouts))
            raise UserError(
                f"{named} holds states of shape {list(stored.shape)}, and this "
                f"run's are {wanted}. Time must come first; system.variables picks from the file."
            )
        count = len(stored)
        if count < FEWEST_STATES or count * (_spacing(stored, section) or 1) < FEWEST_STATES:
            raise UserError(
                f"{named} holds only {count} states. Give at least "
                f"{FEWEST_STATES}, over as many steps; thousands are better."
            )


def read_reference(
    section: SystemSettings, system: System, path: ndarray
) -> tuple[ndarray, int | None]:
    """Read a file that has passed `require_reference`.

    Args:
        section: Names the file.
        system: Says what is seen of each state.
        path: The simulator's own, `[time, row]`, whose pace shows the spacing if the file does not.

    Returns:
        The rows `[time, row]`, which end in the time if there is a forcing; and the steps from one
        to the next, or None if that is not known.
    """
    rows, view, space = Rows(), system.view, system.space
    with _opened(section, system) as stored:
        spacing, whole = _spacing(stored, section), _holds(stored, view.layout)
        layout = view.layout if whole else view.seen
        stride = math.ceil(round(1 / (spacing or 1), 6))
        piece = stride * max(PIECE_NUMBERS // layout.dim, 1)
        for first in range(0, len(stored), piece):
            chosen = slice(first, first + piece, stride)
            x = stored.states(chosen)
            x = x.reshape(len(x), -1)
            flat = x.shape[1] == layout.dim and x.dtype.kind != "c"
            x = x.astype(float) if flat else layout.flat(x, (len(x),))
            if not (finite := np.isfinite(x).all(1)).all():
                raise UserError(
                    f"{KEY}={section.reference} has a missing or infinite value in row "
                    f"{first + stride * finite.argmin()}, from 0. Cut the run before it."
                )
            x = replace(space, period=None).wrap_(view.observed(x) if whole else x)
            timed = space.period is not None and stored.times is not None
            rows.append(
                np.c_[x, cast(ndarray, stored.times)[chosen] % space.period] if timed else x
            )
    states = rows.array()
    if spacing is not None:
        return states, math.ceil(spacing)
    theirs, ours = (_usual_change(x, space) for x in (states, path))
    if 1 / OTHER_SPACING < theirs / ours < OTHER_SPACING:
        return states, 1
    notice(
        f"The rows of {section.reference} seem not to be one system.dt apart, and it gives no "
        "times. So time correlations are not compared."
    )
    return states, None


def _usual_change(states: ndarray, space: Space) -> float:
    rows = np.linspace(0, len(states) - 2, 32).astype(int)
    return float(np.std(space.difference(states[rows + 1], states[rows])))

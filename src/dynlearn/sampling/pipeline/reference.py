"""`system.reference`: a stored long run of the simulator, as the model sees it."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numpy import ndarray

from dynlearn.config.run_folder.arrays import Rows
from dynlearn.config.schema import Settings, SystemSettings
from dynlearn.errors import UserError, notice
from dynlearn.sampling.pipeline.spacing import EVEN, best_spacing, even_times, possible_spacings
from dynlearn.systems.base import System
from dynlearn.systems.records import read_trajectories
from dynlearn.systems.records.cf_times import Times
from dynlearn.systems.records.continuing import whole_runs
from dynlearn.systems.records.files import LABELLED, file_format, find_files
from dynlearn.systems.records.missing import HUGE
from dynlearn.systems.records.stored import BLOCK_NUMBERS, StoredRun, open_runs
from dynlearn.systems.records.variables import Choice
from dynlearn.systems.simulators.states import Layout

KEY = "system.reference"
FEWEST_STATES = 64  # four for each block of its statistics
PACE_ROWS = 256  # at which the change from row to row is measured


def open_reference(
    name: str, variables: list[str] | None, shaped: bool = False, forced: bool = False
) -> StoredRun:
    """The longest unbroken run of what `system.path` would read under this `name`.

    Args:
        name: Of the files. Fields are read as they are needed, and a table is read whole.
        variables: Those of the files that make a state.
        shaped: Whether a state has axes, so that a `.npy` file is no table.
        forced: Whether the times must be the run's own, and not merely as far apart.
    """
    try:
        files = find_files(name)
        if {file_format(x) for x in files} <= {*LABELLED, *["npy"] * shaped}:
            runs = whole_runs(open_runs(files, Choice(variables)))
        else:
            runs = _tables(name, variables, forced)
    except UserError as error:
        if str(error).startswith("No file matches"):
            raise UserError(
                f"{KEY}={name}: there is no such file, from {Path.cwd()}. Set {KEY} to the path "
                "of a stored run."
            ) from None
        cause = re.sub("`(columns|variable)`", "system.variables", str(error))
        raise UserError(f"{KEY}={name} cannot be read. {cause.replace('`path`', KEY)}") from None
    if len(runs) > 1:
        notice(f"{name} is in {len(runs)} pieces. The longest is the reference.")
    return max(runs, key=len)


def _tables(name: str, variables: list[str] | None, forced: bool) -> list[StoredRun]:
    one_array = len(variables or ()) == 1 and Path(name).suffix.lower() in (".npz", ".mat")
    picks: dict[str, Any] = {"columns": variables}
    picks = {"variable": variables[0]} if variables and one_array else picks
    read = read_trajectories(name, **picks)
    if read.dt is None or (forced and read.starts is None):
        return [StoredRun([x]) for x in read.states]
    starts = np.array(read.starts or [0] * len(read.states), float)
    starts -= starts[0] if read.dates else 0
    return [
        StoredRun([x], Times(start + read.dt * np.arange(len(x))))
        for x, start in zip(read.states, starts, strict=True)
    ]


def _opened(section: SystemSettings, system: System) -> StoredRun:
    shaped = system.space.grid is not None or len(system.view.layout.real_shape) > 1
    return open_reference(str(section.reference), section.variables, shaped, system.space.forced)


def _holds(stored: StoredRun, layout: Layout) -> bool:
    shapes = layout.shape, layout.real_shape, (layout.dim,)
    return [n for n in stored.shape if n > 1] in ([n for n in x if n > 1] for x in shapes)


def _spacings(stored: StoredRun, section: SystemSettings) -> list[float]:
    """The steps from one row to the next that the file allows, and for which it is long enough."""
    named, count = f"{KEY}={section.reference}", len(stored)
    if count >= FEWEST_STATES and not possible_spacings(stored, section.dt):
        gaps = np.diff(cast(ndarray, stored.times))
        raise UserError(
            f"{named} has rows {gaps.min():g} to {gaps.max():g} apart. They must be even, and a "
            f"whole multiple or fraction of system.dt={section.dt:g}."
        )
    possible = possible_spacings(stored, section.dt) if count >= FEWEST_STATES else []
    if not (spacings := [x for x in possible if count * x >= FEWEST_STATES]):
        raise UserError(
            f"{named} holds only {count} states. Give at least "
            f"{FEWEST_STATES}, over as many steps; thousands are better."
        )
    return spacings


def _require_written(stored: StoredRun, named: str) -> None:
    """Refuse fill values, one of which would swamp every statistic."""
    limit = None
    for rows in stored.blocks():
        sizes = abs(stored.states(rows).reshape(-1, math.prod(stored.shape))).astype(float)
        if limit is None:  # a state in small units may be huge throughout
            usual = sizes[np.isfinite(sizes) & (sizes > 0)]
            limit = max(HUGE, 1e6 * np.quantile(usual, 0.05)) if len(usual) else HUGE
        written = (sizes < limit).all(1)
        written &= stored.times is None or np.isfinite(stored.times[rows])
        if not written.all():
            raise UserError(
                f"{named} has a missing, unwritten or infinite value in row "
                f"{rows.start + written.argmin()}, from 0. Cut the run before it."
            )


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
    stored = _opened(section, system)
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
            f"run's are {wanted}. Time must come first, or be named, and the other axes "
            "be in the simulator's order. system.variables picks from the file."
        )
    _require_written(stored, named)
    _spacings(stored, section)


def read_reference(
    section: SystemSettings, system: System, path: ndarray, stepwise: bool = True
) -> tuple[ndarray, int | None]:
    """Read a file that has passed `require_reference`.

    Args:
        section: Names the file.
        system: Says what is seen of each state.
        path: The simulator's own, `[time, row]`, whose pace shows the spacing of the file's rows.
        stepwise: Whether the path's rows are one step apart. If not, the time scale gives the pace.

    Returns:
        The rows `[time, row]`, which end in the time if there is a forcing; and the steps from one
        to the next, or None if that is not known.
    """
    rows, period = Rows(), system.space.period
    stored = _opened(section, system)
    pace = _Pace(stored, system, path, None if stepwise else section)
    spacing = best_spacing(stored, _spacings(stored, section), pace.ratio)
    times = _in_steps(stored, section, spacing, period is not None)
    for chosen in stored.blocks(math.ceil(round(1 / (spacing or 1), 6))):
        x = _seen(stored, system, chosen)
        rows.append(x if period is None or times is None else np.c_[x, times[chosen] % period])
    return rows.array(), None if spacing is None else math.ceil(spacing)


def _seen(stored: StoredRun, system: System, rows: slice) -> ndarray:
    """What the model sees of these `rows`, as `[n, columns]`."""
    view, whole = system.view, _holds(stored, system.view.layout)
    layout, x = view.layout if whole else view.seen, stored.states(rows)
    x = x.reshape(len(x), -1)
    flat = x.shape[1] == layout.dim and x.dtype.kind != "c"
    x = x.astype(float) if flat else layout.flat(x, (len(x),))
    return replace(system.space, period=None).wrap_(view.observed(x) if whole else x)


def _in_steps(
    stored: StoredRun, section: SystemSettings, spacing: float | None, forced: bool
) -> ndarray | None:
    """The times in the unit of `system.dt`. Unless the file gave just those, a notice says so."""
    times, name = even_times(stored), section.reference
    if spacing is None:
        doubt = (
            f"The rows of {name} seem not to be one system.dt apart, and it gives no times."
            if times is None
            else f"The times of {name} and the pace of its rows do not show how many steps of "
            f"system.dt={section.dt:g} lie between rows. Save the times in the unit of system.dt."
        )
        if forced:
            raise UserError(f"{doubt} The forcing needs them.")
        notice(f"{doubt} Time correlations are not compared.")
    if spacing is None or times is None:
        return None
    factor = spacing * section.dt / np.diff(times).mean()
    if abs(factor - 1) <= 2 * EVEN:
        return times
    notice(
        f"The times of {name} are not in the unit of system.dt. By the pace of its rows, they are "
        f"{spacing:g} step(s) apart."
    )
    return np.asarray(factor * times)


@dataclass
class _Pace:
    """Compares the change between the file's rows with the simulator's, in its spreads."""

    stored: StoredRun
    system: System
    path: ndarray
    section: SystemSettings | None  # has the time scale, if the path's rows are not steps

    def ratio(self, spacing: float) -> float:
        """The first over the second, if rows are so many steps apart."""
        lag, steps = max(round(1 / spacing), 1), max(round(spacing), 1)
        count = min(PACE_ROWS, max(8 * BLOCK_NUMBERS // math.prod(self.stored.shape), 8))
        end = len(self.stored) - lag
        rows = (slice(first, first + end, end // count + 1) for first in (0, lag))
        before, after = (_seen(self.stored, self.system, x) for x in rows)
        path = self.path[:, : before.shape[1]]
        if self.section is None or not (self.section.time_scale or self.system.has_field):
            steps = min(steps, len(path) // 2)
            some = np.linspace(0, len(path) - steps - 1, count).astype(int)
            expected = self._change(path[some], path[some + steps])
        else:  # unrelated states are √2 spreads apart
            expected = min(steps * self.section.dt / self._time_scale(self.section), math.sqrt(2))
        return self._change(before, after) / expected if expected else math.inf

    def _change(self, before: ndarray, after: ndarray) -> float:
        return self._in_spreads(self.system.space.difference(after, before))

    def _in_spreads(self, changes: ndarray) -> float:
        spread = self.path[:, : changes.shape[1]].std(0)
        return float(np.sqrt(np.mean(np.square(changes / np.where(spread > 0, spread, np.inf)))))

    def _time_scale(self, section: SystemSettings) -> float:
        if section.time_scale is not None:
            return section.time_scale
        some = torch.from_numpy(
            self.path[:: len(self.path) // PACE_ROWS + 1]
        )  # of a built-in field
        return 1 / self._in_spreads(self.system(some).detach().numpy())

"""`read_trajectories`: read each file, and check that the files belong together."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dynlearn.errors import UserError, notice
from dynlearn.systems.records.arrays import array_table, check_upright
from dynlearn.systems.records.binary import load_arrays
from dynlearn.systems.records.files import PathLike, check_size, file_format, find_files
from dynlearn.systems.records.interval import Interval
from dynlearn.systems.records.options import Key, Options
from dynlearn.systems.records.roles import assign_roles
from dynlearn.systems.records.splitting import split
from dynlearn.systems.records.table import Floats, listing
from dynlearn.systems.records.text import read_text


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Unbroken, evenly sampled trajectories of one system."""

    states: list[Floats]  # each [time, d]
    dt: float | None  # None if neither the files nor the caller gave it
    names: list[str]  # of the d coordinates
    inputs: list[Floats] = field(default_factory=list)  # for each trajectory, [time, k]
    input_names: list[str] = field(default_factory=list)  # of the k inputs
    start: float | None = None  # the time of the first row, if the first file is unbroken and timed


@dataclass(frozen=True)
class _File:
    path: Path
    states: list[Floats]
    interval: Interval | None
    names: list[str]
    named: bool  # by the file, and not by us
    start: float | None


def read_trajectories(
    path: PathLike | Iterable[PathLike],
    *,
    dt: float | None = None,
    time_column: Key | None = None,
    id_column: Key | None = None,
    columns: Iterable[Key] | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    inputs: Iterable[Key] | None = None,
    uneven: str = "refuse",
    missing: Iterable[float] | float | None = None,
) -> Trajectories:
    """Read trajectories from CSV, TSV or whitespace text, .npy, .npz or .mat files.

    Missing values and gaps in time split a trajectory, with a `Notice` warning. A column is
    given by its name or by its position from 0. Each option is detected when left out.

    Args:
        path: A file, a folder, a glob pattern, or a list of these.
        dt: The time between rows. It must agree with the file's times, if it has any.
        time_column: The column or array of times, or False to use none.
        id_column: The column that tells trajectories apart, or False to use none.
        columns: The coordinates of the state, in order.
        variable: The array of states in a .npz or .mat file, or one of several monthly tables.
        encoding: The encoding of a text file, such as "cp1252".
        decimal: The decimal mark of a text file, "." or ",".
        inputs: Columns that drive the system, and are no coordinates of it.
        uneven: What to do with rows at uneven times: "refuse", or "interpolate" onto even ones.
        missing: The numbers that stand for a missing value, such as `[-99.99]`; `[]` for none.

    Returns:
        `states`, a list of float64 `[time, d]` arrays; `dt`, which may be None; the d `names`;
        and for each trajectory its `inputs`, `[time, k]`, with their k `input_names`.

    Raises:
        UserError: A `ValueError` that names the place, the cause and the remedy.
    """
    options = Options(
        dt, time_column, id_column, columns, variable, encoding, decimal, inputs, uneven, missing
    )
    try:
        paths = find_files(path)
        for file in paths:  # all of them, before time goes into reading any
            check_size(file, file.stat().st_size, "takes")
        first = _read_file(paths[0], options, options.dt)
        # Files with uneven times are all put onto the first one's step.
        step = options.dt or (first.interval.value if first.interval else None)
        files = [first, *(_read_file(file, options, step) for file in paths[1:])]
    except OSError as error:
        raise UserError(
            f"Cannot read {error.filename or path}: {error.strerror}. "
            "Check `path` and the file's permissions."
        ) from None
    model = next((file for file in files if file.named), files[0])
    pieces = [piece for file in files for piece in _aligned(file, model)]
    d = len(model.names) - len(list(options.inputs or ()))
    states, given = ([np.ascontiguousarray(x[:, part]) for x in pieces] for part in np.s_[:d, d:])
    common = _common_dt(files, options.dt)
    return Trajectories(states, common, model.names[:d], given, model.names[d:], first.start)


def _read_file(path: Path, options: Options, step: float | None) -> _File:
    if (kind := file_format(path)) != "text":
        table = array_table(str(path), load_arrays(path, kind), options)
    elif (table := read_text(path, options)).header is None:
        check_upright(table.source, table.rows, len(table.columns))
    roles = assign_roles(table, options)
    states, interval = split(table, roles, replace(options, dt=step))
    # Times win over a stored dt, which may be the solver's step and not the sampling interval.
    if interval is None and table.dt is not None and options.time_column is not False:
        interval = Interval(table.dt)
        if kind == "text" and options.dt is None:
            notice(f"{path}: took dt = {table.dt:g} from its header.")
    names = [table.name(column) or f"x{i}" for i, column in enumerate(roles.columns)]
    times = roles.clock.values if roles.clock and roles.clock.is_time else np.empty(0)
    start = float(times[0]) if len(times) == len(states[0]) else None
    return _File(path, states, interval, names, table.header is not None, start)


def _aligned(file: _File, model: _File) -> list[Floats]:
    """Return a file's states with the coordinates in the order of the model file."""
    ours, theirs = ([name.lower() for name in each.names] for each in (file, model))
    if len(ours) == len(theirs) and (file.names == model.names or not file.named):
        return file.states
    if len(set(ours)) < len(ours):  # t and T, say: letter case matters here
        ours, theirs = file.names, model.names
    if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        raise UserError(
            f"{file.path} has the coordinates {listing(file.names)}, but {model.path} has "
            f"{listing(model.names)}. Read files of one system, or pick shared `columns`."
        )
    order = [ours.index(name) for name in theirs]
    return [piece.take(order, axis=1) for piece in file.states]


def _common_dt(files: list[_File], dt: float | None) -> float | None:
    timed = [(file.interval, file.path) for file in files if file.interval]
    if not timed:
        return dt
    best, source = min(timed, key=lambda pair: pair[0].error)
    for interval, path in timed:
        if not interval.agrees_with(best):
            raise UserError(
                f"{path} is sampled every {interval.value:.6g}, but {source} every "
                f"{best.value:.6g}. Read files with one interval, or resample them to one."
            )
    if dt is not None and not best.agrees_with(Interval(dt)):
        raise UserError(
            f"`dt` is {dt:.6g}, but {source} is sampled every {best.value:.6g}. "
            "Leave `dt` out, or set `time_column` to false to ignore the file's times."
        )
    if dt is None and (untimed := [str(file.path) for file in files if not file.interval]):
        notice(f"No times in {listing(untimed)}: took dt = {best.value:.6g} from {source}.")
    return dt if dt is not None and abs(dt - best.value) <= best.error else best.value

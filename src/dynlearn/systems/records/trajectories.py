"""`read_trajectories`: read each file, and check that the files belong together."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dynlearn.dynamics.dates import Dates
from dynlearn.errors import UserError, notice
from dynlearn.systems.records.arrays import array_table, check_upright
from dynlearn.systems.records.as_columns import labelled_table
from dynlearn.systems.records.binary import load_arrays
from dynlearn.systems.records.files import LABELLED, check_size, file_format, find_files
from dynlearn.systems.records.interval import Interval, common_interval
from dynlearn.systems.records.options import Key, Options
from dynlearn.systems.records.roles import assign_roles
from dynlearn.systems.records.splitting import find_pieces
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
    starts: list[float] | None = None  # the time of each trajectory's first row, if all have times
    dates: Dates | None = None  # if the times are dates: they then count from the start of 1970

    @property
    def start(self) -> float | None:
        """The time of the first row."""
        return self.starts[0] if self.starts else None


@dataclass(frozen=True)
class _File:
    path: str
    states: list[Floats]
    interval: Interval | None
    names: list[str]
    named: bool  # by the file, and not by us
    starts: list[float] | None  # in seconds since the start of 1970, if they are dates
    dates: Dates | None


def read_trajectories(
    path: Any,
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
    variables: Iterable[str] | None = None,
) -> Trajectories:
    """Read trajectories from CSV, TSV or whitespace text, .npy, .npz, .mat, NetCDF, HDF5 or Zarr.

    Missing values and gaps in time split a trajectory, with a `Notice` warning. A column is
    given by its name or by its position from 0. Each option is detected when left out.

    Args:
        path: A file, a folder, a glob pattern, or a list of these; or an xarray object.
        dt: The time between rows. It must agree with the file's times, if it has any. With dates it
            may be in any unit from milliseconds to years, and by default it is in seconds.
        time_column: The column or array of times, or False to use none.
        id_column: The column that tells trajectories apart, or False to use none.
        columns: The coordinates of the state, in order.
        variable: The array of states in a .npz or .mat file, or one of several monthly tables.
        encoding: The encoding of a text file, such as "cp1252".
        decimal: The decimal mark of a text file, "." or ",".
        inputs: Columns that drive the system, and are no coordinates of it.
        uneven: What to do with rows at uneven times: "refuse", or "interpolate" onto even ones.
        missing: The numbers that stand for a missing value, such as `[-99.99]`; `[]` for none.
        variables: Those of a NetCDF, HDF5 or Zarr file that are read.

    Returns:
        `states`, a list of float64 `[time, d]` arrays; `dt`, which may be None; the d `names`;
        and for each trajectory its `inputs`, `[time, k]`, with their k `input_names`. `starts` has
        the time at which each begins, and `dates` is not None if those are dates.

    Raises:
        UserError: A `ValueError` that names the place, the cause and the remedy.
    """
    if isinstance(path, Trajectories):  # as the coefficients of a record's modes are
        return path
    columns_of = time_column, id_column, columns, variable
    options = Options(dt, *columns_of, encoding, decimal, inputs, uneven, missing, variables)
    try:
        paths = find_files(path)
        for file in paths:  # all of them, before time goes into reading any
            if file_format(file) not in LABELLED:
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
    dates = first.dates if all(file.dates == first.dates for file in files) else None
    common, dates = common_interval([(x.path, x.interval) for x in files], options.dt, dates)
    unit, starts = dates.unit if dates else 1, None
    if all(file.starts for file in files):
        starts = [start / unit for file in files for start in file.starts or ()]
    return Trajectories(states, common, model.names[:d], given, model.names[d:], starts, dates)


def _read_file(path: Any, options: Options, step: float | None) -> _File:
    if (kind := file_format(path)) in LABELLED:
        table = labelled_table(path, options)
        # They have named dimensions, and the table has no such columns.
        timed = False if options.time_column is False else None
        options = replace(options, time_column=timed, id_column=False)
    elif options.variables:
        raise UserError(
            f"{path} has no named variables. Use `columns` in the place of `variables`."
        )
    elif kind != "text":
        table = array_table(str(path), load_arrays(path, kind), options)
    elif (table := read_text(path, options)).header is None:
        check_upright(table.source, table.rows, len(table.columns))
    roles = assign_roles(table, options)
    states, interval, starts = find_pieces(table, roles, replace(options, dt=step))
    # Times win over a stored dt, which may be the solver's step and not the sampling interval.
    if interval is None and table.dt is not None and options.time_column is not False:
        interval = Interval(table.dt)
        if kind == "text" and options.dt is None:
            notice(f"{path}: took dt = {table.dt:g} from its header.")
    names = [table.name(column) or f"x{i}" for i, column in enumerate(roles.columns)]
    dates = None
    if starts and roles.clock and roles.clock.origin is not None:
        starts, dates = [roles.clock.origin + x for x in starts], table.dates or Dates()
    source = table.source if kind in LABELLED else str(path)
    return _File(source, states, interval, names, table.header is not None, starts, dates)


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

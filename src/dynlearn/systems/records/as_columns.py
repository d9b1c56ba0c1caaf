"""Lay out the variables of a NetCDF, HDF5 or Zarr file as a table, a column for each number."""

import math
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.records.files import check_size
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.stored import StoredRun, open_runs
from dynlearn.systems.records.table import Sheet
from dynlearn.systems.records.variables import Choice


def labelled_table(source: Any, options: Options) -> Sheet:
    """The variables of a `source` as columns, with its runs one below the other."""
    runs = open_runs([source], Choice.of(options))[0]
    first = runs[0]
    check_size(source, 8 * len(runs) * len(first) * math.prod(first.shape), "expands to")
    states = np.concatenate([run[:] for run in runs])
    if first.is_complex:
        raise UserError(
            f"{first.source} holds complex values. Save real numbers, with the real and "
            "imaginary parts in a variable each."
        )
    times, origin, dates = first.clock.own() if first.clock else (None, None, None)
    return Sheet(
        first.source,
        list(states.T),
        column_names(first),
        run_length=len(first) if len(runs) > 1 else None,
        times=None if times is None else np.tile(times, len(runs)),
        origin=origin,
        dates=dates,
    )


def column_names(run: StoredRun) -> list[str]:
    """Of each number in a row: a variable's name, with an index or a word of its coordinate."""
    space, count = run.fields[0].space, math.prod(run.fields[0].shape[1:])
    if not space:
        return run.names
    coordinate = next((x for x in run.variables.values() if (x.name,) == x.dims == space), None)
    if coordinate is None or coordinate.dtype.kind not in "SUOT":
        return [f"{name}{i}" for name in run.names for i in range(count)]
    words = [str(x) for x in np.array(coordinate.read().tolist(), str)]
    return words if len(run.names) == 1 else [f"{x} {word}" for x in run.names for word in words]

"""Choose the states and the times among a file's arrays, and lay them out as a table."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.binary import Arrays
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.table import Sheet, listing

Named = dict[str, NDArray[Any]]


def array_table(source: str, loaded: Arrays, options: Options) -> Sheet:
    """Lay out the `loaded` arrays of the file `source` as columns, with any times and names."""
    arrays = {name: array for name, array in loaded.items() if array is not None}
    vectors = {
        name: array.ravel()
        for name, array in arrays.items()
        if 1 < array.size == max(array.shape, default=0) and not array.dtype.names
    }
    time = _time_vector(source, vectors, options)
    chosen = _choose(source, loaded, vectors, time, options.variable)
    if chosen is None:
        table = _from_vectors(source, vectors, time)
    else:
        label = f"{source}, array {chosen!r}" if chosen else source
        times = vectors[time] if time and options.time_column is not False else None
        table = _from_array(label, arrays[chosen], times)
        for key in ("names", "columns"):
            labels = arrays.get(key, np.empty(0))
            if labels.dtype.kind == "U" and labels.size == len(table.columns):
                table = replace(table, header=[names.tidy(name) for name in labels.flat])
    return replace(table, dt=_stored_dt(source, arrays))


def _time_vector(source: str, vectors: Named, options: Options) -> str | None:
    if isinstance(options.time_column, str):
        return options.time_column if options.time_column in vectors else None
    found = [name for name in vectors if names.is_time(name) and name != options.variable]
    found = [name for name in found if not names.may_be_temperature(name)] or [
        name for name in found if np.all(vectors[name][1:] > vectors[name][:-1])
    ]
    # A span of two numbers is the solver's argument, not its output.
    found = [name for name in found if len(vectors[name]) > 2] or found
    if any(not np.array_equal(vectors[name], vectors[found[0]]) for name in found[1:]):
        raise UserError(f"{source}: each of {listing(found)} may be time. Set `time_column`.")
    return found[0] if found else None


def _choose(
    source: str, loaded: Arrays, vectors: Named, time: str | None, variable: str | None
) -> str | None:
    """Return the name of the array of states, or None if each coordinate has its own vector."""
    if "" in loaded:  # a .npy file
        variable = ""
    if variable is None:
        shapes = {
            name: array.shape
            for name, array in loaded.items()
            if array is not None and array.size > 1 and name not in vectors
            if array.dtype.kind not in "SU"
        }
        # The times tell the states from a matrix of parameters.
        blocks = [name for name, shape in shapes.items() if time and len(vectors[time]) in shape]
        blocks = blocks or list(shapes)
        if len(blocks) > 1:
            raise UserError(
                f"{source} has several arrays that may be the states: {listing(blocks)}. "
                "Name one with `variable`."
            )
        if blocks:
            return blocks[0]
        if any(name != time and array.dtype.kind not in "SU" for name, array in vectors.items()):
            return None
        variable = next((name for name, array in loaded.items() if array is None), None)
        if variable is None:
            raise UserError(f"{source} has no array of states. Save one shaped [time, d].")
    if variable not in loaded:
        raise UserError(
            f"{source} has no array {variable!r}. Set `variable` to one of {listing(list(loaded))}."
        )
    if loaded[variable] is None:
        raise UserError(
            f"{source}: {repr(variable) if variable else 'the array'} holds objects or cells, "
            "which are never unpickled or unpacked. Save plain numbers, and trajectories of "
            "different lengths in a file each."
        )
    return variable


def _from_vectors(source: str, vectors: Named, time: str | None) -> Sheet:
    length = len(vectors[time]) if time else max(map(len, vectors.values()))
    used = [name for name, vector in vectors.items() if len(vector) == length]
    if others := [name for name in vectors if name not in used]:
        notice(f"{source}: left out {listing(others)}, whose length is not {length}.")
    return Sheet(source, [_plain(source, vectors[name]) for name in used], used)


def _from_array(source: str, array: NDArray[Any], times: NDArray[Any] | None) -> Sheet:
    fields = list(array.dtype.names or ())
    if fields and array.size and all(array[field].ndim == 1 for field in fields):
        return Sheet(source, [_plain(source, array[field]) for field in fields], fields)
    if not 1 <= array.ndim <= 3 or not array.size:
        raise UserError(
            f"{source} has shape {array.shape}. Save it as [time, d] or [trajectory, time, d]."
        )
    array = _plain(source, array[:, None] if array.ndim == 1 else array)
    if times is not None and array.shape[-2] != len(times):
        if len(times) not in array.shape:
            raise UserError(
                f"{source} has shape {array.shape}, but there are {len(times)} times. "
                "Save one time for each state, or set `time_column` to false and give `dt`."
            )
        # solve_ivp puts time last, and torchdiffeq puts it before the batch.
        array = np.moveaxis(array, array.shape.index(len(times)), -2)
    length, width = array.shape[-2:]
    if times is not None:
        times = np.tile(_plain(source, times), array.size // (length * width))
    else:
        if array.ndim == 3 and len(array) > length:
            notice(
                f"{source} was read as {len(array)} trajectories of {length} rows. "
                "If its first axis is time, save it as [trajectory, time, d]."
            )
        check_upright(source, length, width)
    columns = list(array.reshape(-1, width).T)
    return Sheet(source, columns, run_length=length if array.ndim == 3 else None, times=times)


def check_upright(source: str, rows: int, width: int) -> None:
    """Refuse what is surely [d, time], as solve_ivp returns it, and query what may be."""
    advice = "Time must run down the rows: if it runs along them, save the transpose."
    if width >= max(50, 10 * rows):
        raise UserError(f"{source} has only {rows} row(s) for {width} columns. {advice}")
    if width > max(rows, 10):
        notice(f"{source} was read as {rows} times of {width} coordinates. {advice}")


def _plain(source: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind in "SU":
        return array.astype(str).astype(object)
    if array.dtype.kind not in "biufmM":
        raise UserError(
            f"{source} holds {array.dtype} values. Save real numbers, with the real and "
            "imaginary parts of a complex one in a column each."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _stored_dt(source: str, arrays: Named) -> float | None:
    dt = arrays.get("dt")
    if dt is None or dt.size != 1 or dt.dtype.kind not in "iuf":
        return None
    value = float(str(dt.flat[0]))  # by way of text, so that a float32 0.01 stays 0.01
    if not 0 < value < np.inf:
        raise UserError(f"{source} stores dt = {value}. Save a positive number, or none.")
    return value

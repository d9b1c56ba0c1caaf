"""Whether files hold fields, whether those lie on a regular grid, and which axes wrap round."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynlearn.dynamics.grid import KINDS, MOST_AXES, MOST_FIELDS, SHORTEST_AXIS
from dynlearn.errors import Notice, UserError, notice
from dynlearn.systems.records.datasets import UNNAMED, open_variables
from dynlearn.systems.records.field_record import missing_in, sample_of, usual_size
from dynlearn.systems.records.files import LABELLED, file_format, find_files
from dynlearn.systems.records.labelling import coordinates_of, is_even
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.stored import StoredRun, open_runs
from dynlearn.systems.records.variables import Choice

LOOKED_AT = 16  # files, at most
SHORTEST_LINE = 16  # points of a grid with one axis; fewer are columns
REACH = 2  # neighbours on each side, from which a point is foretold
RELATED = 0.3  # of a point's variance, at most, is then left if the axis is one of space
SEAM = 2.0  # times the worst error elsewhere: beyond it, the two ends are no neighbours
_OF_SPACE = re.compile(r"n?[xyz]\d?|lon\w*|space|position")


def _unlike(x: np.ndarray, axis: int) -> float:
    """One less the correlation of neighbours along an `axis`, about the mean along the first."""
    x = x - x.mean(0) if len(x) > 1 else x
    changes, sizes = (np.nansum(abs(y) ** 2) / y.size for y in (np.diff(x, axis=axis), x))
    return float(changes / (2 * sizes + 1e-300))


def _array_choice(path: Any, choice: Choice, axes: int | None, widest: float) -> Choice | None:
    """`field_choice` for a .npy file. Its first axis is time if it joins states that are alike."""
    array = open_variables(path, "npy")["u"]
    count = len(array.shape)
    if count == 2 or count - 1 == axes or choice.runs is False:
        return choice if axes or count > 2 or array.shape[1] > widest else None
    if choice.runs is not None:
        return choice if axes or count > 3 else None
    strides = [slice(None, None, max(n // 32, 1)) for n in array.shape[2:]]
    corner = array.read((slice(64), slice(64), *strides))
    in_time = len(corner) >= SHORTEST_AXIS and _unlike(corner, 0) < 1 / 2
    if count == 3 and not axes:
        return choice if in_time and min(array.shape) >= SHORTEST_AXIS else None
    counts_runs = not in_time and array.shape[1] > MOST_FIELDS and _unlike(corner, 1) < 1 / 2
    # With one axis to spare, the second is space or time. Only space need not be named.
    counts_runs &= bool(axes) or len(corner) < SHORTEST_AXIS or count > 4
    return replace(choice, runs=0) if counts_runs else choice


def field_choice(
    keys: Mapping[str, Any], axes: int | None = None, widest: float = math.inf
) -> Choice | None:
    """How the files that some `system` keys name are read as fields, if they are no columns.

    Args:
        keys: With the `path`, and any options of the reader.
        axes: Of space, if it is known that they are a grid's, and how many.
        widest: The most columns of a table in a .npy file. A wider one is fields.
    """
    files, choice = find_files(keys["path"]), Choice.of(Options.of(keys))
    formats = {file_format(x) for x in files}
    if formats == {"npy"}:
        return _array_choice(files[0], choice, axes, widest) if _is_plain(files[0]) else None
    if not formats <= set(LABELLED) or not (space := _look(files[:1], choice)[0].fields[0].space):
        return None
    return replace(choice, fields_first=axes is not None and axes < len(space))


def numbers_in(keys: Mapping[str, Any], choice: Choice) -> int:
    """In one state of the fields that some `system` `keys` name, and a `choice` picks."""
    return math.prod(_look(find_files(keys["path"])[:1], choice)[0].shape)


def _look(files: list[Any], choice: Choice) -> list[StoredRun]:
    """The runs of some `files`, without the notices that will come when they are read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)
        return [run for runs in open_runs(files, choice) for run in runs]


def _is_plain(path: Any) -> bool:
    """Whether a .npy file is whole, and holds rows. If not, the reader of tables says why."""
    try:
        return bool(open_variables(path, "npy"))
    except UserError:
        return False


def find_kinds(keys: Mapping[str, Any]) -> list[str] | None:
    """`system.grid` for the files that some `system` `keys` name, if they hold a regular grid.

    It is None for columns, for a mesh, and for fields with land.
    """
    if (choice := field_choice(keys)) is None:
        return None
    files = find_files(keys["path"])[:LOOKED_AT]
    runs = _look(files, replace(choice, fields_first=file_format(files[0]) != "npy"))
    if not (axes := _axes_of_space(runs[0])):
        return None
    rows = sample_of(runs)
    missing = missing_in(rows, usual_size(rows))
    rows = rows[~missing.any(1)]
    if len(rows) < 2:  # land is missing from all
        return None
    fields = rows.reshape(len(rows), -1, *runs[0].shape[-axes:])
    anomalies = fields - fields.mean(0)
    anomalies /= anomalies.std((0, *range(-axes, 0)), keepdims=True) + 1e-300
    names = runs[0].fields[0].space[-axes:]
    kinds = [_kind(np.moveaxis(anomalies, i - axes, -1), name) for i, name in enumerate(names)]
    return None if None in kinds else [str(kind) for kind in kinds]


def _axes_of_space(run: StoredRun) -> int:
    """How many of the last axes may be those of a regular grid, by their sizes and coordinates."""
    field, coordinates = run.fields[0], coordinates_of(run)
    sizes = dict(zip(field.space, field.shape[1:], strict=True))
    long = [dim for dim, size in sizes.items() if size >= SHORTEST_AXIS]
    if not 0 < len(long) <= MOST_AXES or list(field.space[-len(long) :]) != long:
        return 0
    if np.prod(run.shape[: -len(long)]) > MOST_FIELDS:
        return 0
    own = {dim: coordinates[dim].read() for dim in long if dim in coordinates}
    if not all(map(is_even, own.values())):
        return 0
    if len(long) > 1:
        return len(long)
    # The nodes of a mesh are one axis too, but have numbers or several coordinates.
    (dim,) = long
    placed = dim in own and coordinates[dim].dtype.kind == "f"
    named = _OF_SPACE.fullmatch(dim.lower()) or dim.startswith(UNNAMED)
    scattered = any(not is_even(x.read()) for x in coordinates.values() if x.dims == (dim,))
    return int(sizes[dim] >= SHORTEST_LINE and bool(placed or named) and not scattered)


def _kind(x: np.ndarray, name: str) -> str | None:
    """Of the last axis of scaled anomalies `x`. None if its neighbours are unrelated.

    A point is foretold from its neighbours, by a rule that is fitted away from the ends. If the
    axis wraps round, the rule holds across them too.
    """
    lines, inner = x.reshape(-1, x.shape[-1]), slice(REACH, -REACH)
    shifts = [k for k in range(-REACH, REACH + 1) if k]
    near = np.stack([np.roll(lines, k, 1) for k in shifts], -1)
    rule = np.linalg.lstsq(near[:, inner].reshape(-1, len(shifts)), lines[:, inner].ravel())[0]
    errors = np.square(near @ rule - lines).mean(0)
    if not errors[inner].mean() < RELATED * np.square(lines[:, inner]).mean():
        return None
    ends, beside = (np.square(lines[:, 0] - lines[:, i]).mean() for i in (-1, 1))
    if ends < 1e-6 * beside and lines[:, 0].var() > 0.1 * lines.var():  # no walls hold them
        notice(
            f"The first and the last points along {name} are the same. If that axis wraps round, "
            "leave its last point out of the data. As it is, it is taken to have walls."
        )
        return KINDS[1]
    seam = np.r_[errors[:REACH], errors[-REACH:]].max()
    return KINDS[int(seam > SEAM * errors[inner].max() + 1e-12)]

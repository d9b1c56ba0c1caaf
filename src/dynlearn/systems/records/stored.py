"""Runs of states that stay in their files, and are read a block of rows at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.records.cf_times import Times, read_times
from dynlearn.systems.records.datasets import Variables, open_variables, source_name
from dynlearn.systems.records.files import file_format
from dynlearn.systems.records.variables import Choice, Field, changing_in, find_fields

BLOCK_NUMBERS = 1_000_000  # that are read at once


@dataclass(frozen=True, eq=False)
class Chain:
    """Rows of several arrays, as one array. Each part is an array and a range of its rows."""

    parts: list[tuple[Any, range]]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Chain":
        whole = [x.parts if isinstance(x, Chain) else [(x, range(len(x)))] for x in arrays]
        return cls([part for parts in whole for part in parts])

    def __len__(self) -> int:
        return sum(len(rows) for _, rows in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.parts[0][0].shape[1:])

    def cut(self, rows: slice) -> "Chain":
        """These `rows`, of which there must be some. Nothing is read."""
        start, stop, step = rows.indices(len(self))
        parts = []
        for array, own in self.parts:
            if taken := own[start if start >= 0 else start % step : max(stop, 0) : step]:
                parts.append((array, taken))
            start, stop = start - len(own), stop - len(own)
        return Chain(parts)

    def __getitem__(self, rows: slice) -> np.ndarray:
        blocks = [array[x.start : x.stop : x.step] for array, x in self.cut(rows).parts]
        return np.concatenate(blocks or [np.empty((0, *self.shape[1:]))])


@dataclass(frozen=True, eq=False)
class StoredRun:
    """One run. `run[a:b]` reads these rows as `[n, numbers]`, with any imaginary parts last.

    Attributes:
        arrays: One for each variable, with time first.
        clock: The times of the rows, if there are any.
        source: Its file, for messages.
        fields: The arrays as its first file has them, with their names and dimensions.
        variables: All of that file's, among them the coordinates.
        land: Which of a state's numbers are read as NaN, `[numbers]`, if any are.
    """

    arrays: list[Any]
    clock: Times | None = None
    source: str = ""
    fields: list[Field] = field(default_factory=list)
    variables: Variables = field(default_factory=dict)
    land: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.arrays[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one state, with the variables first if there are several."""
        return (len(self.arrays),) * (len(self.arrays) > 1) + tuple(self.arrays[0].shape[1:])

    @property
    def is_complex(self) -> bool:
        return any(x.variable.dtype.kind == "c" for x in self.fields)

    @property
    def names(self) -> list[str]:
        """Of the variables."""
        return [x.variable.path for x in self.fields]

    @property
    def times(self) -> np.ndarray | None:
        """Of the rows, as the file has them."""
        return None if self.clock is None else self.clock.values

    @property
    def unit(self) -> float | None:
        """The seconds in one unit of the times, if the file says."""
        return None if self.clock is None else self.clock.unit

    def states(self, rows: slice) -> np.ndarray:
        """These `rows`, as `[n, *shape]`."""
        return np.stack([np.asarray(x[rows]) for x in self.arrays], 1).reshape(-1, *self.shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        flat = self.states(rows).reshape(-1, math.prod(self.shape))
        flat = np.hstack([flat.real, flat.imag]) if self.is_complex else flat
        return flat if self.land is None else np.where(self.land, np.nan, flat)

    def blocks(self, stride: int = 1) -> Iterator[slice]:
        """All rows, or one in each `stride`, in blocks that fit in memory."""
        size = stride * max(BLOCK_NUMBERS // math.prod(self.shape), 1)
        return (slice(first, first + size, stride) for first in range(0, len(self), size))

    def cut(self, rows: slice) -> "StoredRun":
        """These `rows`, as a run of their own."""
        arrays = [Chain.of([x]).cut(rows) for x in self.arrays]
        return replace(self, arrays=arrays, clock=self.clock and self.clock[rows])


def joined(runs: Sequence[StoredRun]) -> StoredRun:
    """Some `runs` end to end, with their times in the first one's unit."""
    first, clocks = runs[0], [x.clock for x in runs if x.clock is not None]
    arrays = [Chain.of(each) for each in zip(*(x.arrays for x in runs), strict=True)]
    if first.clock is None or len(clocks) < len(runs):
        return replace(first, arrays=arrays, clock=None)
    values = np.concatenate([x.like(first.clock) for x in clocks])
    return replace(first, arrays=arrays, clock=replace(first.clock, values=values))


def open_runs(sources: Sequence[Any], choice: Choice) -> list[list[StoredRun]]:
    """The runs of each file among some `sources`, with the first one's variables and axes.

    Args:
        sources: Paths of NetCDF, HDF5, Zarr or .npy files, or xarray objects.
        choice: What the user has said of them.
    """
    opened = _merged([(source_name(x), _variables(x, choice)) for x in sources], choice)
    first = _runs(*opened[0], choice)
    named = (
        choice if file_format(sources[0]) == "npy" else replace(choice, variables=first[0].names)
    )
    others = [_runs(*x, named) for x in opened[1:]]
    return [first, *([_like(run, first[0]) for run in runs] for runs in others)]


def _variables(source: Any, choice: Choice) -> Variables:
    if (kind := file_format(source)) == "npy" and choice.variables:
        raise UserError(f"{source} holds one array, with no names. Leave system.variables out.")
    runs_first = choice.runs == 0 and choice.runs is not False
    return open_variables(source, kind, time_axis=int(runs_first))


def _merged(files: list[tuple[str, Variables]], choice: Choice) -> list[tuple[str, Variables]]:
    """Files that hold different variables at the same times count as one."""
    merged: list[tuple[str, Variables]] = []
    at_times: dict[tuple, list[tuple[set[str], Variables]]] = defaultdict(list)
    for name, variables in files:
        changing, clock = changing_in(variables, name, choice)
        times = None if clock is None else read_times(clock)
        others = [] if times is None else at_times[times.epoch, times.values.tobytes()]
        if fellow := next((x for x in others if not x[0] & changing), None):
            fellow[0].update(changing)
            fellow[1].update(variables)
        else:
            others.append((changing, variables))
            merged.append((name, variables))
    return merged


def _runs(name: str, variables: Variables, choice: Choice) -> list[StoredRun]:
    runs, clock = find_fields(variables, name, choice)
    if not len(runs[0][0]):
        raise UserError(f"{name} has no rows: its time is empty. Save the run again.")
    times = None if clock is None else read_times(clock)
    return [StoredRun(list(fields), times, name, fields, variables) for fields in runs]


def _like(run: StoredRun, first: StoredRun) -> StoredRun:
    """A `run` with its axes in the order of the `first`, whose shape it must have."""
    fields = [
        replace(x, space=model.space) if set(x.space) == set(model.space) else x
        for x, model in zip(run.fields, first.fields, strict=False)
    ]
    turned = replace(run, arrays=list(fields), fields=fields)
    if turned.shape != first.shape or len(run.fields) != len(first.fields):
        raise UserError(
            f"{run.source} holds states of shape {list(run.shape)}, but {first.source} of "
            f"{list(first.shape)}. Read files of one system, on one grid."
        )
    return turned

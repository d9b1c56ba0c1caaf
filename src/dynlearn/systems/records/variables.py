"""Which variables of a file are the fields, and what their axes are, by their names."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dynlearn.dynamics.grid import SHORTEST_AXIS
from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.cf_times import is_clock, names_time
from dynlearn.systems.records.datasets import UNNAMED, Variable, Variables
from dynlearn.systems.records.options import Key, Options
from dynlearn.systems.records.table import listing

_RUNS = re.compile("number|ens|samples?|batch|runs|members|trajectories|ic")


@dataclass(frozen=True)
class Choice:
    """What the user has said of a file. All else is worked out.

    Attributes:
        variables: The fields' names or paths.
        time: The dimension or the variable of the times, or False to use none.
        runs: The dimension that counts runs, or False if none does. In a .npy file it can be 0.
        missing: Numbers that stand for a missing value, beside those that the file names.
        fields_first: Whether short axes, which count fields, go before those of space.
    """

    variables: Sequence[str] | None = None
    time: Key | None = None
    runs: Key | None = None
    missing: Sequence[float] | None = None
    fields_first: bool = False

    @classmethod
    def of(cls, options: Options) -> "Choice":
        """What the `options` of a reader say of a file with named variables."""
        variables = options.variables or ([options.variable] if options.variable else None)
        return cls(variables, options.time_column, options.id_column, options.missing)


@dataclass(frozen=True, eq=False)
class Field:
    """A variable with time first, which is read as it is sliced.

    Attributes:
        variable: As its file has it.
        time: Its dimension of time, or None if it is one snapshot.
        space: Its other dimensions, in the order in which they are served.
        fixed: The index along each that is not served: the run's, or 0 for an axis of length 1.
    """

    variable: Variable
    time: str | None
    space: tuple[str, ...]
    fixed: Mapping[str, int]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.variable.sizes
        return (sizes[self.time] if self.time else 1, *(sizes[dim] for dim in self.space))

    def __getitem__(self, rows: slice) -> np.ndarray:
        dims = self.variable.dims
        key = tuple(rows if dim == self.time else self.fixed.get(dim, slice(None)) for dim in dims)
        values, left = self.variable.read(key), [dim for dim in dims if dim not in self.fixed]
        if self.time is None:
            return values.transpose([left.index(dim) for dim in self.space])[None][rows]
        return values.transpose([left.index(dim) for dim in (self.time, *self.space)])


def find_fields(
    variables: Variables, source: str, choice: Choice
) -> tuple[list[list[Field]], Variable | None]:
    """Find the fields among the `variables` of a `source`, as far as the `choice` leaves them open.

    Returns:
        For each run its fields, with their axes in the first one's order; and their clock, if any.
    """
    clocks = _clocks(variables, source, choice.time)
    offered = _offered(variables, clocks, choice)
    if choice.variables:
        picked = [offered[_path(name, offered, source)] for name in choice.variables]
        if len(set(picked)) < len(picked):
            raise UserError(f"system.variables={list(choice.variables)} has a repeat. Take it out.")
    else:
        picked = _alike(offered, source)
    order, sizes = picked[0].space, picked[0].variable.sizes
    if choice.fields_first:
        order = tuple(sorted(order, key=lambda dim: sizes[dim] >= SHORTEST_AXIS))
    fields = [_with_codes(_aligned(x, order), choice.missing) for x in picked]
    if len({(x.shape, tuple(_run_sizes(x).values())) for x in fields}) > 1:
        raise UserError(
            f"system.variables: those of {source} differ in shape. Pick ones on one grid."
        )
    clock = None if choice.time is False else _clock_of(fields[0], variables, clocks)
    return list(_each_run(fields)), clock


def changing_in(
    variables: Variables, source: str, choice: Choice
) -> tuple[set[str], Variable | None]:
    """Which of the `variables` of a `source` could be fields, under a `choice`; and their clock."""
    clocks = _clocks(variables, source, choice.time)
    offered = _offered(variables, clocks, choice)
    return set(offered), next((_clock_of(x, variables, clocks) for x in offered.values()), None)


def _clocks(variables: Variables, source: str, named: Key | None) -> Variables:
    if not isinstance(named, str):
        return {path: x for path, x in variables.items() if is_clock(x)}
    found = {k: x for k, x in variables.items() if named in (k, x.name) and len(x.dims) < 2}
    dims = list(dict.fromkeys(dim for x in variables.values() for dim in x.dims))
    if not found and named not in dims:
        raise UserError(
            f"{source} has no {named!r}, which `time_column` asks for. Its dimensions are "
            f"{listing(dims)}."
        )
    return found


def _time_of(variable: Variable, clocks: Variables, named: Key | None) -> str | None:
    """The dimension that is named as time, or else has times along it, or else can grow."""
    timed = {dim for x in clocks.values() for dim in x.dims}
    tests = (named.__eq__,) if isinstance(named, str) else (names_time,)
    for test in (*tests, timed.__contains__, variable.unlimited.__contains__):
        if found := [dim for dim in variable.dims if test(dim)]:
            return found[0]
    return None


def _offered(variables: Variables, clocks: Variables, choice: Choice) -> dict[str, Field]:
    """The variables that can be fields: no coordinates, no bounds, and none that lacks time."""
    keys = ("bounds", "climatology", "coordinates")
    serving = {name for x in variables.values() for key in keys for name in x.text(key).split()}
    data = [
        x
        for x in variables.values()
        if x.dims and x.dtype.kind in "iufc" and not x.is_coordinate and x.path not in clocks
        if x.name not in serving and not re.search("_(bnds|bounds)$", x.name)
    ]
    timed = [(x, time) for x in data if (time := _time_of(x, clocks, choice.time))]
    snapshot = any(not x.dims for x in clocks.values())
    # Plain HDF5 has no names for its axes, so nothing shows that an array lacks time.
    untimed = [(x, None if snapshot else x.dims[0]) for x in data]
    return {x.path: _field(x, time, choice.runs) for x, time in timed or untimed}


def _field(variable: Variable, time: str | None, runs: Key | None) -> Field:
    def counts_runs(dim: str) -> bool:
        if runs is False or isinstance(runs, str):
            return dim == runs
        if runs is not None:
            return dim == variable.dims[runs % len(variable.dims)]
        if dim.startswith(UNNAMED):  # as [run, time, x]
            return len(variable.dims) > 2 and variable.dims[:2] == (dim, time)
        return names.is_id(dim) or bool(_RUNS.fullmatch(dim.lower()))

    others = {dim: size for dim, size in variable.sizes.items() if dim != time}
    fixed = {dim: 0 for dim, size in others.items() if size == 1 or counts_runs(dim)}
    return Field(variable, time, tuple(dim for dim in others if dim not in fixed), fixed)


def _run_sizes(field: Field) -> dict[str, int]:
    return {dim: size for dim in sorted(field.fixed) if (size := field.variable.sizes[dim]) > 1}


def _each_run(fields: list[Field]) -> Iterator[list[Field]]:
    for index in product(*map(range, _run_sizes(fields[0]).values())):
        places = [dict(zip(_run_sizes(x), index, strict=True)) for x in fields]
        yield [replace(x, fixed={**x.fixed, **at}) for x, at in zip(fields, places, strict=True)]


def _alike(offered: dict[str, Field], source: str) -> list[Field]:
    """Those that have the same dimensions as the largest, in the file's order."""
    if not offered:
        raise UserError(f"{source} has no variable that changes in time. Save the fields in it.")
    largest = max(offered.values(), key=lambda x: math.prod(x.shape))

    def is_alike(x: Field) -> bool:
        same = {x.time, *x.space} == {largest.time, *largest.space}
        return same and sorted(x.shape) == sorted(largest.shape)

    others = [path for path, x in offered.items() if not is_alike(x)]
    picked = [x for x in offered.values() if is_alike(x)]
    if others:
        notice(
            f"{source}: left out {listing(others)}, whose dimensions are not those of "
            f"{picked[0].variable.path}. system.variables picks the fields."
        )
    return picked


def _path(name: str, offered: dict[str, Field], source: str) -> str:
    found = [x for x in offered if x == name.lstrip("/")]
    found = found or [x for x in offered if x.endswith(f"/{name}")]
    if len(found) != 1:
        problem = "has in several groups" if found else "lacks"
        raise UserError(
            f"system.variables names {name}, which {source} {problem}. It has: "
            f"{', '.join(offered) or 'none that changes in time'}."
        )
    return found[0]


def _aligned(field: Field, order: tuple[str, ...]) -> Field:
    """With its axes in this `order` of names. Others, as on a staggered grid, fill the gaps."""
    if len(field.space) != len(order):
        return field
    others = (dim for dim in field.space if dim not in order)
    return replace(field, space=tuple(x if x in field.space else next(others) for x in order))


def _with_codes(field: Field, codes: Sequence[float] | None) -> Field:
    if not codes:
        return field
    attrs = dict(field.variable.attrs)
    attrs["missing_value"] = np.append(attrs.get("missing_value", []), codes)
    return replace(field, variable=replace(field.variable, attrs=attrs))


def _clock_of(field: Field, variables: Variables, clocks: Variables) -> Variable | None:
    """The times of a field: its own coordinate, or else the clock in the nearest group."""
    group = field.variable.group

    def distance(x: Variable) -> tuple[bool, ...]:
        own, near = x.name == field.time, group.startswith(x.group)
        return not (own and near), x.group != group, not near, x.dims != (field.time,)

    shape = (len(field),) if field.time else ()
    fitting = [x for x in clocks.values() if x.shape == shape]
    numbered = [x for x in variables.values() if x.name == field.time and x.dtype.kind in "iuf"]
    fitting = fitting or [x for x in numbered if x.shape == shape]
    return min(fitting, key=distance, default=None)

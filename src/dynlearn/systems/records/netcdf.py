"""The fields of a NetCDF or HDF5 file, found by the names of its variables and dimensions."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.records import names
from dynlearn.systems.records.calendar import UNITS

Variables = dict[str, Any]  # netCDF4's, by their paths, such as "ocean/u"
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour"}
_SHORT_UNITS |= {"d": "day", "yr": "year", "ms": "millisecond"}


@dataclass(frozen=True)
class Field:
    """A variable with time first, which is read as it is sliced."""

    variable: Any
    axes: tuple[int, ...]  # the variable's own, in the order in which they are served

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape[i] for i in self.axes)

    def __getitem__(self, rows: slice) -> np.ndarray:
        """These `rows`, unpacked, and with NaN where the file has no value."""
        # netCDF4 masks fill values, stated or default, `missing_value`, and what is out of range.
        values = self.variable[(slice(None),) * self.axes[0] + (rows,)]
        values = values.astype(np.result_type(values.dtype, float))
        return np.asarray(np.ma.filled(values, np.nan)).transpose(self.axes)


def read_fields(
    dataset: Any, source: str, wanted: Sequence[str] | None
) -> tuple[list[Field], np.ndarray | None, float | None]:
    """Find the fields of an open file.

    Args:
        dataset: A `netCDF4.Dataset`.
        source: The file's name, for messages.
        wanted: The variables' names or paths. They may be left out if there is only one.

    Returns:
        The fields, with their axes in the first one's order; the times `[rows]`, if there are any;
        and the seconds in their unit, if that is stated.
    """
    variables = dict(_numeric_variables(dataset))
    clocks = {name: x for name, x in variables.items() if x.ndim == 1 and _is_clock(x)}
    offered = _offered(variables, clocks)
    if wanted:
        picked = [offered[_path(name, offered, source)] for name in wanted]
    else:
        picked = [x for x in offered.values() if x.ndim > 1] or list(offered.values())
        if len(picked) != 1:
            raise UserError(
                f"Say which variables of {source} are the fields, in order, as "
                f"system.variables=[u,v]. {_offer(offered)}"
            )
    first = _time_first(picked[0], clocks)
    order = [picked[0].dimensions[i] for i in first.axes[1:]]
    fields = [_aligned(_time_first(x, clocks), order) for x in picked]
    if len({x.shape for x in fields}) > 1:
        raise UserError(
            f"system.variables: those of {source} differ in shape. Pick ones on one grid."
        )
    clock = _clock_of(first, variables, clocks)
    if clock is None:
        return fields, None, None
    return fields, Field(clock, (0,))[:], _seconds_in(_attribute(clock, "units"))


def _numeric_variables(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        if variable.ndim and np.dtype(variable.dtype).kind in "iufc":
            yield f"{group.path}/{name}".lstrip("/"), variable
    for inner in group.groups.values():
        yield from _numeric_variables(inner)


def _attribute(variable: Any, name: str) -> str:
    return str(variable.getncattr(name)) if name in variable.ncattrs() else ""


def _names_time(name: str) -> bool:
    return names.is_time(name) or "time" in name.lower().split("_")


def _is_clock(variable: Any) -> bool:
    marked = _attribute(variable, "axis") == "T" or _attribute(variable, "standard_name") == "time"
    named = _names_time(variable.name) and (variable.name != "T" or variable.dimensions == ("T",))
    return marked or named or " since " in _attribute(variable, "units")


def _time_axis(variable: Any, clocks: Variables) -> int | None:
    """The axis that is named as time, or else has times along it, or else can grow."""
    timed = {x.dimensions[0] for x in clocks.values()}
    for test in (_names_time, timed.__contains__):
        if found := [i for i, name in enumerate(variable.dimensions) if test(name)]:
            return found[0]
    return next((i for i, x in enumerate(variable.get_dims()) if x.isunlimited()), None)


def _offered(variables: Variables, clocks: Variables) -> Variables:
    """The variables that can be fields: no coordinates, no bounds, and none that lacks time."""
    keys = ("bounds", "climatology", "coordinates")
    serving = {name for x in variables.values() for k in keys for name in _attribute(x, k).split()}
    data = {
        name: x
        for name, x in variables.items()
        if name not in clocks and x.name not in serving and x.dimensions != (x.name,)
        if not re.search("_(bnds|bounds)$", name)
    }
    # Plain HDF5 has no names for its axes, so nothing shows that an array lacks time.
    return {name: x for name, x in data.items() if _time_axis(x, clocks) is not None} or data


def _offer(offered: Variables) -> str:
    return f"It has: {', '.join(offered) or 'none that changes in time'}."


def _path(name: str, offered: Variables, source: str) -> str:
    found = [x for x in offered if x == name.lstrip("/")]
    found = found or [x for x in offered if x.endswith(f"/{name}")]
    if len(found) != 1:
        problem = "has in several groups" if found else "lacks"
        raise UserError(
            f"system.variables names {name}, which {source} {problem}. {_offer(offered)}"
        )
    return found[0]


def _time_first(variable: Any, clocks: Variables) -> Field:
    time = _time_axis(variable, clocks) or 0
    return Field(variable, (time, *(i for i in range(variable.ndim) if i != time)))


def _aligned(field: Field, order: list[str]) -> Field:
    """With its axes in this `order` of names. Others, as on a staggered grid, fill the gaps."""
    time, *space = field.axes
    own = {field.variable.dimensions[i]: i for i in space}
    if not len(own) == len(space) == len(order) == len(set(order)):
        return field
    others = (i for name, i in own.items() if name not in order)
    return Field(field.variable, (time, *(own[x] if x in own else next(others) for x in order)))


def _clock_of(field: Field, variables: Variables, clocks: Variables) -> Any:
    """The times of a field: its own coordinate, or else the clock in the nearest group."""
    dimension = field.variable.get_dims()[field.axes[0]]
    own = f"{dimension.group().path}/{dimension.name}".lstrip("/")
    if own in clocks:
        return clocks[own]
    path = field.variable.group().path
    fitting = [x for x in clocks.values() if len(x) == len(field)]
    fitting.sort(key=lambda x: (x.group().path != path, not path.startswith(x.group().path)))
    found = fitting[0] if fitting else variables.get(own)
    return found if found is not None and found.shape == (len(field),) else None


def _seconds_in(units: str) -> float | None:
    """Of `hours since 1970-01-01`, say, or of `days`."""
    word = (units.lower().split() or [""])[0]
    word = word if word in _SHORT_UNITS else word.removesuffix("s")
    return UNITS.get(_SHORT_UNITS.get(word, word))

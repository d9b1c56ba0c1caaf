"""The caller's options, checked before any file is opened."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from dynlearn.errors import UserError

Key = str | int  # a column's name, or its position counted from 0


@dataclass
class Options:
    """The options of `read_trajectories`, which are checked and given these types."""

    dt: float | None
    time_column: Key | None  # False, which is an int too, says that there is none
    id_column: Key | None
    columns: Iterable[Key] | None
    variable: str | None
    encoding: str | None
    decimal: str | None
    inputs: Iterable[Key] | None = None
    uneven: str = "refuse"
    missing: Any = None  # a list of floats, or None to find the usual ones
    variables: Any = None  # a list of names, or None

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Options":
        """Those among some `keys`, such as a run's `system` keys."""
        given: dict[str, Any] = {x.name: keys.get(x.name) for x in fields(cls)}
        given |= {"uneven": keys.get("uneven", "refuse")}
        given["dt"] = None if given["dt"] == "auto" else given["dt"]
        return cls(**given)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise UserError(f"`decimal` is {self.decimal!r}. Set it to '.' or ','.")
        if not isinstance(self.variable, str | None):
            raise UserError(f"`variable` is {self.variable!r}. Name one array in the file.")
        if self.variables is not None:
            self.variables = [str(name) for name in _keys("variables", self.variables)]
        self.dt = None if self.dt is None else _interval(self.dt)
        self.time_column = _optional_key("time_column", self.time_column)
        self.id_column = _optional_key("id_column", self.id_column)
        if self.uneven not in ("refuse", "interpolate"):
            raise UserError(f"`uneven` is {self.uneven!r}. Set it to 'refuse' or 'interpolate'.")
        self.columns = None if self.columns is None else _keys("columns", self.columns)
        self.inputs = [] if self.inputs is None else _keys("inputs", self.inputs)
        if self.columns == []:
            raise UserError(
                "`columns` is empty. List the state's columns, or leave the option out."
            )
        self.missing = None if self.missing is None else _codes(self.missing)
        self.encoding = None if self.encoding is None else str(self.encoding)


def _interval(dt: Any) -> float:
    try:
        value = float(dt)
    except (TypeError, ValueError):
        value = math.nan
    if isinstance(dt, bool) or not 0 < value < math.inf:
        raise UserError(f"`dt` is {dt!r}. Give the time between two rows as a positive number.")
    return value


def _codes(codes: Any) -> list[float]:
    listed = codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not all(isinstance(x, Real) and not isinstance(x, bool) for x in listed):
        raise UserError(f"`missing` is {codes!r}. List numbers, as [-99.99], or [] for none.")
    return [float(x) for x in listed]


def _key(option: str, key: Any) -> Key:
    if isinstance(key, str):
        return key
    if isinstance(key, Integral) and not isinstance(key, bool):
        return int(key)
    raise UserError(f"`{option}` has {key!r}. Give a column's name, or its position from 0.")


def _optional_key(option: str, key: Any) -> Key | None:
    return key if key is None or key is False else _key(option, key)


def _keys(option: str, columns: Any) -> list[Key]:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    return [_key(option, key) for key in columns]

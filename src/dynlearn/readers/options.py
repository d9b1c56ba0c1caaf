"""The caller's options, checked before any file is opened."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from dynlearn.errors import UserError

Key = str | int  # a column's name, or its position counted from 0


@dataclass(frozen=True)
class Options:
    dt: float | None
    time_column: Key | None  # False, which is an int too, says that there is none
    id_column: Key | None
    columns: list[Key] | None
    variable: str | None
    encoding: str | None
    decimal: str | None


def check_options(
    dt: Any,
    time_column: Any,
    id_column: Any,
    columns: Any,
    variable: Any,
    encoding: Any,
    decimal: Any,
) -> Options:
    if decimal not in (None, ".", ","):
        raise UserError(f"`decimal` is {decimal!r}. Set it to '.' or ','.")
    if variable is not None and not isinstance(variable, str):
        raise UserError(f"`variable` is {variable!r}. Give the name of one array in the file.")
    return Options(
        dt=None if dt is None else _interval(dt),
        time_column=_optional_key("time_column", time_column),
        id_column=_optional_key("id_column", id_column),
        columns=None if columns is None else _keys(columns),
        variable=variable,
        encoding=None if encoding is None else str(encoding),
        decimal=decimal,
    )


def _interval(dt: Any) -> float:
    try:
        value = float(dt)
    except (TypeError, ValueError):
        value = math.nan
    if isinstance(dt, bool) or not 0 < value < math.inf:
        raise UserError(f"`dt` is {dt!r}. Give the time between two rows as a positive number.")
    return value


def _key(option: str, key: Any) -> Key:
    if isinstance(key, str):
        return key
    if isinstance(key, Integral) and not isinstance(key, bool):
        return int(key)
    raise UserError(f"`{option}` has {key!r}. Give a column's name, or its position from 0.")


def _optional_key(option: str, key: Any) -> Key | None:
    return key if key is None or key is False else _key(option, key)


def _keys(columns: Any) -> list[Key]:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    keys = [_key("columns", key) for key in columns]
    if not keys:
        raise UserError("`columns` is empty. List the state's columns, or leave the option out.")
    return keys

"""The columns of one file, whatever its format, and how to point at a place in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynlearn.dynamics.dates import Dates
from dynlearn.errors import UserError
from dynlearn.systems.records.names import tidy
from dynlearn.systems.records.options import Key

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Sheet:
    """A file's columns, before any is given a role."""

    source: str
    columns: list[NDArray[Any]]  # numbers, or objects: strings, with NaN for a missing one
    header: list[str] | None = None
    lines: Ints | None = None  # for text, the line that each row came from
    run_length: int | None = None  # for a 3-D array, the rows in each trajectory
    times: NDArray[Any] | None = None  # a time vector stored beside the states
    dt: float | None = None  # a sampling interval stored beside the states
    decimal: str = "."
    codes: tuple[float, ...] = ()  # that the file itself gives for a missing value
    origin: float | None = None  # if `times` are dates, the seconds from 1970 to the time 0
    dates: Dates | None = None  # their calendar, if it may be another than the usual

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    def name(self, column: int) -> str:
        """Return a column's heading, or "" if there is none."""
        return self.header[column] if self.header else ""

    def label(self, column: int) -> str:
        """Return the words by which a message names a column."""
        name = self.name(column)
        return f"column {name!r}" if name else f"column {column} (counted from 0)"

    def place(self, row: int, column: int | None = None) -> str:
        """Return the words by which a message points at a row or a cell."""
        if self.lines is not None:
            where = f"line {self.lines[row]}"
        elif self.run_length:
            where = f"trajectory {row // self.run_length}, row {row % self.run_length}"
        else:
            where = f"row {row}"
        return f"{self.source}, {where}" + ("" if column is None else f", {self.label(column)}")

    def find(self, key: Key, option: str) -> int:
        """Return the position of the column that an option names."""
        count = len(self.columns)
        if isinstance(key, int):
            if -count <= key < count:
                return key % count
        else:
            header, key = self.header or [], tidy(key)
            found = [i for i, name in enumerate(header) if name == key]
            found = found or [i for i, name in enumerate(header) if name.lower() == key.lower()]
            if len(found) == 1:
                return found[0]
            if found:
                raise UserError(
                    f"{self.source} has {len(found)} columns called {key!r}. "
                    f"Set `{option}` by position instead: they are at {listing(found)}."
                )
        choices = f"one of {listing(self.header)}, or " if self.header else ""
        raise UserError(
            f"{self.source} has no column {key!r}, which `{option}` asks for. "
            f"Give {choices}a position from 0 to {count - 1}."
        )


def listing(items: list[Any], most: int = 12) -> str:
    """Return the first `most` items as text for a message."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(repr(item) for item in items[:most]) + rest

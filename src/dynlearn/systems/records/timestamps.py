"""Dates and times of day, as seconds."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.tseries.api import guess_datetime_format

from dynlearn.dynamics.dates import DAY, MONTH
from dynlearn.errors import UserError, notice
from dynlearn.systems.records.calendar import in_even_months
from dynlearn.systems.records.cells import MISSING, is_moment
from dynlearn.systems.records.table import Floats, Sheet

_CALENDAR_CYCLE = 146_097 * DAY  # the Gregorian calendar repeats every 400 years
_YEAR = re.compile(r"[^:]*?(?<!\d)(\d{4})(?!\d)")
_OTHER_FORMATS = ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y", ""]
_MONTH_FORMATS = ["%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y"]


class Elapsed(NamedTuple):
    """Some moments."""

    seconds: Floats  # since the first, with NaN where one is missing
    origin: float | None = None  # if they are dates, the first one's seconds since 1970 began

    @classmethod
    def of_dates(cls, seconds: Floats) -> "Elapsed":
        """From `[rows]` seconds since the start of 1970."""
        first = float(seconds[np.isfinite(seconds).argmax()])
        return cls(seconds - first, first)


def read_moments(table: Sheet, values: NDArray[Any], column: int | None) -> Elapsed:
    """Read moments as seconds.

    Args:
        table: The file, which messages name.
        values: Dates, times of day or durations, as text or as NumPy's types, `[rows]`.
        column: Where they are in the table, if they are.
    """
    if values.dtype.kind in "mM":
        return on_calendar(table, _elapsed(pd.Series(values)))
    cells = pd.Series([_clean(cell) for cell in values], dtype=object)
    first = next(filter(is_moment, cells.dropna()), "")
    if re.fullmatch(r"(\d+ days? )?[\d.]+:[\d:.]+", first):
        readings = [Elapsed(_durations(cells, first))]
        if re.fullmatch(r"\d+:\d\d", first):
            notice(
                f"{table.place(0, column)}: times such as {first!r} are read as hours and minutes. "
                "For minutes and seconds, write them as 00:01:30, or as 01:30.0."
            )
    else:
        readings = _dates(cells, first)

    unread = [np.flatnonzero(np.isnan(x.seconds) & cells.notna()) for x in readings]
    if all(len(rows) for rows in unread):
        row = int(min(unread, key=len)[0])
        raise UserError(
            f"{table.place(row, column)}: {cells[row][:40]!r} cannot be read as a time. "
            "Write every time as a number, or in the form 2024-01-31 12:00:00."
        )
    readings = [x for x, rows in zip(readings, unread, strict=True) if not len(rows)]
    # Day first or month first: the order that spaces the rows evenly is the right one.
    spacings = [_spacing(x.seconds) for x in readings]
    misfits, step = min(spacings)
    if any(count == misfits and other != step for count, other in spacings):
        raise UserError(
            f"{table.place(0, column)}: in {first!r} the day or the month may come first. "
            "Write dates in the form 2024-01-31."
        )
    return on_calendar(table, readings[spacings.index((misfits, step))])


def on_calendar(table: Sheet, moments: Elapsed) -> Elapsed:
    """These `moments` of a `table`; or even ones, with a notice, if they are months apart."""
    if (even := in_even_months(moments.seconds)) is None:
        return moments
    notice(f"{table.source}: the rows are months apart. Each month counts as {MONTH:,} seconds.")
    return moments._replace(seconds=even)


def _clean(cell: object) -> str | None:
    text = str(cell).strip()
    if text in MISSING:
        return None
    return re.sub(r"(:\d\d),(?=\d)", r"\1.", text) if "," in text else text


def _durations(cells: pd.Series, first: str) -> Floats:
    if first.count(":") == 1:  # minutes and seconds if there is a fraction, else hours and minutes
        cells = "00:" + cells if "." in first else cells + ":00"
    return _past_midnight(_elapsed(pd.to_timedelta(cells, errors="coerce")).seconds)


def _past_midnight(seconds: Floats) -> Floats:
    if np.ptp(np.nan_to_num(seconds)) >= DAY:
        return seconds
    steps = pd.Series(seconds).ffill().diff().to_numpy()
    return np.round(seconds + DAY * np.cumsum(steps < -DAY / 2), 9)


def _into_range(cell: str | None) -> tuple[str | None, int]:
    """Move a date by whole calendar cycles into 1800 to 2199, which pandas can hold in any unit.

    Returns the new text, and the seconds by which the date was later than that.
    """
    if not (match := _YEAR.match(cell or "")):
        return cell, 0
    cycles, year = divmod(int(match[1]) - 1800, 400)
    return match.string.replace(match[1], str(1800 + year), 1), cycles * _CALENDAR_CYCLE


def _dates(cells: pd.Series, first: str) -> list[Elapsed]:
    texts, offsets = zip(*map(_into_range, cells), strict=True)
    first = _into_range(first)[0] or ""

    def parse(pattern: str, some: Sequence[str] = texts) -> pd.Series:
        return pd.to_datetime(pd.Series(some), format=pattern, utc=True, errors="coerce")

    if not first or re.match(r"\d{4}-", first):
        return [_elapsed(parse("ISO8601"), offsets)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas objects when the order asked for is impossible
        orders = [False] if first[:4].isdigit() else [False, True]
        patterns = [guess_datetime_format(first, dayfirst=order) for order in orders]
    clocks = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
    patterns += [(date + clock).strip() for date in _OTHER_FORMATS for clock in clocks]
    patterns += _MONTH_FORMATS
    fitting = [p for p in dict.fromkeys(patterns) if p and parse(p, [first]).notna().all()]
    return [_elapsed(parse(pattern), offsets) for pattern in fitting or ["ISO8601"]]


def _elapsed(moments: pd.Series, offsets: ArrayLike = 0) -> Elapsed:
    """Of dates or durations. Whole seconds are kept apart: 292 years overflow in ns."""
    values, first = np.asarray(moments.values), moments.notna().argmax()
    whole = values.astype(f"{values.dtype.kind}8[s]")
    seconds = (whole - whole[first]) / np.timedelta64(1, "s") + offsets
    nanoseconds = (values - whole) / np.timedelta64(1, "ns")
    elapsed = ((seconds - seconds[first]) * 1e9 + (nanoseconds - nanoseconds[first])) / 1e9
    origin = whole[first].astype(float) + seconds[first] + nanoseconds[first] / 1e9
    return Elapsed(elapsed, float(origin) if values.dtype.kind == "M" else None)


def _spacing(seconds: Floats) -> tuple[int, float]:
    """Return how many steps differ from the usual one, and the usual one."""
    seconds = seconds if (even := in_even_months(seconds)) is None else even
    steps = np.diff(seconds[~np.isnan(seconds)]).round(6)
    usual = float(np.median(steps)) if len(steps) else 0.0
    return int(np.sum(steps != usual)), usual

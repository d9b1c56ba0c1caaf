"""Dates that are written as numbers, and months, whose lengths differ."""

from itertools import takewhile

import numpy as np

from dynlearn.dynamics.dates import DAY, MONTH
from dynlearn.systems.records import names
from dynlearn.systems.records.cells import number, some_text, to_numbers
from dynlearn.systems.records.table import Floats, Sheet

_OFF_THE_MONTH = 0.12  # by so much of one, a day of the month strays from evenly spaced times
UNITS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": DAY}
UNITS |= {"month": MONTH, "year": 12 * MONTH}
YEARS = 1600, 2400  # a number is taken for a date only if it begins with one of these
# How many fields, from the year on, a number with so many digits holds.
_DIGITS = {6: 2, 8: 3, 12: 5, 14: 6}
_FIELDS = ("year", "month", "day", "hour", "minute", "second")


def in_even_months(seconds: Floats) -> Floats | None:
    """These `[rows]` seconds with all months equally long, if they are some months apart."""
    months, steps = seconds / MONTH, np.diff(np.unique(seconds[np.isfinite(seconds)])) / MONTH
    if not len(steps) or np.nanmax(abs(months - months.round())) > _OFF_THE_MONTH:
        return None
    # Steps of 30 days are even already, and so are half years, to within a clock's jitter.
    usual = steps[steps.round() == steps.round().min()]
    return MONTH * months.round() if 0 < usual.round()[0] < 6 and np.ptp(usual) > 0 else None


def in_twelfths(years: Floats) -> Floats | None:
    """These `[rows]` decimal years with all months equally long, if they are calendar months."""
    known = years[np.isfinite(years)]
    # Other times can keep to twelfths by chance, but not for long.
    if len(known) < (12 if len(known) and known.min() >= YEARS[0] else 120):
        return None
    months = 12 * (known - known[0])
    if np.ptp(months - months.round()) > 2 * _OFF_THE_MONTH:
        return None
    steps = np.diff(months)
    usual = steps[steps.round() == 1]
    if 2 * len(usual) < len(steps) or (np.ptp(usual) < 1e-6 and abs(usual[0] - 1) > 1e-6):
        return None  # the second are even steps of another length
    return np.asarray(known[0] + (12 * (years - known[0])).round() / 12)


def decimal_years(table: Sheet, free: list[int], seconds: Floats) -> list[int]:
    """Those of the `free` columns that give the dates at these `[rows]` `seconds` as years."""
    numeric = {i: to_numbers(table, i) for i in free if _holds_numbers(table, i)}
    elapsed = (seconds - np.nanmin(seconds)) / UNITS["year"]
    starts = {i: (x - elapsed)[np.isfinite(x + seconds)] for i, x in numeric.items()}
    return [
        i
        for i, x in starts.items()
        if len(x) and np.ptp(x) < 0.02 and YEARS[0] <= x[0] <= YEARS[1] and np.ptp(numeric[i]) != 0
    ]


def unnamed_dates(table: Sheet, free: list[int]) -> tuple[Floats, list[int]] | None:
    """As `numeric_dates`, for a year, a month and perhaps a day first, under no known names."""
    leading = list(
        takewhile(
            lambda i: _holds_numbers(table, i) and not names.is_state(table.name(i)), free[:6]
        )
    )
    for count in range(2, len(leading) + 1):
        seconds = _seconds([to_numbers(table, i) for i in leading[:count]])
        if seconds is None:
            break
        if len(seconds) > 2 and np.mean(np.diff(seconds) > 0) > 0.9:
            return seconds, leading[:count]
    return None


def numeric_dates(table: Sheet, free: list[int]) -> tuple[Floats, list[int]] | None:
    """Find dates such as 20200131, or in columns called year, month, day and so on.

    Args:
        table: The file's columns.
        free: Those that have no role yet.

    Returns:
        The seconds since the start of 1970, `[rows]`, and the columns that hold them; or None.
    """
    numeric = [i for i in free if _holds_numbers(table, i)]
    named = {names.calendar_field(table.name(i)): i for i in numeric}
    if "year" in named and "month" not in named:
        for column in free:
            if (months := _month_numbers(table, column)) is not None:
                seconds = _seconds([to_numbers(table, named["year"]), months])
                if seconds is not None and (np.diff(seconds) > 0).all():
                    return seconds, [named["year"], column]
    columns = [named[field] for field in takewhile(lambda field: field in named, _FIELDS)]
    if len(columns) > 1:
        seconds = _seconds([to_numbers(table, i) for i in columns])
        return None if seconds is None else (seconds, columns)
    for column in numeric:
        dated = names.is_date(name := table.name(column))
        if not (dated or names.is_time(name) or (column == free[0] and not names.is_state(name))):
            continue
        values = to_numbers(table, column)
        count = _DIGITS.get(len(f"{np.nanmax(values):.0f}"), 0)
        if count > 2 or (count and dated):  # six digits are too often a plain count
            year, rest = np.divmod(values, 100 ** (count - 1))
            fields = [year, *(rest / 100**k // 1 % 100 for k in reversed(range(count - 1)))]
            if not np.nansum(values % 1) and (seconds := _seconds(fields)) is not None:
                return seconds, [column]
    return None


def _month_numbers(table: Sheet, column: int) -> Floats | None:
    """Of a column of words such as `Jan` or `DJF`."""
    cells = some_text(table.columns[column])
    if not (cells and all(map(names.month_number, cells))):
        return None
    return np.array([names.month_number(str(x)) for x in table.columns[column]], float)


def _holds_numbers(table: Sheet, column: int) -> bool:
    values = table.columns[column]
    if values.dtype != object:
        return values.dtype.kind in "iuf"
    cells = some_text(values)
    return bool(cells) and all(number(cell, table.decimal) is not None for cell in cells)


def _seconds(fields: list[Floats]) -> Floats | None:
    """From the year, the month and any further fields. None unless all whole rows are dates."""
    known = np.asarray(np.isfinite(fields).all(0))
    usual = [np.ones(len(known)), *[np.zeros(len(known))] * 3][len(fields) - 2 :]
    year, month, day, hour, minute, second = (x[known] for x in (*fields, *usual))
    ranges = (year, *YEARS), (month, 1, 12), (day, 1, 31), (hour, 0, 24), (minute, 0, 59)
    valid = all(((low <= x) & (x <= high) & (x % 1 == 0)).all() for x, low, high in ranges)
    if not (known.any() and valid and (second <= 60).all()):
        return None
    months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype(int).astype("timedelta64[D]")
    if (days.astype("datetime64[M]") != months).any():  # as the 30th of February
        return None
    seconds = np.full(len(known), np.nan)
    seconds[known] = DAY * days.astype(float) + 3600 * hour + 60 * minute + second
    return seconds

"""Dates that are written as numbers, and months, whose lengths differ."""

from itertools import takewhile

import numpy as np

from dynlearn.readers import names
from dynlearn.readers.cells import number, some_text, to_numbers
from dynlearn.readers.table import Floats, Sheet

DAY, MONTH = 86_400, 2_629_746  # seconds; the month is the average of the Gregorian calendar
_OFF_THE_MONTH = 0.12  # by so much of one, a day of the month strays from evenly spaced times
_YEARS = 1600, 2400  # a number is taken for a date only if it begins with one of these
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


def numeric_dates(table: Sheet, free: list[int]) -> tuple[Floats, list[int]] | None:
    """Find dates such as 20200131, or in columns called year, month, day and so on.

    Args:
        table: The file's columns.
        free: Those that have no role yet.

    Returns:
        The seconds since the first date, `[rows]`, and the columns that hold them; or None.
    """
    numeric = [i for i in free if _holds_numbers(table, i)]
    named = {names.calendar_field(table.name(i)): i for i in numeric}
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
    ranges = (year, *_YEARS), (month, 1, 12), (day, 1, 31), (hour, 0, 24), (minute, 0, 59)
    valid = all(((low <= x) & (x <= high) & (x % 1 == 0)).all() for x, low, high in ranges)
    if not (known.any() and valid and (second <= 60).all()):
        return None
    months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype(int).astype("timedelta64[D]")
    if (days.astype("datetime64[M]") != months).any():  # as the 30th of February
        return None
    seconds = np.full(len(known), np.nan)
    seconds[known] = DAY * (days - days[0]).astype(float) + 3600 * hour + 60 * minute + second
    return seconds - seconds[known][0]

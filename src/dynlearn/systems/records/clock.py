"""Find the column that orders the rows: a time or, failing that, a row counter."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynlearn.dynamics.dates import DAY
from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.calendar import (
    decimal_years,
    in_even_months,
    in_twelfths,
    numeric_dates,
    unnamed_dates,
)
from dynlearn.systems.records.cells import holds_moments, holds_words, some_text, to_numbers
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.sampling import RESAMPLE, BadTimes, Uneven, analyse
from dynlearn.systems.records.table import Floats, Ints, Sheet, listing
from dynlearn.systems.records.timestamps import Elapsed, on_calendar, read_moments

# Rows of steady but uneven rise: a coordinate often manages the first, and seldom the second.
_SHORT_RISE, _LONG_RISE = 10, 50
# Shares of the steps that go up. A coordinate has about half; a clock falls only at restarts.
_MOSTLY, _NEARLY_ALWAYS, _ALWAYS = 0.75, 0.9, 0.98
_DAY_OF_1970 = 25_569  # a spreadsheet's number for its first day


@dataclass(frozen=True)
class Clock:
    """The times of a table's rows, or their numbers."""

    values: Floats
    column: int | None  # None for a vector stored beside the states
    is_time: bool = True  # a counter shows gaps, but says nothing about dt
    origin: float | None = None  # for dates, the seconds from the start of 1970 to the value 0

    @classmethod
    def of(cls, moments: Elapsed, column: int | None) -> "Clock":
        return cls(moments.seconds, column, origin=moments.origin)


def find_clock(
    table: Sheet, free: list[int], runs: Ints, options: Options
) -> tuple[Clock | None, list[int]]:
    """Return the clock, and the columns that are times or counters and so not coordinates.

    Args:
        table: The file's columns.
        free: Those that have no role yet.
        runs: The number of each row's trajectory, `[rows]`.
        options: The caller's, of which `time_column` overrides the search.
    """
    moments = [i for i in free if holds_moments(table.columns[i])]
    seconds, dated = numeric_dates(table, free) or _guess_dates(table, free, options) or (None, [])
    years = [] if seconds is None else decimal_years(table, sorted({*free} - {*dated}), seconds)
    named = [
        i
        for i in free
        if names.is_time(table.name(i)) and i not in moments + dated
        if not names.may_be_temperature(table.name(i)) or _rising(table, i, runs) > _NEARLY_ALWAYS
    ]
    counters = [i for i in free if i not in moments + dated and _is_counter(table, i, runs)]
    taken = moments + named + counters + dated + years
    if options.time_column is False:
        return None, taken
    if table.times is not None:
        times = table.times
        if times.dtype.kind in "biuf":
            return Clock(times.astype(float), None, origin=table.origin), taken
        return Clock.of(read_moments(table, times, None), None), taken
    column = None if options.time_column is None else table.find(options.time_column, "time_column")
    if years and column is None and in_twelfths(to_numbers(table, years[0])) is not None:
        return _read(table, years[0]), taken
    if seconds is not None and (column in dated or (column is None and not named + moments)):
        return Clock.of(on_calendar(table, Elapsed.of_dates(seconds)), dated[0]), taken
    if column is not None:
        return _read(table, column), [*taken, column]
    if named or moments:
        return _choose(table, named, moments), taken

    rest = [i for i in free if i not in taken]
    leads = len(rest) > 1 or (options.columns and rest[:1] == [0])
    for column in rest[:2] if leads else []:  # the first may count the rows
        clock = _guess(table, column, runs, options.uneven == "interpolate")
        if clock is None:
            break
        taken.append(column)
        if clock.is_time:
            return clock, taken
        counters.append(column)
    if counters and not holds_words(table.columns[counters[0]]):
        values = to_numbers(table, counters[0])
        # An index of fractions is a data frame's time.
        return Clock(values, counters[0], is_time=not _whole(values)), taken
    return None, taken


def _guess_dates(
    table: Sheet, free: list[int], options: Options
) -> tuple[Floats, list[int]] | None:
    if options.time_column is False or not (found := unnamed_dates(table, free)):
        return None
    notice(
        f"{table.source}: columns {listing(found[1])} were read as a date, from the year on. If "
        "they are coordinates, set `time_column` to false."
    )
    return found


def _numbers(table: Sheet, column: int) -> Floats:
    """A column of times. Decimal years of calendar months are made even."""
    values = to_numbers(table, column)
    if (even := in_twelfths(values)) is None:
        return values
    if not np.allclose(even, values, rtol=0, atol=1e-6, equal_nan=True):
        notice(f"{table.source}: {table.label(column)} gives months in years. Each counts as 1/12.")
    return even


def _read(table: Sheet, column: int) -> Clock:
    if holds_moments(table.columns[column]):
        return Clock.of(read_moments(table, table.columns[column], column), column)
    values = _numbers(table, column)
    dated = any(word in table.name(column).lower() for word in ("date", "stamp"))
    if dated and 20_000 < values[0] < 80_000:
        moments = Elapsed.of_dates(DAY * (values - _DAY_OF_1970))
        if in_even_months(moments.seconds) is not None:
            return Clock.of(on_calendar(table, moments), column)
        notice(f"{table.source}: {table.label(column)} looks like day numbers, so dt is in days.")
    return Clock(values, column)


def _choose(table: Sheet, named: list[int], moments: list[int]) -> Clock:
    if len(named) == 1 or len(named + moments) == 1:
        return _read(table, (named + moments)[0])
    if not named and len(moments) == 2:
        dates = [i for i in moments if not any(":" in cell for cell in some_text(table.columns[i]))]
        if len(dates) == 1:  # the date in one column and the time of day in the other
            hours = sum(moments) - dates[0]
            day, hour = (pd.Series(table.columns[i]).astype("string") for i in (dates[0], hours))
            both = (day.str.strip() + " " + hour.str.strip()).to_numpy(object, na_value=np.nan)
            return Clock.of(read_moments(table, both, hours), hours)
    choices = [table.name(i) or i for i in named or moments]
    raise UserError(f"{table.source}: each of {listing(choices)} may be time. Set `time_column`.")


def _guess(table: Sheet, column: int, runs: Ints, may_be_uneven: bool) -> Clock | None:
    """Judge by its values whether a leading column without a known name is a clock."""
    if names.is_state(table.name(column)) or _rising(table, column, runs) <= _MOSTLY:
        return None
    values = _numbers(table, column)
    times, joined = _in_order(values, runs)
    what = f"{table.source}: {table.label(column)}"
    keep = "If it is a coordinate, set `time_column` to false."
    try:
        sampling = analyse(times, joined)
    except BadTimes as error:
        if len(times) < _SHORT_RISE or _rising(table, column, runs) < _ALWAYS:
            return None
        if len(times) >= _LONG_RISE and not table.name(column):
            if may_be_uneven and isinstance(error, Uneven):
                notice(f"{what} rises throughout and was read as time. {keep}")
                return Clock(values, column)
            raise UserError(f"{what} looks like time, but {error} {keep}") from None
        notice(f"{what} rises unevenly and was read as a coordinate. Is it time? {RESAMPLE}")
        return None
    if _whole(values) and sampling.interval.value == 1:
        notice(f"{what} counts the rows and was left out. If it is time, set `time_column` to it.")
        return Clock(values, column, is_time=False)
    notice(f"{what} rises evenly and was read as time. {keep}")
    return Clock(values, column)


def restarts_with(table: Sheet, column: int, runs: Ints) -> bool:
    """Whether a column rises within each of the `[rows]` `runs`, and starts again for the next."""
    if holds_moments(table.columns[column]) or _rising(table, column, runs) < _ALWAYS:
        return False
    values, joined = _in_order(to_numbers(table, column), runs)
    return bool((np.diff(values)[~joined] < 0).all())


def _is_counter(table: Sheet, column: int, runs: Ints) -> bool:
    name = table.name(column)
    if not table.header or not (names.is_counter(name) or names.is_id(name)):
        return False
    return (column == 0 and not name) or _rising(table, column, runs) > _MOSTLY


def _in_order(values: Floats, runs: Ints) -> tuple[Floats, np.ndarray]:
    order = np.argsort(runs, kind="stable")
    order = order[np.isfinite(values[order])]
    return values[order], np.diff(runs[order]) == 0


def _rising(table: Sheet, column: int, runs: Ints) -> float:
    """Return the share of steps on which a column goes up."""
    if holds_words(table.columns[column]):
        return 0.0
    values, joined = _in_order(to_numbers(table, column), runs)
    return float(np.mean(np.diff(values)[joined] > 0)) if joined.sum() > 1 else 0.0


def _whole(values: Floats) -> bool:
    return bool(np.array_equal(values, np.round(values), equal_nan=True))

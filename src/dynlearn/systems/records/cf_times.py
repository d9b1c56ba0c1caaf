"""The times of a NetCDF variable, by the CF conventions, or of an xarray coordinate."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from dynlearn.dynamics.dates import DAY, MONTH, SINCE_1970, STANDARD, YEAR_DAYS, Dates
from dynlearn.systems.records import names
from dynlearn.systems.records.calendar import UNITS, in_even_months
from dynlearn.systems.records.datasets import Variable
from dynlearn.systems.records.table import Floats

_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour"}
_SHORT_UNITS |= {"d": "day", "yr": "year", "ms": "millisecond"}
_FINE_UNITS = {"microsecond": 1e-6, "nanosecond": 1e-9}
_CALENDARS = {"365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap", "360": "360_day"}


@dataclass(frozen=True, eq=False)
class Times:
    """The times of some rows.

    Attributes:
        values: `[rows]`, as the file has them.
        unit: The seconds in one unit of the values, if the file says.
        epoch: For dates, the seconds from the start of 1970 to the time 0.
        calendar: For dates, one of `YEAR_DAYS`.
    """

    values: Floats
    unit: float | None = None
    epoch: float | None = None
    calendar: str = STANDARD

    def __getitem__(self, rows: slice) -> "Times":
        return replace(self, values=self.values[rows])

    def like(self, other: "Times") -> Floats:
        """The values in the unit of `other`, and from its epoch."""
        if self.unit is None or other.unit is None:
            return self.values
        shift = (self.epoch or 0) - (other.epoch or 0)
        return self.values * (self.unit / other.unit) + shift / other.unit

    def evened(self) -> "Times":
        """With all months equally long, if the rows are calendar months apart."""
        known = self.values[np.isfinite(self.values)]
        if self.unit is None or not len(known):
            return self
        stretch = Dates().year / Dates(calendar=self.calendar).year
        even = in_even_months(stretch * self.unit * (self.values - known[0]))
        return self if even is None else replace(self, values=known[0] + even / stretch / self.unit)

    def own(self) -> tuple[Floats, float | None, Dates | None]:
        """The record's own time: its values, from what time they count, and how they are dates.

        Dates are in seconds. Rows that are months apart go by the usual calendar's average month.
        """
        if self.epoch is None or self.unit is None:
            return self.evened().values, None, None
        values = self.evened().values
        first = values[np.isfinite(values).argmax()]
        elapsed, origin = self.unit * (values - first), float(self.epoch + self.unit * first)
        stretch = Dates().year / Dates(calendar=self.calendar).year
        months = stretch * elapsed[np.isfinite(elapsed)] / MONTH
        if months.any() and np.allclose(months, months.round(), rtol=0, atol=1e-6):
            whole = MONTH * (stretch * elapsed / MONTH).round()
            return whole, _in_usual_calendar(origin, self.calendar), Dates()
        return elapsed, origin, Dates(calendar=self.calendar)


def _in_usual_calendar(seconds: float, calendar: str) -> float:
    """The time of the same day of the same month."""
    if calendar == STANDARD:
        return seconds
    date = Dates(calendar=calendar).at(np.array([seconds]))[0]
    month = np.datetime64("1970-01") + (12 * (date.year - 1970) + date.month - 1)
    day = min(date.day, 28 if date.month == 2 else 31) - 1
    return float(month.astype("datetime64[s]").astype(float) + DAY * day + 3600 * date.hour)


def names_time(name: str) -> bool:
    """Whether a variable or a dimension of this `name` is time."""
    words = re.split("[-_]", name.lower())
    return names.is_time(name) or "time" in words or words == ["t", "coordinate"]


def is_clock(variable: Variable) -> bool:
    """Whether a variable gives times."""
    if variable.dtype.kind not in "iufmMO" or len(variable.dims) > 1:
        return False
    if variable.dtype.kind == "O":
        return variable.is_coordinate and _calendar_of_objects(variable.read()) is not None
    marked = variable.text("axis") == "T" or variable.text("standard_name") == "time"
    named = names_time(variable.name) and (variable.name != "T" or variable.dims == ("T",))
    return marked or named or variable.dtype.kind in "mM" or " since " in variable.text("units")


def _calendar_of_objects(values: np.ndarray) -> str | None:
    return getattr(values.flat[0], "calendar", None) if values.size else None


def read_times(clock: Variable) -> Times:
    """Those of a variable that `is_clock`."""
    values = np.atleast_1d(clock.read())
    if values.dtype.kind in "mM":
        zero = np.zeros((), f"{values.dtype.kind}8[s]")
        known = values[~np.isnat(values)]
        first = known[0].astype(zero.dtype) if len(known) else zero
        second = np.timedelta64(1, "s")
        if values.dtype.kind == "m":
            return Times(values / second, 1)
        return Times((values - first) / second, 1, float((first - zero) / second))
    if values.dtype.kind == "O":
        import cftime

        calendar = str(_calendar_of_objects(values))
        seconds = np.asarray(cftime.date2num(values, SINCE_1970, calendar), float)
        return Times(seconds, 1, 0, _known(calendar))
    calendar = clock.text("calendar").lower() or STANDARD
    calendar = _CALENDARS.get(calendar, calendar)
    unit, _, since = clock.text("units").partition(" since ")
    seconds_in = _seconds_in(unit, _known(calendar))
    epoch = _epoch(since, calendar) if since and seconds_in else None
    return Times(values, seconds_in, epoch, _known(calendar))


def _known(calendar: str) -> str:
    return calendar if calendar in YEAR_DAYS else STANDARD


def _seconds_in(unit: str, calendar: str) -> float | None:
    """Of `hours`, say, or of `d`."""
    word = (unit.lower().split() or [""])[0]
    word = word if word in _SHORT_UNITS else word.removesuffix("s")
    year = Dates(calendar=calendar).year
    seconds = UNITS | _FINE_UNITS | {"year": year, "month": year / 12}
    return seconds.get(_SHORT_UNITS.get(word, word))


def _epoch(date: str, calendar: str) -> float | None:
    """The seconds from the start of 1970 to a `date`, or None if it is none."""
    import cftime

    year_zero = True if re.match("0+-", date.strip()) else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a year 0, which CF does not have
            moment = cftime.num2date(0, f"seconds since {date}", calendar, has_year_zero=year_zero)
            return float(cftime.date2num(moment, SINCE_1970, calendar, has_year_zero=year_zero))
    except (ValueError, TypeError):
        return None

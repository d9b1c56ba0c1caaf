"""A record's own time as dates. It then counts from the start of 1970."""

from dataclasses import dataclass
from typing import Any

import numpy as np

DAY, MONTH = 86_400, 2_629_746  # seconds; the month is the average of the Gregorian calendar
STANDARD = "standard"
SINCE_1970 = "seconds since 1970-01-01"
# The days in a year of the calendars that climate models use.
YEAR_DAYS = {STANDARD: 365.2425, "julian": 365.25, "noleap": 365, "all_leap": 366, "360_day": 360}


@dataclass(frozen=True)
class Dates:
    """How times, which count from 1970-01-01, stand for dates.

    Attributes:
        unit: The seconds in one unit of the times, which is that of `dt`.
        calendar: One of `YEAR_DAYS`.
    """

    unit: float = 1.0
    calendar: str = STANDARD

    @property
    def day(self) -> float:
        """In the unit of the times."""
        return DAY / self.unit

    @property
    def year(self) -> float:
        """In the unit of the times."""
        return round(YEAR_DAYS[self.calendar] * DAY) / self.unit

    def at(self, times: np.ndarray, dt: float = 0, start: float = 0) -> np.ndarray:
        """The dates at `[n]` `times` of a record whose rows are `dt` apart, from the time `start`.

        Rows that are whole months apart keep to the first one's day of the month.
        """
        seconds = np.asarray(times, float) * self.unit
        if self.calendar != STANDARD:
            import cftime

            return np.asarray(cftime.num2date(seconds.round(3), SINCE_1970, self.calendar))
        months = dt * self.unit / MONTH
        if round(months) and abs(months - round(months)) < 1e-6:
            return _by_months(seconds, start * self.unit)
        return _moments(seconds)


def _moments(seconds: Any) -> Any:
    return np.round(1000 * seconds).astype(np.int64).astype("datetime64[ms]")


def _by_months(seconds: np.ndarray, start: float) -> np.ndarray:
    first = _moments(start)
    month = first.astype("datetime64[M]")
    months = month + np.round((seconds - start) / MONTH).astype(int)
    starts, ends = (x.astype("datetime64[ms]") for x in (months, months + 1))
    last_days = ends - np.timedelta64(1, "D")
    return np.asarray(np.minimum(starts + (first - month), last_days))

"""The time at which a model starts: a number or, for a model of dated rows, a date."""

import math
import re
from numbers import Real
from typing import Any

import numpy as np

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.dates import MONTH, SINCE_1970, STANDARD, Dates
from dynlearn.errors import UserError


def start_time(model: Dynamics, t0: Any) -> float:
    """The user's `t0` in the time of a `model`.

    Where the rows are months apart, any day of a month stands for that month's row. So the season
    is right however far the date is from the record, though months are not equally long.
    """
    if getattr(t0, "shape", None) == ():  # as `data.time[-1]` and `run.times[-1]` have
        t0 = np.asarray(t0)[()]
    if isinstance(t0, Real) and not isinstance(t0, bool) and math.isfinite(t0):
        return float(t0)
    labels = model.labels
    if labels is None or labels.dates is None:
        raise UserError(f"t0={t0!r}: use a finite number. A date needs a model of dated rows.")
    dates = labels.dates
    try:
        seconds = _seconds(t0, dates)
    except (AttributeError, TypeError, ValueError):
        raise UserError(
            f"t0={t0!r}: use a finite number, or a date such as '2005-01-31'."
        ) from None
    months = (model.dt or 0) * dates.unit / MONTH
    if dates.calendar == STANDARD and round(months) and abs(months - round(months)) < 1e-6:
        later = _month_at(seconds) - _month_at(labels.start * dates.unit)
        return float(labels.start + later * MONTH / dates.unit)
    return seconds / dates.unit


def _seconds(date: Any, dates: Dates) -> float:
    """From the start of 1970 to a `date`, in the calendar of the `dates`."""
    if dates.calendar == STANDARD and not hasattr(date, "calendar"):
        if not (isinstance(date, str | np.datetime64) or hasattr(date, "year")):
            raise TypeError
        if np.isnat(moment := np.datetime64(date, "ms")):
            raise ValueError
        return float(moment.astype(np.int64)) / 1000
    import cftime

    fields = [int(x) for x in re.findall(r"\d+", str(date))]
    year, month, day, hour, minute, second = [*fields, *[1, 1, 1, 0, 0, 0][len(fields) :]][:6]
    if not fields:
        raise ValueError
    calendar = "proleptic_gregorian" if dates.calendar == STANDARD else dates.calendar
    found = cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
    return float(cftime.date2num(found, SINCE_1970, calendar))


def _month_at(seconds: float) -> int:
    """The number of the month that holds a moment, so many `seconds` after the start of 1970."""
    return int(np.datetime64(round(seconds), "s").astype("datetime64[M]").astype(int))

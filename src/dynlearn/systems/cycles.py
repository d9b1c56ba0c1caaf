"""What goes round in a record: the phase of its forcing, and its angles."""

import math
import re
from numbers import Real
from typing import Any

import numpy as np

from dynlearn.dynamics.dates import Dates
from dynlearn.dynamics.space import TURN
from dynlearn.errors import UserError, notice

NAMED_PERIODS = ("year", "day")
ANGLE_NAMES = r"(^|[^a-z])(theta|phi|psi|angle|phase|θ|φ)($|[^a-z])"
JUMP = 0.75  # of a turn: a longer step has gone round the other way
RARE = 0.02  # of the steps may be too long to tell which way they went
SLACK = 1.1  # turns that the values of a wrapped angle may span, with their noise


def period_of(period: Any, dates: Dates | None, dt: float, rows: int) -> float | None:
    """`system.period` in the unit of `dt`, for a record of so many `rows`, and any `dates`."""
    if period is None:
        return None
    named = isinstance(period, str) and period in NAMED_PERIODS
    if named and dates is None:
        raise UserError(
            f"system.period={period} needs dates, and the data's times are plain numbers. Give "
            f"the period as a number, in the unit in which the rows are {dt:g} apart."
        )
    length = getattr(dates, period) if named else period
    if isinstance(length, bool) or not isinstance(length, Real) or not 0 < float(length) < math.inf:
        raise UserError(f"system.period={period}: use a positive number, year, day or null.")
    if not dt * (1 + 1e-6) < float(length) <= dt * rows:
        remedy = "Give it in that unit" + ", or as year or day" * (dates is not None and not named)
        raise UserError(
            f"system.period={period} must be longer than the {dt:g} between two rows, and no "
            f"longer than the record's {dt * rows:g}. {remedy}, or leave it out."
        )
    return float(length)


def phases_of(
    lengths: list[int], starts: list[float] | None, dt: float, period: float
) -> list[np.ndarray]:
    """The time of each row within the `period`, for pieces of these `lengths` and `starts`."""
    if starts is None and len(lengths) > 1:
        notice(
            f"The data have no times, so each of their {len(lengths)} unbroken pieces is taken to "
            "start at the time 0 of system.period. If that is wrong, add a column of times."
        )
    pieces = zip(starts or [0.0] * len(lengths), lengths, strict=True)
    return [(start % period + dt * np.arange(count)) % period for start, count in pieces]


def angles_of(angles: Any, names: list[str]) -> tuple[int, ...]:
    """The places of `system.angles`, which are given by place or by one of the columns' `names`."""
    listed = angles if isinstance(angles, list | tuple) else [angles] * (angles is not None)
    places = [names.index(x) if x in names else x for x in listed]
    if not all(type(i) is int and 0 <= i < len(names) for i in places):
        raise UserError(
            f"system.angles={angles}: list columns by name or from 0 to {len(names) - 1}, as [0]. "
            f"They are {', '.join(names[:12])}."
        )
    return tuple(sorted(set(places)))


def _wraps(column: np.ndarray, steps: np.ndarray, turn: float) -> bool:
    """Whether it stays within one `turn`, and moves little except to jump from end to end."""
    shares = abs(steps) / turn
    jumps, unclear = shares > JUMP, (shares > 1 - JUMP) & (shares <= JUMP)
    return bool(np.ptp(column) < SLACK * turn and jumps.any() and unclear.mean() < RARE)


def check_angles(
    pieces: list[np.ndarray], names: list[str], angles: tuple[int, ...] | None
) -> None:
    """Refuse `angles` in degrees or, if they are None, give a notice for a column that may be one.

    Args:
        pieces: Each `[rows, columns]`, as they were read.
        names: Of the columns.
        angles: The places of those that the user has called angles.
    """
    rows, steps = np.concatenate(pieces), np.concatenate([np.diff(x, axis=0) for x in pieces])
    for i, name in enumerate(names):
        in_degrees = _wraps(rows[:, i], steps[:, i], 360)
        if in_degrees and i in (angles or ()):
            raise UserError(
                f"system.angles lists {name}, which wraps at 360. Convert it from degrees to "
                "radians."
            )
        winds = re.search(ANGLE_NAMES, name.lower()) and np.ptp(rows[:, i]) > 2 * TURN
        if angles is None and (in_degrees or winds or _wraps(rows[:, i], steps[:, i], TURN)):
            notice(
                f"Column {name} looks like an angle. If it is one, "
                f"{'convert it to radians and ' * in_degrees}give system.angles=[{i}], so that the "
                "model knows that a whole turn changes nothing."
            )

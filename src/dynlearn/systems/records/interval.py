"""Recover the sampling interval from times that were rounded when they were saved."""

from dataclasses import dataclass, replace

import numpy as np

from dynlearn.dynamics.dates import Dates
from dynlearn.errors import UserError, notice
from dynlearn.systems.records.calendar import UNITS
from dynlearn.systems.records.table import Floats, Mask, listing

JITTER = 0.01  # the share of dt by which a step may be off, beyond rounding


@dataclass(frozen=True)
class Interval:
    """A sampling interval, and how far the rounding of the times leaves it open."""

    value: float
    error: float = 0.0

    def agrees_with(self, other: "Interval") -> bool:
        # The last term lets 0.0333 stand for 1/30.
        return abs(self.value - other.value) <= self.error + other.error + 1.5e-3 * self.value


def common_interval(
    files: list[tuple[str, Interval | None]], dt: float | None, dates: Dates | None
) -> tuple[float | None, Dates | None]:
    """The one interval of several files, which must agree.

    Args:
        files: Each one's name, and its interval if it has times.
        dt: The user's, or None.
        dates: If the times are dates, in seconds. The user's `dt` then shows its own unit.

    Returns:
        The interval, if anything gives it; and the `dates` in its unit.
    """
    timed = [(interval, name) for name, interval in files if interval]
    if not timed:
        return dt, None
    best, source = min(timed, key=lambda pair: pair[0].error)
    for interval, name in timed:
        if not interval.agrees_with(best):
            raise UserError(
                f"{name} is sampled every {interval.value:.6g}, but {source} every "
                f"{best.value:.6g}. Read files with one interval, or resample them to one."
            )
    if dt is not None and not best.agrees_with(Interval(dt)):
        units = [x for x in UNITS.values() if best.agrees_with(Interval(dt * x))]
        if dates and units:
            return dt, replace(dates, unit=best.value / dt)
        raise UserError(
            f"`dt` is {dt:.6g}, but {source} is sampled every {best.value:.6g}. "
            "Leave `dt` out, or set `time_column` to false to ignore the file's times."
        )
    if dt is None and (untimed := [name for name, interval in files if not interval]):
        notice(f"No times in {listing(untimed)}: took dt = {best.value:.6g} from {source}.")
    return dt if dt is not None and abs(dt - best.value) <= best.error else best.value, dates


def rounding_unit(times: Floats) -> Floats:
    """Return for each time the coarsest unit that it can have been rounded to."""
    size = np.abs(times)
    unit = 4 * np.spacing(size)
    for decimals in range(13):  # %.3f
        if np.array_equal(np.round(times, decimals), times):
            unit = np.maximum(unit, 10.0**-decimals)
            break
    decade = 10.0 ** np.floor(np.log10(np.maximum(size, 1e-200)))
    leading = times / decade
    for decimals in range(3, 12):  # %g and %e
        if np.all(np.abs(np.round(leading, decimals) - leading) < 1e-14):
            unit = np.maximum(unit, decade * 10.0**-decimals)
            break
    if size.max() < 1e38:  # float32, stored as such or printed in full
        single = times.astype(np.float32)
        some = slice(None, None, len(times) // 200 + 1)
        printed = single[some].astype(str).astype(np.float64)
        if np.array_equal(single, times) or np.array_equal(printed, times[some]):
            unit = np.maximum(unit, 2 * np.spacing(np.abs(single)))
    return unit


def fit_interval(times: Floats, joined: Mask, unit: Floats) -> Interval | None:
    """Fit one slope to all unbroken stretches. Return None if the rows are not evenly spaced.

    `joined[i]` says that rows i and i + 1 belong to the same stretch.
    """
    starts = np.concatenate([[True], ~joined])
    stretch = np.cumsum(starts) - 1
    lengths = np.bincount(stretch)

    def centred(values: Floats) -> Floats:
        values = values - values[starts][stretch]  # keeps the digits of times far from zero
        return values - (np.bincount(stretch, values) / lengths)[stretch]

    rows, elapsed = centred(np.arange(len(times), dtype=np.float64)), centred(times)
    dt = float(np.sum(rows * elapsed) / np.sum(rows * rows))
    residual = np.abs(elapsed - dt * rows)
    excess = np.abs(np.diff(times) - dt)[joined] - JITTER * dt
    # Rounding moves single steps but does not add up; a summed clock drifts with steady steps.
    rounded = np.all(excess <= np.maximum(unit[1:], unit[:-1])[joined]) and (
        residual.max() <= unit.max() + JITTER * dt
    )
    if not (rounded or np.all(excess <= 0)):
        return None
    error = float(2 * residual.max() / (lengths.max() - 1)) + 1e-14 * dt
    return Interval(_simplest(dt, error), error)


def _simplest(dt: float, error: float) -> float:
    """Prefer 0.01 or 1/60 to the fitted value, where the match is too close to be chance."""
    for digits in range(1, 13):
        if 10.0 ** (1 - digits) * dt < 20 * error and digits > 1:
            break
        for candidate in (float(f"{dt:.{digits}g}"), 1 / float(f"{1 / dt:.{digits}g}")):
            if abs(candidate - dt) <= error:
                return candidate
    return dt

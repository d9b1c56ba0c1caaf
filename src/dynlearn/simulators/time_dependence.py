"""Finding out whether a simulator depends on t, or does so with the period that was declared."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dynlearn.errors import UserError

# From a tenth of a step to twenty million of them, each a third later than the last.
LADDER = 0.1037 * 1.3519 ** np.arange(64)
PERIOD_TOLERANCE = 2e-3  # of the forcing's effect; it forgives a period of five digits
Timed = Callable[[np.ndarray], np.ndarray]  # the values at one state, for each of some times


@dataclass(eq=False)
class Spy:
    """Passed for t, it shows in one call that a function ignores the time.

    It can be shifted, as steppers do, and it notes what it is compared with. Any other use raises.
    """

    thresholds: list[float]
    shift: float = 0.0

    def __add__(self, other: Any) -> "Spy":
        if not isinstance(other, Real):
            raise TypeError("the time is used")
        return Spy(self.thresholds, self.shift + float(other))

    def __sub__(self, other: Any) -> "Spy":
        return self + -other

    def _compare(self, other: Any) -> bool:
        self.thresholds.append(float(other) - self.shift)
        return len(self.thresholds) % 2 == 1  # true first, so that `a < t < b` shows both ends

    def __bool__(self) -> bool:
        raise TypeError("the time is used")

    __radd__ = __add__
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _compare
    __array_ufunc__ = None


def suspect_times(call: Callable[[Any], object], dt: float) -> np.ndarray:
    """The times worth trying: none if `call(t)` makes no use of t."""
    thresholds: list[float] = []
    with suppress(Exception), np.errstate(all="ignore"):  # the spy raises if t is used
        call(Spy(thresholds))
        if not thresholds:
            return np.empty(0)
    ends = np.unique([x for x in thresholds if np.isfinite(x)])[:8]
    times = np.concatenate([(ends[1:] + ends[:-1]) / 2, ends + dt / 100, ends, dt * LADDER])
    return times[times > 0]


def _changed(a: np.ndarray, b: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    return ((abs(a - b) > tolerance) | (np.isnan(a) != np.isnan(b))).any(1)


def require_autonomous(key: str, timed: Timed, times: np.ndarray, rounding: float) -> None:
    """Raise if the values at any of these times differ from those at t = 0."""
    if not len(times):
        return
    values = timed(np.append(0, times))
    changed = _changed(values[1:], values[:1], 1e3 * rounding * np.nan_to_num(abs(values[:1])))
    if changed.any():
        raise UserError(
            f"{key} depends on t: it gives other values at t = {times[changed][0]:.4g} than at "
            "t = 0. If it is periodic in t, give the period, as system.period=6.2832. Otherwise, "
            "as for a pulse or a ramp, it has no one attractor: make it autonomous."
        )


def require_periodic(key: str, timed: Timed, period: float, times: np.ndarray) -> bool:
    """Raise unless the values repeat after `period`. Returns whether they vary within it."""
    phases = period * (0.0371 + np.arange(8) / 8.3)
    values = timed(np.concatenate([phases, phases + period]))
    effect = np.nan_to_num(np.ptp(values, axis=0))
    tolerance = PERIOD_TOLERANCE * effect + 1e-6 * np.nan_to_num(abs(values)).max(0)
    # Passing over one phase forgives a square wave, whose jump a rounded period may move.
    if _changed(values[:8], values[8:], tolerance).sum() > 1:
        raise UserError(
            f"{key} does not repeat after system.period={period:g}. Give the forcing's period, in "
            "units of t and to five digits or more. Several periods need a common multiple."
        )
    late = times[times > period][::2]
    if len(late):
        # A rounded period shifts the phase a little in each cycle.
        slack = tolerance + np.minimum(1e-4 * late / period, 1)[:, None] * 2 * effect
        changed = _changed(timed(late), timed(late % period), slack)
        smooth = len(np.unique(values[:8, effect.argmax()])) > 3  # one with jumps takes few values
        if changed.sum() > 1 or (changed.any() and smooth):
            raise UserError(
                f"{key} depends on t beyond its period: at t = {late[changed][0]:.4g} it differs "
                f"from the first cycle of system.period={period:g}. Remove any pulse or ramp."
            )
    return bool(effect.any())

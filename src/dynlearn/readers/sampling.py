"""Tell gaps and restarts from uneven sampling."""

from dataclasses import dataclass

import numpy as np

from dynlearn.readers.interval import Interval, fit_interval, rounding_unit
from dynlearn.readers.table import Floats, Mask

_GAP = 1.5  # a step this many times the usual one has skipped a row
_PATTERN = 5  # this many long steps are a pattern and no longer an accident

RESAMPLE = "Sample at a fixed interval (t_eval in solve_ivp), or set `uneven` to interpolate."


class BadTimes(Exception):
    """The times are unusable at a row. The caller knows where that row is in the file."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


class Uneven(BadTimes):
    """The times rise between their `restarts`, but not by one step."""

    def __init__(self, row: int, problem: str, restarts: Mask) -> None:
        super().__init__(row, problem)
        self.restarts = restarts


@dataclass(frozen=True)
class Sampling:
    interval: Interval
    gaps: Mask  # like `joined`, one for each pair of neighbouring rows
    restarts: Mask
    coarse: bool  # the times have so few digits that rounding looks like skipped rows


def analyse(times: Floats, joined: Mask) -> Sampling:
    """Find the sampling interval, the gaps and the restarts.

    Args:
        times: `[rows]`.
        joined: Whether row i + 1 should follow row i, `[rows - 1]`. Some pair must.

    Raises:
        BadTimes: If the times stall, go back or are unevenly spaced.
    """
    steps = np.diff(times)
    restarts = joined & (steps < 0) & (times[1:] <= times[0])
    # A run that starts again goes forwards on both sides of the jump.
    restarts &= np.append(steps[1:] > 0, False) & np.append(False, steps[:-1] > 0)
    joined = joined & ~restarts
    _check_order(times, joined & (steps <= 0))

    usual = float(np.quantile(steps[joined], 0.5, method="lower"))
    unit = np.minimum(rounding_unit(times), usual)
    gaps = joined & (steps > _GAP * usual * (1 + 1e-6))
    doubtful = gaps & (steps <= (usual + unit[1:]) * (1 + 1e-6))
    if doubtful.sum() >= _PATTERN:  # 0.0125 printed as 0.01, 0.02, 0.04, 0.05
        sure = gaps & ~doubtful
        interval = fit_interval(times, joined & ~sure, unit)
        if interval and not _too_many(sure, joined):
            return Sampling(interval, sure, restarts, coarse=True)

    step_changes = _too_many(gaps, joined)
    interval = None if step_changes else fit_interval(times, joined & ~gaps, unit)
    if interval is None:
        suspects = joined if step_changes else joined & ~gaps
        off = np.where(suspects, np.abs(steps - usual), 0)
        row = int(np.argmax(off >= off.max() / 2))
        raise Uneven(
            row + 1,
            f"the sampling is uneven, with a step of {steps[row]:.6g} here where the usual one is "
            f"{usual:.6g}. {RESAMPLE}",
            restarts,
        )
    return Sampling(interval, gaps, restarts, coarse=False)


def _check_order(times: Floats, stalled: Mask) -> None:
    if not stalled.any():
        return
    row = int(np.argmax(stalled)) + 1
    if times[row] == times[row - 1]:
        raise BadTimes(
            row,
            "the time is the same as in the row before. Delete repeated rows, or set `id_column` "
            "if there are several trajectories. If the times have too few digits, set "
            "`time_column` to false and give `dt`.",
        )
    raise BadTimes(
        row,
        f"time goes back by {times[row - 1] - times[row]:.6g}. Sort the rows by time, or set "
        "`id_column` if there are several trajectories.",
    )


def _too_many(gaps: Mask, joined: Mask) -> bool:
    """Gaps all over, or one after another, are a change of step and not lost rows."""
    in_a_row = np.convolve(gaps.astype(int), np.ones(_PATTERN, dtype=int)).max()
    return bool(gaps.sum() > max(1, joined.sum() / 4) or in_a_row == _PATTERN)

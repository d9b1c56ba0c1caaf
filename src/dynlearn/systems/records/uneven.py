"""Rows at uneven times, as an adaptive solver gives them, put onto an even grid."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from dynlearn.systems.records.table import Floats

DEGREES = (5, 3, 1)  # of the splines that are tried; noise suits the lower ones
GAP = 5  # a step this many times the usual one, and its neighbours, has lost rows
TESTED = 10  # one row in so many is left out, to see how well the others give it
MOST_GROWTH = 4  # times as many rows as were read, where a few short steps set the usual one
FEWEST_ROWS = 2 * TESTED  # of a stretch; a shorter one is dropped


@dataclass(frozen=True)
class Resampled:
    pieces: list[Floats]  # each [time, columns]
    dt: float
    error: float  # in the worst column's standard deviations, at rows that were left out
    starts: list[float]  # the time of each piece's first row


def resample(
    stretches: list[tuple[Floats, Floats]], held: int, dt: float | None
) -> Resampled | None:
    """Interpolate by the spline that best gives rows that it has not seen. None for too few rows.

    Args:
        stretches: Each one's rising times, `[rows]`, and its values, `[rows, columns]`.
        held: So many of the last columns are inputs, which keep their value until the next row.
        dt: The even step. By default it is about the median of the uneven ones.
    """
    steps = np.concatenate([np.diff(times) for times, _ in stretches])
    usual = float(np.median(steps))
    parts = [part for x in stretches for part in _between_gaps(*x, usual)]
    if not (parts := [x for x in parts if len(x[0]) >= FEWEST_ROWS]):
        return None
    mean = np.concatenate([np.diff(times) for times, _ in parts]).mean()
    dt, own = dt or float(f"{max(usual, mean / MOST_GROWTH):.2g}"), parts[0][1].shape[1] - held
    errors = [_error([(times, x[:, :own]) for times, x in parts], k) for k in DEGREES]
    pieces = []
    for times, values in parts:
        grid = times[0] + dt * np.arange(int((times[-1] - times[0]) / dt) + 1)
        smooth = make_interp_spline(times, values[:, :own], DEGREES[np.argmin(errors)])(grid)
        pieces.append(np.c_[smooth, values[np.searchsorted(times, grid, "right") - 1, own:]])
    return Resampled(pieces, dt, min(errors), [float(times[0]) for times, _ in parts])


def _between_gaps(times: Floats, values: Floats, usual: float) -> list[tuple[Floats, Floats]]:
    steps = np.r_[usual, np.diff(times), usual]
    cuts = 1 + np.flatnonzero(steps[1:-1] > GAP * np.maximum(steps[:-2], steps[2:]).clip(usual))
    return list(zip(np.split(times, cuts), np.split(values, cuts), strict=True))


def _error(parts: list[tuple[Floats, Floats]], degree: int) -> float:
    misses = []
    for times, values in parts:
        out = np.arange(len(times)) % TESTED == TESTED // 2
        out[-1] = False
        spline = make_interp_spline(times[~out], values[~out], degree)
        misses.append(spline(times[out]) - values[out])
    spread = np.concatenate([values for _, values in parts]).std(0).clip(1e-300)
    return float((np.sqrt(np.square(np.concatenate(misses)).mean(0)) / spread).max())

"""For how long forecasts stay correlated with what then happened."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

GOOD = 0.9  # the correlation above which a forecast counts as useful
GONE = 0.5  # below it the forecasts are followed no further
RESAMPLES = 200


@dataclass(frozen=True)
class Skill:
    """The correlation of forecasts with the truth, and the time at which it falls to `GOOD`."""

    correlation: ndarray  # `[leads + 1]`, the mean over the starts
    correlation_se: ndarray
    time: float
    time_se: float
    outlasted: bool  # it never fell so far, and `time` is a lower bound


def _steps_above(curve: ndarray) -> float:
    if (curve >= GOOD).all():
        return len(curve) - 1.0
    i = int((curve < GOOD).argmax())
    return i - (GOOD - curve[i]) / (curve[i - 1] - curve[i])


def correlations(a: ndarray, b: ndarray) -> ndarray:
    """Between the rows of two `[n, d]` arrays of anomalies. A row that is not finite has none."""
    with np.errstate(all="ignore"):
        found = (a * b).sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    return np.nan_to_num(found, nan=0, posinf=0, neginf=0)


def forecast_skill(
    step: Callable[[ndarray], ndarray],
    path: ndarray,
    starts: ndarray,
    leads: int,
    anomaly: Callable[[ndarray], ndarray],
    dt: float,
) -> Skill:
    """Forecast from some states of a path.

    Args:
        step: Advances `[n, full]` states.
        path: The truth, `[time, full]`.
        starts: Rows of it, each with `leads` more after it.
        leads: The most steps to take.
        anomaly: Gives the `[n, d]` departures from the mean that are correlated.
        dt: A step's length.
    """
    states, found = path[starts], [np.ones(len(starts))]
    while len(found) <= leads and found[-1].mean() > GONE:
        states = step(states)
        found.append(correlations(anomaly(states), anomaly(path[starts + len(found)])))
    curves, draw = np.array(found).T, np.random.default_rng(0)
    mean, resampled = curves.mean(0), draw.integers(len(starts), size=(RESAMPLES, len(starts)))
    error = np.std([_steps_above(curves[rows].mean(0)) for rows in resampled])
    scatter = curves.std(0) / np.sqrt(max(len(starts) - 1, 1))
    return Skill(
        mean, scatter, dt * _steps_above(mean), dt * float(error), bool(mean.min() >= GOOD)
    )

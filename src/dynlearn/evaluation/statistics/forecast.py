"""How long a forecast stays near the truth, and how its power is spread over frequencies."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from dynlearn.dynamics.time_series.means import estimate, mean

THRESHOLD = 0.4  # RMS error, in standard deviations, at which a forecast stops being valid
DYNAMIC_RANGE = 1e-6  # frequencies with less than this share of the peak power are not compared


@dataclass(frozen=True)
class Forecast:
    """The valid prediction time, and the error curves behind it."""

    valid_time: float
    valid_time_se: float
    lyapunov_times: float  # the same, times λ₁
    lyapunov_times_se: float
    still_valid: int  # forecasts that outlasted the horizon; if any, the times are lower bounds
    times: np.ndarray
    errors: np.ndarray  # [members, time]
    learned: np.ndarray  # [time, n]: the first member
    reference: np.ndarray
    threshold: float = THRESHOLD


def valid_prediction_time(
    learned: np.ndarray,
    reference: np.ndarray,
    dt: float,
    scale: np.ndarray,
    lambda1: float,
    difference: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.subtract,
) -> Forecast:
    """Measure how long forecasts stay within `THRESHOLD` of the truth.

    Args:
        learned: The forecasts, `[members, time, n]`.
        reference: The true trajectories from the same starts.
        dt: The time between two states.
        scale: Each coordinate's spread, `[n]`.
        lambda1: The leading exponent. Unless it is positive, there are no Lyapunov times.
        difference: Subtracts states, which for angles means the shorter way round.
    """
    errors = np.sqrt(((difference(learned, reference) / scale) ** 2).mean(2))
    times, lost = dt * np.arange(errors.shape[1]), ~(errors <= THRESHOLD)
    valid, error = estimate(np.where(lost.any(1), times[lost.argmax(1)], times[-1]))
    rate = lambda1 if lambda1 > 0 else np.nan
    summary = (valid, error, valid * rate, error * rate, int((~lost.any(1)).sum()))
    return Forecast(*summary, times, errors, learned[0], reference[0])


@dataclass(frozen=True)
class PowerSpectra:
    distance: float  # RMS difference, in decibels
    floor: float  # the same between two reference ensembles
    frequencies: np.ndarray
    learned: np.ndarray  # [frequency, n]
    reference: np.ndarray


def power_spectra(
    learned: np.ndarray, reference: np.ndarray, second: np.ndarray, dt: float, pool_sites: bool
) -> PowerSpectra:
    """Compare power spectra by Welch's method. Members that are not finite are left out.

    Args:
        learned: The model's rollouts, `[members, time, n]`.
        reference: The reference's.
        second: Independent rollouts of the reference, which give the noise floor.
        dt: The time between two states.
        pool_sites: Whether to average over the coordinates, as suits a lattice.
    """

    def density(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = max(reference.shape[1] // 8, 2)
        frequencies, power = welch(
            np.nan_to_num(states.astype(float)), 1 / dt, nperseg=size, axis=1
        )
        power = mean(power[np.isfinite(states).all((1, 2))])
        return frequencies, power.mean(1, keepdims=True) if pool_sites else power

    (frequencies, true), (_, ours), (_, again) = map(density, (reference, learned, second))
    audible = true > DYNAMIC_RANGE * true.max(0)
    distances = [np.sqrt(mean((10 * np.log10(x / true)[audible]) ** 2)) for x in (ours, again)]
    return PowerSpectra(float(distances[0]), float(distances[1]), frequencies, ours, true)

"""Statistics of the long run: the contract, the built-in ones and their registry."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import ClassVar

import numpy as np
from numpy import ndarray
from scipy.signal import periodogram

from dynlearn.dynamics.time_series.climate import Gap, gap, lagged_products
from dynlearn.evaluation.statistics.blocks import Climate, cut

BINS = 512
PAIRED_UP_TO = 6  # coordinates
LEADING = 10  # coefficients of a reduced state, whose distributions are compared
HELD = 0.99  # of a series' variance, in the waves or the bands that are compared
BANDS = 8
NARROWEST = 16  # frequencies in a band; with 8, chance moves its variance by three tolerances
LAGS = 10  # correlation times over which the autocorrelation is compared
FEWEST_MEMBERS = 4  # whose scatter says anything about the floor
MANY_MEMBERS, SELDOM_OF_MANY = 40, 1.2  # the farthest of so many is itself seldom exceeded
SELDOM = 1.5  # times the farthest of a few members: about what one run in a hundred exceeds


class Statistic(ABC):
    """A measure of the long run, by which a model is compared with its reference.

    A subclass needs `of_block` and a `tolerance`. `STATISTICS["mine"] = Mine` then gives every run
    the metric `statistics/mine`, with its floor, a check in the verdict and a figure in the report.
    Both sides' runs are cut into blocks of one length, whose scatter gives the floor.

    Args:
        climate: The reference's long run. It has the `space`, the `interval` between rows, and
            `scaled(states)`, which gives states in the reference's spreads.

    Attributes:
        title: What the report calls the difference; by default the statistic's name.
        tolerance: The `distance` that is harmless. With None it is reported, and not judged.
    """

    title: ClassVar[str] = ""
    tolerance: ClassVar[float | None] = None
    prefix: ClassVar[str] = "statistics/"  # of its metrics

    def __init__(self, climate: Climate) -> None:
        self.climate = climate

    def applies(self) -> bool:
        """Whether it means anything for this `climate`."""
        return True

    @abstractmethod
    def of_block(self, states: ndarray) -> ndarray | float:
        """A number or an array, of one block of finite `states`, `[time, dim]`, in their units."""

    def of_run(self, mean: ndarray) -> ndarray:
        """The statistic of a whole run, from the `mean` of what its blocks gave."""
        return mean

    def distance(self, difference: ndarray) -> float:
        """The size of a `difference` between two results of `of_run`; by default the largest."""
        return float(np.abs(difference).max())

    @cached_property
    def reference(self) -> ndarray:
        """What each of the reference's blocks gives, `[blocks, ...]`."""
        return np.array([self.of_block(x) for x in self.climate.blocks], float)

    def _seldom(self, apart: list[float]) -> float:
        """What about one run in a hundred exceeds, from how far `apart` each member is."""
        many = self.climate.reduced and len(apart) >= MANY_MEMBERS
        return (SELDOM_OF_MANY if many else SELDOM) * max(apart)

    def compare(self, ours: ndarray) -> Gap:
        """Compare what the blocks of a model's rollouts gave, `[members, blocks, ...]`."""
        found = gap(self.reference, np.concatenate(ours), self.distance, self.of_run)
        if len(ours) < FEWEST_MEMBERS or ours.shape[1] < len(self.reference):
            return found
        # Blocks miss slow changes, and a short reference that lacks a rare kind of behaviour looks
        # steadier than it is. So members that are as long count too, if they scatter more.
        means = ours.mean(1)
        apart = [
            self.distance(self.of_run(np.delete(means, i, 0).mean(0)) - self.of_run(x))
            for i, x in enumerate(means)
        ]
        floor = max(found.floor, float(np.mean(apart)))
        return replace(found, floor=floor, chance=max(found.chance, self._seldom(apart)))


class _BuiltIn(Statistic):
    prefix = "closure/"
    of_modes = False  # the worst of many faint modes says little of the state, so they have others

    def applies(self) -> bool:
        return not self.climate.exact and self.climate.reduced == self.of_modes


class Distribution(_BuiltIn):
    """Each series' histogram, `[series, BINS]`. The distance is W¹, in spreads."""

    title, tolerance = "W¹ of the worst coordinate", 0.05  # it barely shows in a histogram

    def values(self, scaled: ndarray) -> list[ndarray]:
        """What is counted of `[time, series, sites]` states."""
        return list(scaled.swapaxes(0, 1))

    def of_block(self, states: ndarray) -> ndarray:
        values = np.array(self.values(self.climate.scaled(self.climate.thinned(states))))
        bins = ((values / self.climate.reach + 1) * BINS / 2).clip(0, BINS - 1).astype(int)
        return np.array([np.bincount(x.ravel(), minlength=BINS) / x.size for x in bins])

    def distance(self, difference: ndarray) -> float:
        return float(abs(difference.cumsum(1)).sum(1).max() * 2 * self.climate.reach / BINS)


class Joint(Distribution):
    """The same of the sums and differences of two coordinates; on a ring, of near neighbours."""

    title = "W¹ of the worst pair of coordinates"

    def applies(self) -> bool:
        several = self.climate.mean.size > 1 or self.climate.grid is not None
        return super().applies() and several and self.climate.space.grid is None

    def values(self, scaled: ndarray) -> list[ndarray]:
        pairs = list(combinations(scaled.swapaxes(0, 1)[:PAIRED_UP_TO], 2))
        if self.climate.grid is not None:
            pairs = [(scaled, np.roll(scaled, shift, 2)) for shift in (1, 2)]
        return [(a + sign * b) / np.sqrt(2) for a, b in pairs for sign in (1, -1)]


class Spectrum(_BuiltIn):
    """The logarithm of the variance in each wave in space, or else in each octave of time."""

    title = "error in the variance of a wave or a band"
    tolerance: ClassVar[float | None] = 0.15  # 7% in amplitude

    def of_block(self, states: ndarray) -> ndarray:
        if self.climate.grid is not None:
            return self.climate.waves(states)
        series = self.climate.scaled(states)[..., 0].T
        power = periodogram(series, window="hann", detrend=False)[1] / len(states)
        firsts = [x for x in power.shape[1] // 2 ** np.arange(BANDS - 1, 0, -1) if x >= NARROWEST]
        return np.add.reduceat(power, [0, *firsts], 1)

    def of_run(self, mean: ndarray) -> ndarray:
        return np.log(mean + 1e-300)

    @cached_property
    def compared(self) -> ndarray:
        """Which of the `[series, waves]` are the strongest, and hold nearly all the variance."""
        power = self.reference.mean(0)
        in_stronger = np.sum(power[:, None] * (power[:, None] > power[..., None]), 2)
        return in_stronger <= HELD * power.sum(1, keepdims=True)

    def distance(self, difference: ndarray) -> float:
        return float(abs(np.expm1(difference[self.compared])).max())


class LogSpectrum(Spectrum):
    """The root mean square of the differences of the same logarithms."""

    title = "spectrum, RMS of the logarithm"
    tolerance = None

    def applies(self) -> bool:
        return self.climate.space.grid is not None

    def distance(self, difference: ndarray) -> float:
        return float(np.mean(difference[self.compared] ** 2) ** 0.5)


class Variance(Spectrum):
    """The logarithm of each field's whole variance."""

    title, tolerance = "error in the variance of a field", 0.1  # 5% in amplitude

    def applies(self) -> bool:
        return self.climate.space.grid is not None

    def of_block(self, states: ndarray) -> ndarray:
        return self.climate.waves(states).sum(1, keepdims=True)


class Autocorrelation(_BuiltIn):
    """Each series' correlation with its own past, `[series, 1 + lags]`."""

    title, tolerance = "difference in autocorrelation", 0.1

    def applies(self) -> bool:
        return super().applies() and self.climate.interval is not None

    def of_block(self, states: ndarray) -> ndarray:
        lags = max(min(LAGS * max(self.climate.memory, 2), len(states) // 3), 1)
        series = self.climate.probed(states).swapaxes(0, 1)
        return np.c_[series.mean((1, 2)), lagged_products(series, lags).mean(2)]

    def of_run(self, mean: ndarray) -> ndarray:
        covariance = mean[:, 1:] - mean[:, :1] ** 2
        return covariance / covariance[:, :1].clip(1e-12)


class Coefficients(Distribution):
    """The mean W¹ of a reduced state's leading coefficients."""

    title, of_modes = "mean W¹ of the leading coefficients", True
    tolerance = 0.06  # under twice what two true runs of 10,000 steps differ by

    def values(self, scaled: ndarray) -> list[ndarray]:
        return super().values(scaled[:, :LEADING])

    def distance(self, difference: ndarray) -> float:
        return float(np.mean([Distribution.distance(self, x[None]) for x in difference]))


class ModeVariances(_BuiltIn):
    """The logarithm of the variance in each of a run's own modes. The distance is an RMS.

    Modes that were fitted to a short path hold less of its variance in the faint ones than they do
    of any other run. So each run is given its own modes, and all runs have one length.
    """

    title, tolerance, of_modes = "log error of the modes' variances", 0.15, True

    def of_block(self, states: ndarray) -> ndarray:
        anomalies = states - self.climate.mean[:, 0]
        return anomalies.T @ anomalies / len(states)

    def of_run(self, mean: ndarray) -> ndarray:
        return np.log(np.linalg.eigvalsh(mean)[::-1].clip(1e-300))

    def distance(self, difference: ndarray) -> float:
        return float(np.sqrt(np.mean(difference**2)))

    def compare(self, ours: ndarray) -> Gap:
        found, blocks = super().compare(ours), min(len(self.reference), ours.shape[1])
        if len(ours) < FEWEST_MEMBERS:
            return found
        true, own = (
            np.array([self.of_run(x.mean(0)) for x in cut(runs, blocks)])
            for runs in ([self.reference], list(ours))
        )
        share = math.sqrt(1 / len(true) + 1 / len(own))
        apart = [share * self.distance(x - own.mean(0)) for x in own]
        value, floor = self.distance(own.mean(0) - true.mean(0)), float(np.mean(apart))
        curves = true.mean(0), own.mean(0)
        return Gap(value, floor, self._seldom(apart), *curves, found.reference_chance)


class StateVariance(_BuiltIn):
    """The logarithm of the variance of all the modes together."""

    title, tolerance, of_modes = "log error of the state's variance", 0.1, True

    def of_block(self, states: ndarray) -> ndarray:
        return np.mean((states - self.climate.mean[:, 0]) ** 2, 0).sum(keepdims=True)

    def of_run(self, mean: ndarray) -> ndarray:
        return np.log(mean + 1e-300)


class StateMemory(Autocorrelation):
    """A reduced state's correlation with its own past, `[1 + lags]`."""

    title, of_modes = "difference in the state's autocorrelation", True

    def of_run(self, mean: ndarray) -> ndarray:
        covariance = self.climate.spread[:, 0] ** 2 @ (mean[:, 1:] - mean[:, :1] ** 2)
        return covariance / covariance[:1].clip(1e-300)


STATISTICS: dict[str, type[Statistic]] = {
    "w1": Distribution,
    "joint": Joint,
    "spectrum": Spectrum,
    "log_spectrum": LogSpectrum,
    "variance": Variance,
    "autocorrelation": Autocorrelation,
    "coefficients": Coefficients,
    "mode_variances": ModeVariances,
    "state_variance": StateVariance,
    "state_memory": StateMemory,
}

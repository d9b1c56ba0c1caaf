"""Long-run statistics of fields on a grid, gathered block by block, with their sampling floors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import fft

from dynlearn.diagnostics.climate import LAGS, Gap, correlation_steps, gap, lagged_products
from dynlearn.numerics.grid import Grid

BLOCKS, BINS = 16, 256
BLOCK_NUMBERS = 100_000  # of one block, from which its spectrum and its histogram are taken
PROBES = 128  # points at which the time correlation is taken
HELD = 0.99  # of a field's variance, in the shells of its spectrum that are compared
FAR_OFF = 3  # times the bins' reach, which a rollout has not passed unless it has failed
FEWEST_MEMBERS = 4  # whose scatter says anything about the floor
SELDOM = 1.5  # times the farthest of a few members: about what one run in a hundred exceeds
Block = dict[str, ndarray]  # each statistic of one stretch of one run


def _shells(grid: Grid) -> ndarray:
    """Each mode's wavenumber, in whole waves along the longest axis, or half waves with walls."""
    cycles = [
        np.fft.fftfreq(n) if wraps else np.arange(n) / (2 * n)
        for n, wraps in zip(grid.points, grid.periodic, strict=True)
    ]
    lengths = np.linalg.norm(np.meshgrid(*cycles, indexing="ij"), axis=0)
    return (lengths / min(x[1] for x in cycles)).round().astype(int).ravel()


class FieldClimate:
    """What is measured of any run, in the units and the bins that suit a reference.

    Args:
        grid: Of the states.
        reference: The simulator's states, `[time, dim]`. They are read a few at a time.
    """

    def __init__(self, grid: Grid, reference: ndarray) -> None:
        self.grid, self.length, self.shells = grid, max(len(reference) // BLOCKS, 2), _shells(grid)
        rows = np.linspace(0, len(reference) - 1, max(16 * BLOCK_NUMBERS // grid.dim, 8))
        few, over = self._points(reference[rows.astype(int)]), (0, 2)
        self.mean, self.spread = few.mean(over)[:, None], few.std(over)[:, None] + 1e-300
        self.reach = 1.5 * float(abs((few - self.mean) / self.spread).max())
        self.probes = np.random.default_rng(0).permutation(few.shape[2])[:PROBES]
        series = self._points(reference)[..., self.probes]
        self.memory = correlation_steps(series.reshape(len(series), -1))
        self.lags = max(min(LAGS * self.memory, self.length // 2), 1)
        count = len(reference) // self.length
        self.blocks = [
            self.of_block(reference[i * self.length :][: self.length]) for i in range(count)
        ]
        power = self._power
        order = np.argsort(-power, 1)
        before = np.take_along_axis(power, order, 1).cumsum(1) - np.take_along_axis(power, order, 1)
        self.compared = np.empty(power.shape, bool)
        np.put_along_axis(self.compared, order, before < HELD * power.sum(1, keepdims=True), 1)

    def _points(self, states: ndarray) -> ndarray:
        return states.reshape(*states.shape[:-1], self.grid.fields, -1)

    @property
    def _power(self) -> ndarray:
        return np.mean([x["spectrum"] for x in self.blocks], 0)

    @property
    def regions(self) -> float:
        """About how many parts of the grid vary apart from one another."""
        power, counts = self._power.mean(0), np.bincount(self.shells)
        return float(power.sum() ** 2 / np.sum(power**2 / counts.clip(1)))

    @property
    def edges(self) -> ndarray:
        """Of the histograms' bins, `[fields, BINS + 1]`, in physical units."""
        return self.mean + self.spread * np.linspace(-self.reach, self.reach, BINS + 1)

    def holds(self, states: ndarray) -> bool:
        """Whether `[time, dim]` states are finite, and not far beyond the reference's."""
        points = self._points(states)
        ends = np.stack([points.min((0, 2)), points.max((0, 2))], 1)
        return bool((abs(ends - self.mean) < FAR_OFF * self.reach * self.spread).all())

    def of_block(self, states: ndarray) -> Block:
        """The statistics of a block of finite states, `[length, dim]`."""
        grid, points = self.grid, self._points(states)
        stride = min(max(states.size // BLOCK_NUMBERS, 1), max(len(states) // 4, 1))
        x = (points[::stride] - self.mean) / self.spread
        bins = ((x / self.reach + 1) * BINS / 2).clip(0, BINS - 1).astype(int).swapaxes(0, 1)
        waves = x.reshape(*x.shape[:-1], *grid.points)
        for axis, wraps in zip(grid.axes, grid.periodic, strict=True):
            waves = (fft.fft if wraps else fft.dct)(waves, axis=axis, norm="ortho")
        power = np.mean(abs(waves.reshape(x.shape)) ** 2, 0) / x.shape[-1]
        spectrum = np.array([np.bincount(self.shells, y) for y in power])
        if grid.is_complex:  # the two parts of a field turn into each other
            spectrum = np.tile(spectrum.reshape(2, grid.fields // 2, -1).mean(0), (2, 1))
        series = ((points[..., self.probes] - self.mean) / self.spread).swapaxes(0, 1)
        return {
            "w1": np.array([np.bincount(y.ravel(), minlength=BINS) / y.size for y in bins]),
            "spectrum": spectrum,
            "autocorrelation": lagged_products(series, self.lags).mean(-1),
        }

    def compare(self, runs: list[list[Block]]) -> dict[str, Gap]:
        """Each statistic of a model's `runs`, of as many blocks, against the reference's."""

        def stacked(key: str) -> ndarray:
            return np.array([[x[key] for x in run] for run in (self.blocks, *runs)])

        def logarithm(x: ndarray) -> ndarray:
            return np.log(x + 1e-300)

        def worst_ratio(x: ndarray) -> float:
            return float(abs(np.expm1(x)).max())

        width, strong = 2 * self.reach / BINS, self.compared
        ways: dict[str, tuple[str, Callable[[ndarray], float], Callable[[ndarray], ndarray]]] = {
            "w1": ("w1", lambda x: float(abs(x.cumsum(1)).sum(1).max() * width), np.asarray),
            "variance": ("spectrum", worst_ratio, lambda x: logarithm(x.sum(1))),
            "spectrum": ("spectrum", lambda x: worst_ratio(x[strong]), logarithm),
            "log_spectrum": (
                "spectrum",
                lambda x: float(np.mean(x[strong] ** 2) ** 0.5),
                logarithm,
            ),
            "autocorrelation": (
                "autocorrelation",
                lambda x: float(abs(x).max()),
                lambda x: x / x[:, :1],
            ),
        }
        return {
            name: _gap(stacked(key), distance, statistic)
            for name, (key, distance, statistic) in ways.items()
        }


def _gap(
    runs: ndarray,
    distance: Callable[[ndarray], float],
    statistic: Callable[[ndarray], ndarray],
) -> Gap:
    """Blocks miss slow changes. The model's members, each as long as the reference, do not."""
    true, ours = runs[0], runs[1:]
    found = gap(true, ours.reshape(-1, *true.shape[1:]), distance, statistic)
    if len(ours) < FEWEST_MEMBERS:
        return found
    means = ours.mean(1)
    apart = [
        distance(statistic(np.delete(means, i, 0).mean(0)) - statistic(x))
        for i, x in enumerate(means)
    ]
    floor, chance = max(found.floor, float(np.mean(apart))), max(found.chance, SELDOM * max(apart))
    return replace(found, floor=floor, chance=chance)

"""A reference's long run, cut into blocks, and the units in which any run is measured."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import fft

from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.time_series.climate import BLOCKS, correlation_steps, smooth_coordinates

BLOCK_NUMBERS = 100_000  # of one block, from which its histogram and its waves are taken
PROBES = 128  # sites at which a run is followed in time
MOST_REGIONS = 5  # that count as further evidence, since slow changes are felt everywhere at once


def cut(runs: list[ndarray], length: int) -> list[ndarray]:
    """The whole pieces of this `length` in `[time, ...]` `runs`."""
    return [x[end - length : end] for x in runs for end in range(length, len(x) + 1, length)]


def _shells(grid: Grid) -> ndarray:
    """Each mode's wavenumber, in whole waves along the longest axis, or half waves with walls."""
    cycles = [
        np.fft.fftfreq(n) if wraps else np.arange(n) / (2 * n)
        for n, wraps in zip(grid.points, grid.periodic, strict=True)
    ]
    lengths = np.linalg.norm(np.meshgrid(*cycles, indexing="ij"), axis=0)
    return (lengths / min(x[1] for x in cycles)).round().astype(int).ravel()


class Climate:
    """What a reference does in the long run.

    A state is read as some *series*, each with values at one or more equivalent *sites*. A field
    on a grid is one series, and so is a ring. Any other coordinate is a series of its own, and an
    angle is two: its cosine and its sine.

    Args:
        runs: The reference's, each `[time, columns]`. They are read a few rows at a time.
        space: Says what the columns mean.
        interval: The time from one row to the next, or None if it is not known.
        exact: Whether the model's step can be held to the true one, so that the two sides'
            rollouts have been compared already.
        longest: The most rows that a block may have.
        reduced: Whether the columns are the coefficients of modes, and so share one unit.

    Attributes:
        blocks: The reference's, each `[length, columns]`.
        grid: On which the sites lie, or None.
        mean: Of each series, `[series, 1]`. So is `spread`.
        reach: In spreads: a range that holds the reference with room to spare.
        memory: The rows over which the reference's autocorrelation falls to 1/e.
    """

    def __init__(
        self,
        runs: list[ndarray],
        space: Space,
        interval: float | None = None,
        exact: bool = False,
        longest: float = math.inf,
        reduced: bool = False,
    ) -> None:
        self.space, self.interval, self.exact, self.reduced = space, interval, exact, reduced
        ring = space.lattice and not space.angles
        self.grid = space.grid or (Grid(runs[0].shape[1:], (True,)) if ring else None)
        self.rows, run = sum(map(len, runs)), max(runs, key=len)
        blocks_a_run = math.ceil(BLOCKS * len(run) / self.rows)
        self.length = max(int(min(len(run) // blocks_a_run, longest)), 2)
        self.blocks = cut(runs, self.length)
        few = self._series(np.concatenate([self.thinned(x) for x in self.blocks]))
        self.mean, self.spread = few.mean((0, 2))[:, None], few.std((0, 2))[:, None]
        self.spread = np.maximum(self.spread, 1e-12 * abs(self.mean) + 1e-300)
        self.reach = 1.5 * max(float(abs((few - self.mean) / self.spread).max()), 1)
        self.probes = np.sort(np.random.default_rng(0).permutation(few.shape[2])[:PROBES])
        self.memory = correlation_steps(self.probed(run).reshape(len(run), -1))

    def _series(self, states: ndarray) -> ndarray:
        states = smooth_coordinates(states, self.space) if self.space.angles else states
        return states.reshape(len(states), self.grid.fields if self.grid else states.shape[1], -1)

    def thinned(self, block: ndarray) -> ndarray:
        """As many rows of a `[time, columns]` `block` as a mean over it needs."""
        return block[:: min(max(block.size // BLOCK_NUMBERS, 1), max(len(block) // 4, 1))]

    def scaled(self, states: ndarray) -> ndarray:
        """`[time, columns]` `states` as `[time, series, sites]`, in spreads from the mean."""
        return (self._series(states) - self.mean) / self.spread

    def probed(self, states: ndarray) -> ndarray:
        """As `scaled`, at no more than `PROBES` sites."""
        return (self._series(states)[..., self.probes] - self.mean) / self.spread

    @property
    def probed_columns(self) -> ndarray:
        """The columns that `probed` reads."""
        columns = np.arange(self.blocks[0].shape[1])
        return (
            columns.reshape(self.grid.fields, -1)[:, self.probes].ravel() if self.grid else columns
        )

    def pooled(self, reduce: Callable[..., ndarray]) -> ndarray:
        """`reduce`, such as `np.std`, of each of the `probed_columns`, over equivalent sites."""
        seen = np.concatenate([x[:, self.probed_columns] for x in self.blocks])
        sites = len(self.probes)
        return reduce(seen.reshape(len(seen), -1, sites), axis=(0, 2)).repeat(sites)

    def waves(self, block: ndarray) -> ndarray:
        """The variance in each shell of wavenumbers, `[series, shells]`, of a `block` on a grid."""
        grid, x = self.grid, self.scaled(self.thinned(block))
        assert grid is not None
        waves = x.reshape(*x.shape[:-1], *grid.points)
        for axis, wraps in zip(grid.axes, grid.periodic, strict=True):
            waves = (fft.fft if wraps else fft.dct)(waves, axis=axis, norm="ortho")
        power, shells = np.mean(abs(waves.reshape(x.shape)) ** 2, 0) / x.shape[-1], _shells(grid)
        variances = np.array([np.bincount(shells, y) for y in power])
        if grid.is_complex:  # the two parts of a field turn into each other
            return np.tile(variances.reshape(2, grid.fields // 2, -1).mean(0), (2, 1))
        return variances

    @cached_property
    def correlation_times(self) -> float:
        """About how many independent states it holds. Distant parts of a grid count apart."""
        if self.space.grid is None:
            return self.rows / self.memory
        power = np.mean([self.waves(x) for x in self.blocks], (0, 1))
        modes = np.bincount(_shells(self.space.grid)).clip(1)
        regions = power.sum() ** 2 / np.sum(power**2 / modes)
        return float(np.clip(regions, 1, MOST_REGIONS)) * self.rows / self.memory

"""Stretches of a series, each followed by the model from a start state of its own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Windows:
    """Each begins with the `lead` rows of a start state, which are the last of the one before.

    Arrays over the windows are padded to the longest, which spans `lead + longest` rows.
    """

    series: np.ndarray  # [rows, columns]: the pieces, joined
    lead: int
    first: np.ndarray  # [windows]: the place of each one's first row, in rising order
    steps: np.ndarray  # [windows]: how many rows each predicts

    @classmethod
    def cut(cls, pieces: list[np.ndarray], lead: int, longest: int) -> "Windows":
        """Windows of nearly equal length that predict each row once.

        Args:
            pieces: Each `[rows, columns]`. One at least is longer than `lead`.
            lead: Rows in a state.
            longest: The most steps in a window.
        """
        firsts, steps, offset = [], [], 0
        for piece in pieces:
            if (count := len(piece) - lead) > 0:
                edges = np.linspace(0, count, math.ceil(count / longest) + 1).round().astype(int)
                firsts.append(offset + edges[:-1])
                steps.append(np.diff(edges))
            offset += len(piece)
        return cls(np.concatenate(pieces), lead, np.concatenate(firsts), np.concatenate(steps))

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, which: np.ndarray) -> "Windows":
        return replace(self, first=self.first[which], steps=self.steps[which])

    @property
    def longest(self) -> int:
        """The most steps in any window."""
        return int(self.steps.max())

    @cached_property
    def real(self) -> np.ndarray:
        """Which places hold data and not padding, `[windows, span]`."""
        return np.arange(self.lead + self.longest) < (self.lead + self.steps)[:, None]

    @cached_property
    def places(self) -> np.ndarray:
        """The index of each place in the series, `[windows, span]`."""
        return self.first[:, None] + self.real.cumsum(1) - 1

    @cached_property
    def rows(self) -> np.ndarray:
        """The data of each window, `[windows, span, columns]`."""
        return self.series[self.places]

    def starts_in(self, series: np.ndarray) -> np.ndarray:
        """The start states `[windows, lead * columns]`.

        Args:
            series: `[rows, columns]`, the data or an estimate of their true values.
        """
        return series[self.places[:, : self.lead]].reshape(len(self), -1)

    def as_series(self, paths: np.ndarray) -> np.ndarray:
        """The series with paths in its place. Where they overlap, a prediction wins over a start.

        Args:
            paths: `[windows, span, columns]`.
        """
        series = self.series.copy()
        for part in (slice(self.lead), slice(self.lead, None)):
            real = self.real[:, part]
            series[self.places[:, part][real]] = paths[:, part][real]
        return series

    def pairs(self) -> np.ndarray:
        """The windows that the next one continues, with none in two such pairs."""
        chosen: list[int] = []
        for i in np.flatnonzero(np.diff(self.first) == self.steps[:-1]):
            if not chosen or chosen[-1] < i - 1:
                chosen.append(int(i))
        return np.array(chosen, int)

    def joined(self, pairs: np.ndarray) -> "Windows":
        """The windows after joining some to their successors.

        Args:
            pairs: Some of `pairs()`.
        """
        steps = self.steps.copy()
        steps[pairs] += steps[pairs + 1]
        return replace(
            self, first=np.delete(self.first, pairs + 1), steps=np.delete(steps, pairs + 1)
        )

"""Multiple shooting with the weights held fixed: the likeliest true rows behind measured ones.

Every row starts a window of one step, and the windows are tied together by the model's noise. A
model without noise gets as much as its own errors call for. For a linear model with normal noise,
the result is that of a Kalman smoother.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dynlearn.errors import RunFailed
from dynlearn.optimizers.shooting.banded import BandedSystem
from dynlearn.optimizers.shooting.misfit import HUBER
from dynlearn.optimizers.shooting.row_steps import RowSteps
from dynlearn.optimizers.shooting.shooting import LEAST_NOISE
from dynlearn.progress import AtMost, Progress, silent

MOST_ROUNDS = 120
# Both levels start high, in spreads. Loose ties have no false minima, and tighten round by round.
FIRST_LEVEL = 0.3
MOST_CHANGE = 2.0  # the factor by which a level may change in a round
LEAST_TIE = 3e-5  # of the measurements' noise; tighter ties would be lost in rounding
SETTLED = 0.003  # the relative change of the levels, and the mean move in errors, at the end
MOVES = 0.25 ** np.arange(6)  # the shares of a Gauss–Newton move that are tried
BREAK = 16  # in noise levels: a step that misses by more does not lead to the next row
FAINT_PRIOR = 1e-3  # over the spread: holds a state that nothing else fixes


@dataclass(frozen=True)
class Readings:
    """What was measured of each row x: `operators @ x`, in units in which the noise is white.

    Attributes:
        operators: `[time, columns, columns]`. A reading that is missing has a row of zeros.
        values: `[time, columns]`, with zero for a missing one.
        groups: The readings in one group share a level of noise, `[columns]`.
        units: A typical size of each group's values, `[groups]`.
        spare: Further readings of the first group, which no row can explain: their sum of
            squares, and their number.
    """

    operators: ndarray
    values: ndarray
    groups: ndarray
    units: ndarray
    spare: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of_columns(cls, rows: ndarray, spread: ndarray) -> "Readings":
        """Of `[time, columns]` `rows`, with NaN where one is missing, and this `spread`."""
        known, columns = np.isfinite(rows), rows.shape[1]
        operators = known[..., None] * np.eye(columns)
        return cls(operators, np.where(known, rows, 0), np.arange(columns), spread)

    def misses(self, rows: ndarray) -> ndarray:
        """By how much these `[time, columns]` `rows` miss them."""
        return np.einsum("tij,tj->ti", self.operators, rows) - self.values


class Smoothed(NamedTuple):
    """What `Smoother.run` found."""

    rows: ndarray  # [time, columns]
    covariances: ndarray  # [time, columns, columns]
    noise: ndarray  # of each group of readings
    breaks: ndarray  # the rows that the model's step from the rows before does not reach


def _cost(residuals: ndarray) -> float:
    """The squares. Beyond `HUBER` they grow as a logarithm, so a spike or a splice is let go."""
    squares = np.square(residuals)
    tails = HUBER**2 * np.log(np.maximum(squares / HUBER**2, 1))
    return float((np.minimum(squares, HUBER**2) + tails).sum())


def _trust(residuals: ndarray) -> ndarray:
    """The factors on residuals whose squares have the gradient of `_cost`."""
    return HUBER / np.maximum(abs(residuals), HUBER)


class Smoother:
    """Gauss–Newton on all the rows at once, with the likeliest levels of noise.

    Args:
        steps: The model's, along the series.
        readings: What was measured.
        middle: The usual value of each column, `[columns]`.
        spread: Its standard deviation about that.
        noise: Of each group of readings, or None to estimate it.
    """

    def __init__(
        self,
        steps: RowSteps,
        readings: Readings,
        middle: ndarray,
        spread: ndarray,
        noise: ndarray | None = None,
    ) -> None:
        self.steps, self.readings, self.middle, self.spread = steps, readings, middle, spread
        self.given = None if noise is None else noise.clip(LEAST_NOISE * readings.units)
        self.noise, self.tie = FIRST_LEVEL * readings.units, FIRST_LEVEL
        self.made = readings.operators.any(2)
        # Of what the first rows do not show, all that is known is where the system usually is.
        self.prior = ~readings.operators[: steps.lead].any(1) / spread

    def _misses(self, rows: ndarray) -> ndarray:
        return self.readings.misses(rows) / self.noise[self.readings.groups]

    def _from_usual(self, rows: ndarray) -> ndarray:
        return self.prior * self.steps.space.difference(rows[: len(self.prior)], self.middle)

    def _kicks(self, rows: ndarray) -> ndarray:
        """What each step lacks to reach the next row, in units of its noise: `[steps, columns]`."""
        return self.steps.kicks(rows, self._whitening)

    def _loss(self, rows: ndarray) -> float:
        usual = float(np.square(self._from_usual(rows)).sum())
        return _cost(self._misses(rows)) + _cost(self._kicks(rows)) + usual

    def _solve(self, rows: ndarray) -> tuple[ndarray, ndarray]:
        system, identity = BandedSystem(*rows.shape, self.steps.span), np.eye(rows.shape[1])
        slopes, self._whitening = self.steps.linearised(rows, self.tie * self.spread)
        kicks = self._kicks(rows)
        slopes *= (trust := _trust(kicks))[..., None]
        for first, sets, reads in self.steps.reaches():
            system.add(first, slopes[sets, :, reads], (trust * kicks)[sets])
        misses = self._misses(rows)
        self._weights = _trust(misses) / self.noise[self.readings.groups]
        system.add(0, self._weights[..., None] * self.readings.operators, _trust(misses) * misses)
        system.add(0, self.prior[..., None] * identity, self._from_usual(rows))
        system.band[:, 0] += np.tile((FAINT_PRIOR / self.spread) ** 2, len(rows))
        if not (np.isfinite(system.band).all() and np.isfinite(system.gradient).all()):
            raise RunFailed("The model's steps from these rows are not finite. Check their units.")
        return system.solve()

    def _relevel(self, rows: ndarray, covariances: ndarray) -> float:
        """Set each level to its residuals' size, over those that the rows have not taken up.

        Returns:
            The largest relative change.
        """
        readings, before = self.readings, np.append(self.noise, self.tie)
        variances = ((readings.operators @ covariances) * readings.operators).sum(2)
        taken = variances * self._weights**2
        if self.given is not None:
            self.noise = np.maximum(self.noise / MOST_CHANGE, self.given)
        else:
            squares = np.square(self._misses(rows).clip(-HUBER, HUBER))
            total, free = (
                np.bincount(readings.groups, x.sum(0)) for x in (squares, self.made - taken)
            )
            total[0] += readings.spare[0] / self.noise[0] ** 2
            free[0] += readings.spare[1]
            self.noise = (self.noise * _factor(total, free)).clip(LEAST_NOISE * readings.units)
        if self.steps.noise is None:
            # The rows take up as many residuals as they have numbers, and the rest are ties.
            first = covariances[: len(self.prior)].diagonal(axis1=1, axis2=2)
            free = taken.sum() + (first * self.prior**2).sum() - self.prior.size
            total = np.square(self._kicks(rows).clip(-HUBER, HUBER)).sum()
            least = LEAST_TIE * (self.noise / readings.units)[readings.groups][self.made.any(0)]
            self.tie = max(self.tie * float(_factor(total, free)), least.max())
        return float(abs(np.log(np.append(self.noise, self.tie) / before)).max())

    def _breaks(self, rows: ndarray) -> ndarray:
        return self.steps.lead + np.flatnonzero(abs(self._kicks(rows)).max(1) > BREAK)

    def _off_spikes(self, rows: ndarray) -> ndarray:
        """A row that has broken with both its neighbours follows a spike, which no move undoes."""
        breaks = self._breaks(rows)
        if not len(alone := breaks[:-1][np.diff(breaks) == 1]):
            return rows
        without = rows.copy()
        without[alone] = np.nan
        return min(rows, self.steps.filled(without, self.middle, self.spread), key=self._loss)

    def run(self, rows: ndarray, progress: Progress = silent) -> Smoothed:
        """Improve on a first guess of the `[time, columns]` `rows`, and show the `progress`."""
        with progress("Assimilating", AtMost(MOST_ROUNDS)) as tick, np.errstate(all="ignore"):
            for _ in range(MOST_ROUNDS):
                (move, covariances), before = self._solve(rows), rows
                loss, trials = self._loss(rows), (before + share * move for share in MOVES)
                rows = next((x for x in trials if self._loss(x) <= loss), before)
                errors = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
                rows = self._off_spikes(rows)
                found = Smoothed(rows, covariances, self.noise, self._breaks(rows))
                change = max(self._relevel(rows, covariances), (abs(rows - before) / errors).mean())
                tick(1)
                if change < SETTLED:
                    break
        return found


def _factor(squares: ndarray, freedom: ndarray) -> ndarray:
    """On a level whose residuals have these `squares`. With no `freedom` they tell nothing."""
    ratio = np.where(freedom > 1e-9, squares / np.maximum(freedom, 1e-9), 1)
    return np.sqrt(ratio).clip(1 / MOST_CHANGE, MOST_CHANGE)

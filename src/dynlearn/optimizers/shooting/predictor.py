"""A quick, robust rule for the next row of a record, by which its bad rows are found and filled."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve
from scipy.optimize import least_squares

LEADS, MOST_NUMBERS = (1, 2, 4, 8, 16), 48  # rows that a rule may read, and numbers in them
UNITS, ROWS_PER_UNIT, MOST_RUNS = 120, 10, 4000
ROUNDS, SUSPECT = 4, 6  # of fitting, each without the rows that missed by so many typical errors
RIDGE = 1e-8  # for each run, which only keeps the equations solvable
CLEARLY_BETTER = 1.1  # a longer rule checks fewer rows after a break, so it must gain this factor
CHUNK = 20_000  # rows that are predicted at once


@dataclass(frozen=True)
class Predictor:
    """Linear regression on the last few rows, and on fixed random tanh functions of them.

    Rows are in spreads about their middle, and NaN marks one that is unknown.
    """

    lead: int  # rows that it reads
    mixing: np.ndarray  # [1 + lead * columns, units]
    readout: np.ndarray  # [1 + lead * columns + units, predicted columns]
    typical: np.ndarray  # [predicted columns]: a robust standard deviation of its errors

    def runs(self, rows: np.ndarray) -> np.ndarray:
        """Each of these `rows` after those that the rule reads, `[runs, lead + 1, columns]`."""
        return sliding_window_view(rows, self.lead + 1, axis=0).swapaxes(1, 2)

    def _features(self, runs: np.ndarray) -> np.ndarray:
        plain = np.c_[np.ones(len(runs)), runs[:, :-1].reshape(len(runs), -1)]
        return np.c_[plain, np.tanh(plain @ self.mixing)]

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """The `[rows, columns]` `rows` less their predictions. It is NaN for the first `lead`."""
        found = np.full((len(rows), len(self.typical)), np.nan)
        for first in range(0, len(rows) - self.lead, CHUNK):
            runs = self.runs(rows[first : first + self.lead + CHUNK])
            errors = runs[:, -1, : found.shape[1]] - self._features(runs) @ self.readout
            found[first + self.lead :][:CHUNK] = errors
        return found

    def filled(self, rows: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """A copy of a few finite `rows`, whose `unknown` cells fit the rows on both sides best."""
        rows, places = rows.copy(), np.arange(len(rows))
        for column, hidden in zip(rows.T, unknown.T, strict=True):
            column[hidden] = np.interp(places[hidden], places[~hidden], column[~hidden])
        first = int(unknown.any(1).argmax())
        # A map's next row lies nowhere near the line between its neighbours.
        guess = rows[first, : len(self.typical)] - self.errors(rows[: first + 1])[-1]
        np.copyto(rows[first, : len(guess)], guess, where=unknown[first, : len(guess)])

        def residuals(values: np.ndarray) -> np.ndarray:
            rows[unknown] = values
            return (self.errors(rows)[self.lead :] / self.typical).ravel()

        rows[unknown] = least_squares(residuals, rows[unknown], method="lm", max_nfev=200).x
        return rows


def fit_predictor(rows: np.ndarray, predicted: int) -> Predictor | None:
    """The shortest rule that predicts about as well as any. None if there are too few rows.

    Args:
        rows: `[rows, columns]`, in spreads. NaN marks a break, or a row that is not to be used.
        predicted: So many of the first columns. The rest are inputs.
    """
    leads = [x for x in LEADS if x == 1 or x * rows.shape[1] <= MOST_NUMBERS]
    rules = [rule for lead in leads if (rule := _fit(rows, predicted, lead)) is not None]
    sizes = [np.exp(np.log(rule.typical).mean()) for rule in rules]
    good = (rule for rule, x in zip(rules, sizes, strict=True) if x <= CLEARLY_BETTER * min(sizes))
    return next(good, None)


def _fit(rows: np.ndarray, predicted: int, lead: int) -> Predictor | None:
    def whole_runs(usable: np.ndarray) -> np.ndarray:
        return np.flatnonzero(sliding_window_view(usable, lead + 1).all(1))

    known, numbers = np.isfinite(rows).all(1), 1 + lead * rows.shape[1]
    if len(rows) <= lead or len(firsts := whole_runs(known)) < 2 * ROWS_PER_UNIT * numbers:
        return None
    units = min(UNITS, len(firsts) // ROWS_PER_UNIT - numbers)
    mixing = np.random.default_rng(0).normal(0, 1.2 / numbers**0.5, (numbers, units))
    rule = Predictor(lead, mixing, np.empty(0), np.ones(predicted))
    for _ in range(ROUNDS):
        stride = math.ceil(len(firsts) / MOST_RUNS)
        runs = rule.runs(rows)[firsts[::stride]]
        features = rule._features(runs)
        curvature = features.T @ features + RIDGE * len(runs) * np.eye(numbers + units)
        readout = solve(curvature, features.T @ runs[:, -1, :predicted], assume_a="pos")
        errors = abs(replace(rule, readout=readout).errors(rows))
        typical = np.nanquantile(errors, 0.6827, axis=0).clip(1e-6)
        rule = replace(rule, readout=readout, typical=typical)
        trusted = whole_runs(known & ~(errors > SUSPECT * typical).any(1))
        if len(trusted) < len(firsts) / 2:  # so many are no accidents
            break
        firsts = trusted
    return rule

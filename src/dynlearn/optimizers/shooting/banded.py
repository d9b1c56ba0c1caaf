"""Least squares over all the rows of a series, where each residual reads a few successive rows."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from dynlearn.dynamics._kernels.jit import jit


class BandedSystem:
    """Normal equations, which are added to and then solved once.

    Args:
        rows: How many the series has.
        columns: Unknowns in a row.
        span: The most rows that a residual reads.
    """

    def __init__(self, rows: int, columns: int, span: int) -> None:
        self.columns = columns
        self.band = np.zeros((rows * columns, span * columns))  # from the diagonal to the right
        self.gradient = np.zeros(rows * columns)

    def add(self, first: int, slopes: np.ndarray, residuals: np.ndarray) -> None:
        """Add the squares of some residuals. Each set reads from one row later than the last.

        Args:
            first: The row from which the first set reads.
            slopes: Their derivatives in the rows that they read, `[sets, count, some * columns]`.
            residuals: `[sets, count]`.
        """
        at = first * self.columns
        arrays = (np.ascontiguousarray(x) for x in (slopes, residuals))
        _add(self.band[at:], self.gradient[at:], self.columns, *arrays)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The best move `[rows, columns]`, and each row's covariance `[rows, columns, columns]`."""
        factor = cholesky_banded(self.band.T, overwrite_ab=True, lower=True, check_finite=False)
        move = -cho_solve_banded((factor, True), self.gradient, check_finite=False)
        covariances = _diagonal_blocks(np.ascontiguousarray(factor.T), self.columns)
        return move.reshape(-1, self.columns), covariances


@jit
def _add(
    band: np.ndarray, gradient: np.ndarray, columns: int, slopes: np.ndarray, residuals: np.ndarray
) -> None:
    for t in range(len(slopes)):
        for k in range(slopes.shape[1]):
            row = slopes[t, k]
            for i in range(len(row)):
                slope = row[i]
                if slope == 0:
                    continue
                gradient[t * columns + i] += slope * residuals[t, k]
                target, others = band[t * columns + i], row[i:]
                for j in range(len(others)):
                    target[j] += slope * others[j]


@jit
def _diagonal_blocks(factor: np.ndarray, columns: int) -> np.ndarray:
    """Of the inverse, from the last unknown back. Its entries within the band need no others."""
    count, width = factor.shape
    blocks = np.empty((count // columns, columns, columns))
    # The inverse among the next `width` unknowns, each at its index modulo `width`.
    window, weights, found = np.zeros((width, width)), np.empty(width), np.empty(width)
    for i in range(count - 1, -1, -1):
        own = i % width
        for k in range(width):
            inside = k > 0 and i + k < count
            weights[(own + k) % width] = -factor[i, k] / factor[i, 0] if inside else 0.0
        variance = 1 / factor[i, 0] ** 2
        for j in range(width):
            total = 0.0
            for k in range(width):
                total += window[j, k] * weights[k]
            found[j] = total
            variance += total * weights[j]
        found[own] = variance
        for j in range(width):
            window[own, j] = window[j, own] = found[j]
        if i % columns == 0:
            blocks[i // columns] = window[own : own + columns, own : own + columns]
    return blocks

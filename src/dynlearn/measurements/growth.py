"""λ₁ along the measured rows, from the model's Jacobians at the fitted states.

A small change of a model may move its own long run into a periodic window, or nearer to one. This
estimate follows the system's trajectory instead, and so changes only as much as the Jacobians do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from dynlearn.measurements.paths import steps_along
from dynlearn.measurements.shooting import MultipleShooting
from dynlearn.numerics.jit import jit

FEWEST_STEPS, MOST_STEPS = 20, 20_000  # of one piece, and of all
ALIGNING = 10  # a tangent gets one in so many of a piece's steps to find the unstable direction
ERROR_BATCHES = 10  # of successive steps, from whose means the sampling error comes
END_EFFECT = 2.0  # e-foldings in a piece, by which errors may grow without chaos


@dataclass(frozen=True)
class RecordExponent:
    """λ₁ along the data, per unit of time. The defaults say that the pieces are too short."""

    value: float = np.nan
    half_width: float = np.inf  # of the 95% interval


class RecordGrowth:
    """The growth of a tangent along a fit's states, under whatever weights the model then has.

    Args:
        fit: A finished one. Its states are taken now, from the longest pieces.
    """

    def __init__(self, fit: MultipleShooting) -> None:
        self.flow, self.scale, self.pieces = fit.flow, fit.scale, []
        lead, left = fit.delays or 1, MOST_STEPS
        for piece in sorted(fit.fitted_states(), key=len, reverse=True):
            if (steps := min(len(piece) - lead, left)) >= FEWEST_STEPS:
                self.pieces.append(piece[None, : lead + steps])
                left -= steps

    def rates(self) -> np.ndarray:
        """The rate of growth in each step, `[steps]`."""
        stepped = (steps_along(self.flow, x, self.scale) for x in self.pieces)
        growth = [_log_growth(slopes[0]) for _, slopes in stepped]
        return np.concatenate([[], *(x[len(x) // ALIGNING :] for x in growth)]) / self.flow.dt

    def exponent(self, refits: list[np.ndarray]) -> RecordExponent:
        """The model's estimate. Its error is from the record's finite length, and from the fit.

        Args:
            refits: The `rates` of fits to halves of the data.
        """
        if not len(rates := self.rates()) or not refits:
            return RecordExponent()
        value = rates.mean()
        means = [x.mean() for x in np.array_split(rates, ERROR_BATCHES)]
        sampling = np.var(means, ddof=1) / ERROR_BATCHES
        scatter = np.square(np.mean(refits, axis=1) - value).mean()
        ends = END_EFFECT * len(self.pieces) / (len(rates) * self.flow.dt)
        half_width = student.ppf(0.975, ERROR_BATCHES - 1) * np.sqrt(sampling + scatter) + ends
        return RecordExponent(float(value), float(half_width))


@jit
def _log_growth(slopes: np.ndarray) -> np.ndarray:
    """From `[steps, predicted columns, dim]`. A step drops the oldest row, and appends the new."""
    steps, own, dim = slopes.shape
    tangent, growth = np.cos(np.arange(dim) * 1.0), np.empty(steps)
    for t in range(steps):
        new = np.concatenate((tangent[own:], (slopes[t] * tangent).sum(1)))
        size = np.sqrt((new * new).sum())
        growth[t] = np.log(max(size, 1e-16))
        if size > 0:
            tangent = new / size
    return growth

"""The Levenberg–Marquardt loop, which Gauss–Newton and multiple shooting share."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

DAMPING_FACTOR = 3  # by which the damping rises after a failed try, and falls after a good one

Outcome = TypeVar("Outcome")


class DampedSystem(NamedTuple):
    """The matrix JᵀJ + ridge · I, as its Cholesky factor."""

    ridge: float
    factor: Any

    def move(self, gradient: np.ndarray) -> np.ndarray:
        """The change of the weights, `[weights]`, that this gradient asks for."""
        return -cho_solve(self.factor, gradient, check_finite=False)


def levenberg_marquardt(
    curvature: np.ndarray,
    dampings: Iterable[float],
    ridge: Callable[[float], float],
    attempt: Callable[[DampedSystem], Outcome | None],
) -> tuple[Outcome, float] | None:
    """Try ever more strongly damped steps, until one lowers the loss.

    Args:
        curvature: JᵀJ, `[weights, weights]`. Only its upper triangle is read.
        dampings: The dampings to try, in rising order.
        ridge: What a damping adds to the diagonal, with any penalty on the weights.
        attempt: Takes the step of a damped system. Returns None if the loss did not fall.

    Returns:
        What the successful attempt returned, and the damping with which to begin the next step.
        None if no attempt succeeded.
    """
    for damping in dampings:
        damped, added = curvature.copy("F"), ridge(damping)
        damped[np.diag_indices(len(damped))] += added
        try:
            factor = cho_factor(damped, overwrite_a=True, check_finite=False)
        except LinAlgError:  # not positive definite to within rounding
            continue
        if (outcome := attempt(DampedSystem(added, factor))) is not None:
            return outcome, damping / DAMPING_FACTOR
    return None

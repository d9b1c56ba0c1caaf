"""The leading Lyapunov exponent from twin paths, which needs no derivative of a step."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

SEPARATION = 1e-3  # of the distance between two states: nearly linear, and far above float32


def twin_growth(
    advance: Callable[[ndarray, ndarray], tuple[ndarray, ndarray]],
    starts: ndarray,
    away: ndarray,
    count: int,
) -> ndarray:
    """The logarithm of the growth of each twin's distance, `[members, count]`.

    Args:
        advance: Takes the states and their twins over one stretch.
        starts: `[members, d]`.
        away: The twins' first offsets, `[members, d]`. They are brought back to that length after
            each stretch.
        count: How many stretches.
    """
    length, states, growth = np.linalg.norm(away, axis=1, keepdims=True), starts, []
    with np.errstate(all="ignore"):
        for _ in range(count):
            states, twins = advance(states, states + away)
            grown = np.linalg.norm(twins - states, axis=1, keepdims=True) / length
            away = (twins - states) / grown
            growth.append(np.log(grown))
    return np.hstack(growth)


def settled_rate(growth: ndarray) -> ndarray:
    """The mean of `[..., count]` growths, without the first third, in which an offset turns."""
    return growth[..., growth.shape[-1] // 3 :].mean(-1)

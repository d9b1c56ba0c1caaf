"""The steps of a simulator's path that every method leaves out of training, and is ranked on.

Methods spend different shares of the calls on the path, so their paths have one beginning and
different lengths.
"""

import math

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.sampling import HELD_OUT

COMMON_SHARE = 0.45  # of the steps that all the calls would buy; every method's path has so many
SPIN_UP = 0.25  # of those are passed over, since each method finds its own transient


def shared_steps(affordable: float, first: int, length: int) -> ndarray:
    """The rows at which they start, counted from the `first` that is kept.

    Args:
        affordable: The steps of one piece, if all the calls were spent on the path.
        first: The end of the transient.
        length: The rows of a piece, with its transient.
    """
    # Rounding makes it the same for estimates that differ a little.
    end = 2 ** (math.floor(2 * math.log2(COMMON_SHARE * affordable)) / 2)
    steps = np.arange(max(int(SPIN_UP * end), first), min(int(end), length - 1))
    # Blocks keep neighbours from leaking. They grow along the path, whatever its length.
    return steps[(2 * np.sqrt(steps)).astype(int) % HELD_OUT == 0] - first


def covering(shared: ndarray, count: int, pasts: int, m: int) -> ndarray:
    """Which of a piece's `count` segments take one of the `shared` steps.

    Args:
        shared: As `shared_steps` gives them.
        count: The segments, one from each state.
        pasts: The earlier rows that a state holds.
        m: The steps of a segment.
    """
    return np.isin(np.arange(count), shared[:, None] - pasts - np.arange(m))

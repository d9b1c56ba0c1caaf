"""Choosing states, by chance, evenly, or as runs of rows."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

PATH_PARTS, HELD_OUT = 48, 6  # a path is cut into so many, and every sixth is held out


def generator_for(*keys: int) -> torch.Generator:
    """Independent randomness for each tuple of keys, so that any step can be drawn again."""
    state = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def spread_evenly(items: Tensor, count: int) -> Tensor:
    """At most `count` of the rows, evenly spaced."""
    count = min(count, len(items))
    return items[torch.arange(count) * len(items) // max(count, 1)]


def held_out(count: int) -> np.ndarray:
    """Which of `count` successive steps are held out. Blocks keep neighbours from leaking."""
    return np.arange(count) * min(PATH_PARTS, count) // count % HELD_OUT == HELD_OUT // 2


def stacked(rows: np.ndarray, count: int, timed: bool = False) -> np.ndarray:
    """Each run of successive rows as one state, `[..., time - count + 1, count * columns]`.

    Args:
        rows: `[..., time, columns]`.
        count: Rows in a state. The oldest comes first.
        timed: Whether the last column is the time, which a state holds of its newest row alone.
    """
    if timed:
        return np.concatenate([stacked(rows[..., :-1], count), rows[..., count - 1 :, -1:]], -1)
    runs = sliding_window_view(rows, count, axis=-2).swapaxes(-1, -2)
    return runs.copy().reshape(*runs.shape[:-2], -1)

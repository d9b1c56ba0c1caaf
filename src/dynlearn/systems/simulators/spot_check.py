"""Whether a store's samples are this simulator's, which is found by asking for some again."""

from collections.abc import Callable

import numpy as np

# How many samples are asked for again if the store has this simulator's fingerprint, ...
NARROW = 6
# ... and if not: one in forty, within these bounds. That is little beside the store's cost, and
# enough to reach each edge of an attractor in a few dimensions.
ONE_IN, FEWEST, MOST = 40, 32, 256
CANDIDATES = 20_000  # states among which the most distant ones are sought
MOST_NUMBERS = 4_000_000  # of one file's samples that are looked at, where states are large


def wide(samples: int) -> int:
    """How many of so many samples to check, if other code or arguments may have written them."""
    return min(max(samples // ONE_IN, FEWEST), MOST)


def candidates(rows: np.ndarray) -> np.ndarray:
    """The finite `rows` of a file, evenly thinned if they are too many to hold."""
    rows = rows[:: max(min(rows.size // MOST_NUMBERS, len(rows) // FEWEST), 1)]
    return rows[np.isfinite(rows).all(1)]


def covering(states: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` of the `[n, d]` states, which cover their edges and their bulk.

    Each even place holds the state that is farthest from all before it, in standard deviations.
    The odd places are spread evenly through the order in which the states were stored.
    """
    index = np.unique(np.linspace(0, len(states) - 1, CANDIDATES).astype(int))
    points = states[index] / np.maximum(states[index].std(0), 1e-300)
    gaps, chosen = np.square(points - points.mean(0)).sum(1), []
    for place in range(min(count, len(index))):
        i = int((place + 1) // 2 * 0.618034 % 1 * len(index)) if place % 2 else int(gaps.argmax())
        chosen.append(index[i])
        distances = np.square(points - points[i]).sum(1)
        gaps = np.minimum(gaps, distances) if place else distances
    return np.array(list(dict.fromkeys(chosen)), int)


def agrees(
    table: np.ndarray,
    width: int,
    count: int,
    rounding: float,
    evaluate: Callable[[np.ndarray], np.ndarray],
) -> bool:
    """Whether the simulator repeats `count` stored samples. It stops soon after one differs.

    Args:
        table: Finite samples, each a row followed by its `width` results.
        width: How many results a row has.
        count: The most rows to evaluate.
        rounding: The simulator's relative rounding error.
        evaluate: Gives the simulator's results for rows.
    """
    rows, stored = np.hsplit(table, [-width])
    chosen, usual = covering(rows, count), abs(stored).mean(0)
    for group in np.split(chosen, range(8, len(chosen), 8)):
        slack = max(1e-10, 100 * rounding) * (usual + abs(stored[group]))
        if not (abs(evaluate(rows[group]) - stored[group]) <= slack).all():
            return False
    return True

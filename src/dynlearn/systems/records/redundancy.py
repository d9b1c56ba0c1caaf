"""Columns that are a linear function of the others, as a total or a second unit is."""

import numpy as np

from dynlearn.systems.records.table import Floats

# What the others leave of such a column, in its spreads: in float32, as printed, and as measured.
EXACT, ROUNDED, NOISY = 1e-6, 1e-3, 0.2
WHITE = 0.15  # a correlation from row to row, below which what they leave is noise and no motion
SMOOTH = 0.5  # a column's own, above which its motion can be told from noise in that way
FEWEST_ROWS = 20  # for each column; with fewer, any column is nearly a function of the others


def redundant_columns(pieces: list[Floats]) -> list[int]:
    """The columns that the earlier ones determine, to within rounding or noise.

    The state then lies in a plane, and no data show how a model should move off that plane.

    Args:
        pieces: Each `[rows, columns]`. No column is constant.
    """
    rows = np.concatenate(pieces)
    if len(rows) < FEWEST_ROWS * rows.shape[1]:
        return []
    rows, kept = (rows - rows.mean(0)) / rows.std(0), [0]
    for column, own in enumerate(rows.T[1:], 1):
        left = own - rows[:, kept] @ np.linalg.lstsq(rows[:, kept], own, rcond=None)[0]
        limit = NOISY if _correlation(own) > SMOOTH else ROUNDED
        if not (left.std() < EXACT or (left.std() < limit and abs(_correlation(left)) < WHITE)):
            kept.append(column)
    return [column for column in range(rows.shape[1]) if column not in kept]


def _correlation(values: Floats) -> float:
    return float(values[1:] @ values[:-1] / (values @ values))

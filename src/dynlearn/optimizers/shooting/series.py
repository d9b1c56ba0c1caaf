"""Measured series, as lists of unbroken `[rows, columns]` pieces."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from dynlearn.dynamics.sampling import stacked
from dynlearn.errors import UserError

Pieces = Sequence[np.ndarray | Tensor]


def as_arrays(pieces: Pieces) -> list[np.ndarray]:
    """The pieces in float64, checked.

    Args:
        pieces: Each `[rows, columns]`.
    """
    arrays = [np.asarray(piece).astype(np.float64, copy=False) for piece in pieces]
    if not arrays or any(x.ndim != 2 or x.shape[1] != arrays[0].shape[1] for x in arrays):
        raise UserError("Give the data as a list of [rows, columns] arrays with the same columns.")
    if not all(np.isfinite(x).all() for x in arrays):
        raise UserError("The data hold NaN or infinity. Cut them into pieces at those rows.")
    return arrays


def unwound(pieces: Pieces, angles: Sequence[int]) -> list[np.ndarray]:
    """The pieces without the jumps by which their angles keep to one turn.

    Args:
        pieces: Each `[rows, columns]`.
        angles: The places of those columns.
    """
    arrays = [x.copy() for x in as_arrays(pieces)]
    for x in arrays:
        x[:, list(angles)] = np.unwrap(x[:, list(angles)], axis=0)
    return arrays


def spread_of(pieces: Pieces) -> np.ndarray:
    """Each column's standard deviation, `[columns]`.

    Args:
        pieces: Each `[rows, columns]`.
    """
    rows = np.concatenate(as_arrays(pieces))
    if len(rows) < 2:
        raise UserError(f"The data have {len(rows)} rows. Give hundreds, or better thousands.")
    if not (ranges := np.ptp(rows, axis=0)).all():
        raise UserError(f"Column {ranges.argmin() + 1} of the data is constant. Leave it out.")
    return rows.std(0)


def embed(pieces: Pieces, delays: int | None, timed: bool = False) -> list[np.ndarray]:
    """Pieces of delay states, `[rows - delays + 1, delays * columns]`, without those too short.

    Args:
        pieces: Each `[rows, columns]`.
        delays: Rows in a state, of which the oldest comes first. None is as 1.
        timed: Whether the last column is the time, which a state holds only once.
    """
    count = delays or 1
    return [stacked(x, count, timed) for x in as_arrays(pieces) if len(x) >= count]


def run_starts(pieces: list[np.ndarray], length: int, most: int) -> np.ndarray:
    """Where `some_runs` begin in the joined pieces, `[runs]`.

    Args:
        pieces: Each `[rows, columns]`.
        length: Rows in a run.
        most: A limit on the number of runs.
    """
    ends = np.cumsum([len(x) for x in pieces])
    firsts = np.concatenate(
        [np.arange(end - len(x), end - length + 1) for x, end in zip(pieces, ends, strict=True)]
    )
    return firsts[np.linspace(0, len(firsts) - 1, min(most, len(firsts))).astype(int)]


def some_runs(pieces: list[np.ndarray], length: int, most: int) -> np.ndarray:
    """Evenly spread runs of successive rows, `[runs, length, columns]`. There may be none.

    Args:
        pieces: Each `[rows, columns]`.
        length: Rows in a run.
        most: A limit on the number of runs.
    """
    return np.concatenate(pieces)[run_starts(pieces, length, most)[:, None] + np.arange(length)]

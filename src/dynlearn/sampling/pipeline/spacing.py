"""How many of the simulator's steps lie between the rows of a stored run.

Nothing says in which unit `system.dt` is, so a file's times allow several answers. The pace at
which the rows change, beside the simulator's own, decides among them.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray

from dynlearn.systems.records.calendar import UNITS
from dynlearn.systems.records.stored import StoredRun

EVEN = 0.02  # of a step: times in single precision are no more even than this
# Factors between the paces of the rows and of the simulator:
OTHER_SPACING = 1.5  # beyond it a guess is wrong
PLAINLY_OTHER = 3.0  # beyond it even times that state no other unit are not believed
CLEARLY_NEARER = 1.2  # by so much the best guess must beat the next


def even_times(stored: StoredRun) -> ndarray | None:
    """The times of the rows, with all months equally long if they are calendar months apart."""
    return None if stored.clock is None else stored.clock.evened().values


def possible_spacings(stored: StoredRun, dt: float) -> list[float]:
    """The steps of `dt` a row, whole or one over a whole number, that the times can mean."""
    if (times := even_times(stored)) is None:
        return [1]
    gap = float(np.diff(times).mean())
    if not (gap > 0 and np.ptp(np.diff(times)) <= 2 * EVEN * gap):
        return []
    spacings = [gap / dt]
    if unit := stored.unit or gap % 60 == 0:  # dates in a table are read as seconds
        spacings += [gap * unit / (seconds * dt) for seconds in UNITS.values()]
    if _may_count(stored):
        spacings.append(gap)
    return list(dict.fromkeys(filter(None, map(_whole, spacings))))


def _may_count(stored: StoredRun) -> bool:
    """Whether the times may be the numbers of the rows or of the steps."""
    return stored.times is None or (stored.unit is None and not (stored.times % 1).any())


def _whole(spacing: float) -> float | None:
    ratio = max(spacing, 1 / spacing)
    if abs(ratio - round(ratio)) > EVEN:
        return None
    return round(ratio) if spacing >= 1 else 1 / round(ratio)


def best_spacing(
    stored: StoredRun, spacings: list[float], pace_ratio: Callable[[float], float]
) -> float | None:
    """The one of some `spacings` that the pace bears out; None if none does, or several do.

    Args:
        stored: The run.
        spacings: From `possible_spacings`.
        pace_ratio: For a spacing, the rows' change over the simulator's in the same time.
    """
    ratios = {x: pace_ratio(x) for x in spacings}
    misfits = {x: max(r, 1 / r) if r > 0 else math.inf for x, r in ratios.items()}
    best, *others = sorted(spacings, key=misfits.__getitem__)
    if stored.unit is None and not _may_count(stored) and not others:
        return best if misfits[best] < PLAINLY_OTHER else None
    alone = all(misfits[x] > CLEARLY_NEARER * misfits[best] for x in others)
    return best if alone and misfits[best] < OTHER_SPACING else None

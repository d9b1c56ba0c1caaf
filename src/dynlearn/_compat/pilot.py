"""Release 0.1's names for what is in `dynlearn.calibration.pilot`."""

from dataclasses import dataclass

import numpy as np

from dynlearn.calibration import diagnoses, pilot
from dynlearn.calibration.pilot import MOST_STEPS, count_turns, typical_period
from dynlearn.calibration.walk import Walk
from dynlearn.progress import Progress
from dynlearn.systems.base import System

__all__ = ["MOST_STEPS", "Pilot", "count_turns", "explore", "typical_period"]


@dataclass(frozen=True)
class Pilot:
    """The first fields of `pilot.Pilot`."""

    states: np.ndarray
    scale: np.ndarray
    period: float
    settling: float
    at_rest: bool


def explore(system: System, u0: np.ndarray, most_steps: int, progress: Progress) -> Pilot:
    """`pilot.explore`, from the `[d]` state `u0`."""
    found = pilot.explore(Walk(system, u0), most_steps, progress)
    diagnoses.require_bounded(found)
    return Pilot(found.states, found.scale, found.period, found.settling, found.at_rest)

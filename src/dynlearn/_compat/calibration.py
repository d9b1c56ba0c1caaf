"""Release 0.1's names for what is in `dynlearn.calibration`."""

from dynlearn.calibration import rules
from dynlearn.calibration.rules import Calibration
from dynlearn.calibration.scales import given_scale
from dynlearn.config.schema import Settings
from dynlearn.progress import Progress
from dynlearn.systems.base import System

__all__ = ["Calibration", "calibrate", "given_scale"]


def calibrate(
    system: System, settings: Settings, keys: list[str], progress: Progress
) -> Calibration:
    """`rules.calibrate`. The settings know which `keys` are automatic."""
    return rules.calibrate(system, settings, progress)

"""Smooth flows of three variables that are not quadratic, and that the dysts catalogue lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

Field = Callable[[float, np.ndarray], Any]
SYNAPSES = np.array([[2, -1.2, 0], [1.9, 1.71, 1.15], [-4.75, 0, 1.1]])


def jerk(damping: float, force: Callable[[float], float]) -> Field:
    return lambda t, u: [u[1], u[2], force(u[0]) - u[1] - damping * u[2]]


def cubic_chua(t: float, u: np.ndarray) -> list[float]:
    return [10 * (u[1] - u[0] ** 3 + 0.143 * u[0]), u[0] - u[1] + u[2], -16 * u[1]]


def memristor(t: float, u: np.ndarray) -> list[float]:
    return [u[1], (1 - u[2] ** 2) * u[1] / 2 - u[0] / 3, (u[2] - 1) * u[1] - 0.6 * u[2]]


def saturating_rossler(t: float, u: np.ndarray) -> list[float]:
    return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + 8 * u[2] * np.tanh((u[0] - 5.7) / 8)]


def thomas(damping: float) -> Field:
    return lambda t, u: np.sin(np.roll(u, -1)) - damping * u


def two_wells(t: float, u: np.ndarray) -> list[float]:
    """Shimizu and Morioka's flow with a saturating feedback. It dwells long beside its saddle."""
    return [u[1], u[0] * (1 - u[2]) - 0.85 * u[1], 6 * np.tanh(u[0] ** 2 / 6) - 0.5 * u[2]]


# Each with its start and its interval.
FLOWS: dict[str, tuple[Field, list[float], float]] = {
    "cubic jerk": (jerk(0.7, lambda x: x - x**3), [0.1, 0, 0], 0.1),
    "tanh jerk": (jerk(0.19, lambda x: 2 * np.tanh(x) - x), [0, 1, 0], 0.1),
    "cubic Chua": (cubic_chua, [0.1, 0, 0], 0.02),
    "memristor": (memristor, [0.1, 0, 0.1], 0.1),
    "saturating Rössler": (saturating_rossler, [1, 1, 0], 0.1),
    "three neurons": (lambda t, u: SYNAPSES @ np.tanh(u) - u, [0.1, 0.1, 0.1], 0.1),
    "repressilator": (lambda t, u: 10 / (1 + np.roll(u, 1) ** 4) - u, [1, 2, 3], 0.05),
    "Goodwin": (lambda t, u: [1 / (1 + u[2] ** 12), u[0], u[1]] - 0.4 * u, [0.1, 0.4, 1.2], 0.1),
    # These mix slowly: a pilot run sees only a part of the attractor.
    "Thomas, b = 0.18": (thomas(0.18), [0.1, 0, 0], 0.1),
    "Thomas, b = 0.208": (thomas(0.208), [1, 0, 0.5], 0.1),
    "two wells": (two_wells, [0.1, 0.1, 0.1], 0.1),
}

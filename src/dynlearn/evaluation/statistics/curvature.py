"""The size of a field's second derivatives along rollouts."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.probe import Probe
from dynlearn.dynamics.time_series.means import serial_estimate
from dynlearn.evaluation.statistics.derivatives import pieces, squares
from dynlearn.losses.method import draw_directions

EXACT_UP_TO = 16  # dimensions
LARGEST = 1000  # dimensions, beyond which dense Jacobians cost too much
PROBES = 4  # random directions that stand for the axes


@dataclass(frozen=True)
class HessianNorm:
    """Statistics of the Hessian's Frobenius norm along rollouts."""

    mean: float
    mean_se: float
    std: float
    min: float
    max: float


def hessian_norms(
    field: Field, states: Tensor, probe: Probe, most: int | None = None
) -> np.ndarray:
    """Return the Hessian's Frobenius norm at evenly spaced states.

    Args:
        field: The function that is differentiated.
        states: `[count, d]`.
        probe: Says in which coordinates and directions.
        most: At most so many states are used, and fewer in many dimensions.
    """
    norms = [squares(probe.derivatives(field, u, 2)[1]) for u in pieces(states, probe, 2, most)]
    return np.sqrt(np.concatenate([np.empty(0), *norms]))


def summarise_norms(norms: np.ndarray) -> HessianNorm:
    """Summarise successive `norms` along rollouts. With none, all is NaN."""
    spread = (norms.std(), norms.min(), norms.max()) if len(norms) else (np.nan,) * 3
    return HessianNorm(*serial_estimate(norms), *map(float, spread))


def curvature_lengths(field: Field, states: Tensor, step: float) -> np.ndarray:
    """Return ‖J‖ / ‖H‖ at each state: the distance over which the field is nearly linear.

    ‖H‖² is the sum over the axes of ‖∂J‖², so the Hessian is never formed.

    Args:
        field: The whole field, with any known part.
        states: `[count, d]`.
        step: Of the central differences of the Jacobian.
    """
    d, lengths = states.shape[1], []
    if d > LARGEST or not len(states):
        return np.empty(0)

    def jacobian(u: Tensor) -> Tensor:
        return field.derivatives(u, 1)[0]

    generator = torch.Generator().manual_seed(0)
    for u in states.double().split(max(200_000 // d**2, 1)):
        if d <= EXACT_UP_TO:
            moves, share = torch.eye(d)[:, None].to(u), 1.0
        else:
            moves, share = draw_directions((PROBES, len(u), d), generator).to(u), 1 / PROBES
        changes = (jacobian(u + step * w) - jacobian(u - step * w) for w in moves)
        hessian = share * sum(map(squares, changes)) / (2 * step) ** 2
        lengths.append(np.sqrt(squares(jacobian(u)) / hessian))
    return np.concatenate(lengths)


def median_estimate(values: np.ndarray) -> tuple[float, float]:
    """The median, and its bootstrap standard error."""
    if not len(values):
        return np.nan, np.nan
    resampled = np.random.default_rng(0).choice(values, (200, len(values)))
    return float(np.median(values)), float(np.median(resampled, axis=1).std())

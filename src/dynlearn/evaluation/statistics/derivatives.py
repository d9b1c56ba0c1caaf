"""How far a learned field's values and derivatives are from the true ones, state by state."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.flow import Step
from dynlearn.dynamics.probe import Probe
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.time_series.means import root_ratio, serial_estimate
from dynlearn.losses.method import draw_directions

PIECE_NUMBERS = 1_000_000
WORK_NUMBERS = 40_000_000  # derivative entries that one diagnostic may form
DENSE_UP_TO = 128  # beyond it, dense Jacobians are sampled by actions and Hessians are skipped
DIRECTIONS = 8


def pieces(states: Tensor, probe: Probe, order: int, most: int | None = None) -> Iterator[Tensor]:
    """Yield as many states as is affordable, evenly spaced, in batches that fit in memory.

    Args:
        states: `[count, d]`.
        probe: Sets the size of a derivative.
        order: 1 for Jacobians and 2 for Hessians.
        most: A further limit on the number of states.
    """
    d = states.shape[1]
    numbers = d * probe.width(d) ** order
    if order == 2 and probe.width(d) > DENSE_UP_TO:
        return
    count = min(len(states), max(WORK_NUMBERS // numbers, 16), most or len(states))
    chosen = spread_evenly(states, count)
    if count:
        yield from chosen.double().split(max(PIECE_NUMBERS // numbers, 1))


def squares(tensor: Tensor) -> np.ndarray:
    """Return the squared Frobenius norm of each entry along the first axis."""
    return tensor.flatten(1).square().sum(1).cpu().numpy()


def change_at(field: Field, u: Tensor) -> Tensor:
    """Return du/dt at the states `u`, or the increment of a step."""
    values = field.forward(u)
    return field.flow.space.difference(values, u) if isinstance(field, Step) else values


def value_errors(learned: Field, target: Field, u: Tensor, scale: Tensor) -> list[np.ndarray]:
    """Return the squared error of `change_at` at each state, and the squared true value.

    Args:
        learned: The model's field or step.
        target: The reference's.
        u: States, `[count, d]`.
        scale: The first n coordinates are compared, each divided by its scale, `[n]`.
    """
    ours, true = change_at(learned, u), change_at(target, u)
    error = target.flow.space.difference(ours, true) if isinstance(target, Step) else ours - true
    return [squares(x[:, : len(scale)] / scale) for x in (error, true)]


def _joined(rows: list[list[np.ndarray]], count: int) -> list[np.ndarray]:
    return [np.concatenate([np.empty(0), *(row[i] for row in rows)]) for i in range(count)]


@dataclass(frozen=True)
class JacobianErrors:
    field_error: float  # relative RMS error of the values or increments, in scaled coordinates
    field_error_se: float
    jacobian_error: float  # the same for Jacobians
    jacobian_error_se: float
    jacobian_rms: float  # the same without scaling
    jacobian_rms_se: float
    jacobian_frobenius: float  # mean ‖Ĵ − J‖
    jacobian_frobenius_se: float
    jacobian_errors: np.ndarray
    parts: np.ndarray | None = None  # `[4, states]`: the first two's squared errors and sizes


def jacobian_errors(
    learned: Field, target: Field, states: Tensor, probe: Probe, scale: Tensor
) -> JacobianErrors:
    """Compare values and Jacobians. In many dimensions, random jvps stand for the Jacobians.

    Args:
        learned: The model's field or step.
        target: The reference's.
        states: `[count, d]`.
        probe: Says in which coordinates and directions to differentiate.
        scale: Each coordinate's spread, `[d]`.
    """
    rows, generator, d = [], torch.Generator().manual_seed(0), probe.size or states.shape[1]
    scale = scale[:d]
    for u in pieces(states, probe, 1):
        if probe.width(d) <= DENSE_UP_TO:
            plain = [probe.derivatives(field, u, 1)[0] for field in (learned, target)]
            scaled = [probe.standardise(jacobian, scale) for jacobian in plain]
        else:
            signs = draw_directions((len(u), DIRECTIONS, d), generator).to(u)
            w = probe.along(signs) / DIRECTIONS**0.5
            plain = [probe.actions(field, u, w) for field in (learned, target)]
            scaled = [probe.actions(field, u, w * scale) / scale for field in (learned, target)]
        of_jacobians = [squares(x) for a, b in (scaled, plain) for x in (a - b, b)]
        rows.append(value_errors(learned, target, u, scale) + of_jacobians)
    sums = _joined(rows, 6)
    of_values, of_scaled, of_plain = (root_ratio(sums[i], sums[i + 1]) for i in (0, 2, 4))
    frobenius = np.sqrt(sums[4])
    estimates = (*of_values, *of_scaled, *of_plain, *serial_estimate(frobenius))
    return JacobianErrors(*estimates, frobenius, np.stack(sums[:4]))


@dataclass(frozen=True)
class HessianErrors:
    hessian_error: float  # ε_H, the mean of ‖Ĥ − H‖ / ‖H‖
    hessian_error_se: float
    hessian_rms: float
    hessian_rms_se: float


def hessian_errors(learned: Field, target: Field, states: Tensor, probe: Probe) -> HessianErrors:
    """Compare Hessians, in physical units. The arguments are those of `jacobian_errors`."""
    rows = []
    for u in pieces(states, probe, 2):
        ours, true = (probe.derivatives(field, u, 2)[1] for field in (learned, target))
        rows.append([squares(ours - true), squares(true)])
    errors, sizes = _joined(rows, 2)
    return HessianErrors(*serial_estimate(np.sqrt(errors / sizes)), *root_ratio(errors, sizes))


@dataclass(frozen=True)
class SpectralRadii:
    error: float  # the mean absolute difference
    error_se: float
    learned: np.ndarray
    reference: np.ndarray


def spectral_radii(learned: Field, target: Field, states: Tensor, probe: Probe) -> SpectralRadii:
    """Compare the Jacobians' spectral radii. The arguments are those of `jacobian_errors`."""
    dense, rows = Probe(basis=probe.basis, size=probe.size), []
    if states.shape[1] <= DENSE_UP_TO:
        for u in pieces(states, dense, 1, most=500):
            jacobians = (
                dense.derivatives(field, u, 1)[0].cpu().numpy() for field in (learned, target)
            )
            rows.append([abs(np.linalg.eigvals(np.nan_to_num(x))).max(1) for x in jacobians])
    ours, true = _joined(rows, 2)
    return SpectralRadii(*serial_estimate(abs(ours - true)), ours, true)

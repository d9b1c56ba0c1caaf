"""Stiff fields: states by SciPy's implicit solvers, and tangents by collocation along them."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from scipy.integrate import ODEintWarning, odeint, solve_ivp
from torch import Tensor

from dynlearn.numerics.fields import Field

MOST_STEPS = 20_000  # of the solver, between two moments
LONGEST_LOOK_AHEAD = 64
Tolerances = tuple[float, float | tuple[float, ...]]  # relative and absolute

# Radau IIA of order five. It damps the fastest directions, and its last stage is its result.
_ROOT = math.sqrt(6)
NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1])
WEIGHTS = (NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ np.linalg.inv(NODES[:, None] ** [0, 1, 2])


def solve(field: Field, u: np.ndarray, times: np.ndarray, tolerances: Tolerances) -> np.ndarray:
    """The states `[times, d]` that follow `u`, by LSODA or else Radau; NaN if both fail."""
    rtol, atol = tolerances
    failed = np.full((len(times), len(u)), np.nan)
    if not np.isfinite(u).all():
        return failed

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        return field.at(state)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        with suppress(ODEintWarning):
            moments = np.append(0, times)
            path = odeint(slope, u, moments, rtol=rtol, atol=atol, mxstep=MOST_STEPS, tfirst=True)
            return path[1:]
        try:
            found = solve_ivp(slope, (0, times[-1]), u, "Radau", times, rtol=rtol, atol=atol)
        except ValueError:  # its Jacobian is not finite
            return failed
    return found.y.T if found.success else failed


def _propagators(jacobians: np.ndarray, h: float) -> np.ndarray:
    """Each substep's derivative `[..., d, d]`, from the Jacobians `[..., 3, d, d]` at its nodes."""
    *batch, _, d, _ = jacobians.shape
    coupling = np.einsum("ij,...jab->...iajb", h * WEIGHTS, np.nan_to_num(jacobians))
    system = np.eye(3 * d) - coupling.reshape(*batch, 3 * d, 3 * d)
    last = np.linalg.solve(system, np.broadcast_to(np.tile(np.eye(d), (3, 1)), (*batch, 3 * d, d)))
    return np.where(np.isfinite(jacobians).all(-3), last[..., 2 * d :, :], np.nan)


def _ahead(
    field: Field, z: Tensor, dt: float, substeps: int, count: int, tolerances: Tolerances
) -> list[tuple[Tensor, Tensor | None]]:
    """The next `count` states and, if `z` has tangents, each interval's derivative."""
    starts, h = z[:, 0].detach().cpu().double().numpy(), dt / substeps
    batch, d = starts.shape
    if z.shape[1] == 1:
        times = dt * np.arange(1, count + 1)
        path = np.reshape([solve(field, u, times, tolerances) for u in starts], (batch, count, d))
        return [(x, None) for x in torch.from_numpy(path).to(z).unbind(1)]
    times = h * (np.arange(count * substeps)[:, None] + NODES).ravel()
    nodes = torch.from_numpy(np.stack([solve(field, u, times, tolerances) for u in starts]))
    jacobians = field.derivatives(nodes.flatten(0, 1), 1)[0].numpy()
    parts = _propagators(jacobians.reshape(batch, count, substeps, 3, d, d), h)
    whole = parts[:, :, 0]
    for substep in range(1, substeps):
        whole = parts[:, :, substep] @ whole
    states = nodes.reshape(batch, count, -1, d)[:, :, -1]
    return list(zip(states.to(z).unbind(1), torch.from_numpy(whole).to(z).unbind(1), strict=True))


def _apply(z: Tensor, state: Tensor, derivative: Tensor | None) -> Tensor:
    tangents = z[:, 1:] if derivative is None else z[:, 1:] @ derivative.mT
    return torch.cat([state[:, None], tangents], 1)


@torch.no_grad()
def step(field: Field, z: Tensor, dt: float, substeps: int, tolerances: Tolerances) -> Tensor:
    """One interval. The solver chooses its own steps; the tangents take `substeps`."""
    return _apply(z, *_ahead(field, z, dt, substeps, 1, tolerances)[0])


def stepper(
    field: Field, z: Tensor, dt: float, substeps: int, tolerances: Tolerances
) -> Callable[[], None]:
    """`step` in place. Starting a solver costs as much as ten intervals, so it works ahead."""
    waiting: list[tuple[Tensor, Tensor | None]] = []
    left_at, count = z[:, 0].clone(), 1

    @torch.no_grad()
    def advance() -> None:
        nonlocal count
        if not waiting or not torch.equal(z[:, 0].nan_to_num(), left_at.nan_to_num()):
            waiting[:] = _ahead(field, z, dt, substeps, count, tolerances)
            count = min(2 * count, LONGEST_LOOK_AHEAD)
        z.copy_(_apply(z, *waiting.pop(0)))
        left_at.copy_(z[:, 0])

    return advance

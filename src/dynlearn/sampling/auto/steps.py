"""How long a solver's step may be, and whether a stepper can be learned as a field."""

import math

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.flow import Flow, Step
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.sampling import generator_for
from dynlearn.errors import UserError
from dynlearn.losses.method import draw_directions

STATE_ERROR = 3e-4  # that the solver may add in one time scale, in standard deviations
TANGENT_ERROR = 3e-3  # that it may add in one step
IMPLICIT_TOLERANCE = 1e-8
FEWEST_A_PERIOD = 12  # solver steps; fewer do not resolve an oscillation or a forcing
DENSE_UP_TO = 512  # dimensions, for the multipliers of a step


def with_a_tangent(
    dynamics: Dynamics, states: Tensor, scale: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Rows `[n, 2, full]` for `Flow.advance`: each state, and a direction of random signs.

    Args:
        dynamics: Whose parameters and time the direction leaves alone.
        states: `[n, full]`.
        scale: The direction's size in each coordinate, `[full]`.
        generator: Draws the signs; by default a fixed one.
    """
    signs = draw_directions((len(states), 1, len(scale)), generator or generator_for(0))
    directions = scale * signs
    directions[..., dynamics.dim :] = 0
    return torch.cat([states[:, None], directions], 1)


def _disagreement(flow: Flow, z: Tensor, scale: Tensor) -> Tensor:
    """Between one step and two half steps, in the state and in a tangent."""
    errors = ((flow.advance(z) - flow.refined().advance(z)) / scale).square().mean(2).sqrt()
    # Passing over the two worst states keeps a kink in the field from forcing tiny steps.
    return errors.nan_to_num(math.inf).sort(0).values[-min(3, len(z))]


def safe_step(field: Dynamics, z: Tensor, scale: Tensor, time_scale: float, solver: str) -> float:
    """The longest step that two half steps agree with.

    Args:
        field: What is advanced.
        z: States with a tangent, `[n, 2, full]`.
        scale: Each coordinate's spread, `[full]`.
        time_scale: The time in which a state moves by one spread.
        solver: An explicit one, by name.
    """
    for attempt in range(30):
        h = 0.5 * time_scale * 0.7**attempt
        state, tangent = _disagreement(Flow(field, Integrator(solver, h), field.space), z, scale)
        if state <= STATE_ERROR * h / time_scale and tangent <= TANGENT_ERROR:
            return h
    raise UserError(
        "No explicit solver step is accurate for system.field: it is too stiff, noisy or "
        "discontinuous. Try system.stiff=true, or smooth the field."
    )


def implicit_integrator(dt: float, substeps: int, scale: Tensor) -> Integrator:
    """LSODA over `dt`, with tolerances that suit `scale`, and `substeps` for the tangents."""
    absolute = tuple((IMPLICIT_TOLERANCE * scale).tolist())
    return Integrator("lsoda", dt, substeps, IMPLICIT_TOLERANCE, absolute)


def tangent_substeps(field: Dynamics, z: Tensor, scale: Tensor, dt: float) -> int:
    """The substeps that the tangents of `z`, `[n, 2, full]`, need in an implicit step of `dt`."""
    for substeps in (1, 2, 4, 8, 16, 32):
        flow = Flow(field, implicit_integrator(dt, substeps, scale), field.space)
        if _disagreement(flow, z, scale)[1] <= TANGENT_ERROR:
            return substeps
    raise UserError(
        f"system.field is stiff, and changes too much within system.dt={dt:g} for its step to be "
        "learned. Use a shorter system.dt."
    )


def multipliers(flow: Flow, states: Tensor) -> np.ndarray:
    """The eigenvalues `[states, d]` of the step's Jacobian; none, if there are too many."""
    d = flow.space.dim
    if d > DENSE_UP_TO or not len(states):
        return np.empty((0, d), complex)
    jacobians = Step(flow).derivatives(states, 1)[0][:, :d, :d]
    return torch.linalg.eigvals(jacobians[jacobians.isfinite().all(2).all(1)]).numpy()


def field_substeps(eigenvalues: np.ndarray, dt: float, time_scale: float) -> int | None:
    """The solver steps with which a field can stand for this step, or None if none can.

    The step must be a short one, and have a logarithm that no direction makes large or ambiguous.
    """
    with np.errstate(all="ignore"):
        logarithms = np.log(eigenvalues)
    fastest = abs(logarithms).max(initial=0)
    if dt > time_scale or not fastest <= 4 or abs(logarithms.imag).max(initial=0) > 2:
        return None
    return max(math.ceil(fastest / 1.2), 1)


def resolved_exponents(eigenvalues: np.ndarray, least: float) -> int:
    """How many directions a step shrinks by no more than a factor `least`."""
    counts = (abs(eigenvalues) > least).sum(1)
    return max(int(np.median(counts)), 1) if len(counts) else eigenvalues.shape[1]

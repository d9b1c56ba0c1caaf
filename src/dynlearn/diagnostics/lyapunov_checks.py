"""The usual ways in which an estimate of Lyapunov exponents goes wrong."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dynlearn.diagnostics.derivatives import DENSE_UP_TO, pieces
from dynlearn.diagnostics.statistics import serial_estimate
from dynlearn.numerics.fields import Field
from dynlearn.numerics.flow import Flow, Step
from dynlearn.numerics.probe import Probe
from dynlearn.numerics.space import Space

BIAS = 0.01  # of an exponent: a systematic error below the usual sampling error is no news
SCATTER = 0.1  # of λ₁: with a larger standard error, not even its first digit is sure
DETACHED = (
    "Automatic derivatives of f differ from finite differences. Keep f in PyTorch throughout, "
    "with no detach(), NumPy or rounding."
)


@dataclass(frozen=True)
class Evidence:
    """What a run of Benettin's method recorded, from which its result is checked."""

    field: Field
    rates: Tensor  # [windows, members, k]: the exponents within each window of time
    mean: Tensor  # [k]: the estimate
    mean_error: Tensor
    visited: Tensor  # [time, a few members, d]
    failed: int  # rollouts that turned NaN or infinite
    step_error: Tensor  # [k]: the change of each exponent with half the step
    unresolved: bool  # whether one step spread the tangents beyond the precision
    divergence: tuple[float, float] | None  # from `volume_growth`
    space: Space


def volume_growth(flow: Flow, visited: Tensor) -> tuple[float, float] | None:
    """Return the mean rate at which volume grows, and its standard error; None if too costly.

    It is the Jacobian's trace or, for a map, the logarithm of the step's determinant.

    Args:
        flow: The system.
        visited: States along its rollouts, `[time, members, d]`.
    """
    states, d = visited.flatten(0, 1), flow.space.dim
    if not len(states) or d > DENSE_UP_TO or flow.integrator.implicit:
        return None
    is_map, probe = flow.integrator.is_map, Probe(size=d)
    field = Step(flow) if is_map else flow.field
    jacobians = (probe.derivatives(field, u.to(states), 1)[0] for u in pieces(states, probe, 1))
    rates = [
        x.slogdet()[1] / flow.dt if is_map else x.diagonal(dim1=1, dim2=2).sum(1) for x in jacobians
    ]
    return serial_estimate(torch.cat(rates).cpu().numpy())


def _detached(field: Field, space: Space, states: Tensor) -> bool:
    """Whether automatic derivatives miss part of the function."""
    u = states[torch.linspace(0, len(states) - 1, 9).long()]
    size = states.std(0) + 1e-3 * states.abs().amax(0) + 1e-30
    signs = torch.randn(u.shape, generator=torch.Generator().manual_seed(0)).to(u)
    signs[:, space.dim :] = 0
    w = 1e-2 * size * field.project(signs)
    expected = space.difference(field.forward(u + w), field.forward(u - w)) / 2
    error = field.actions(u, w[:, None])[:, 0] - expected
    return bool(((error / size).norm(dim=1) / (expected / size).norm(dim=1)).nanmedian() > 0.1)


def _unsettled(evidence: Evidence, typical: float) -> bool:
    """Whether the first block's exponents, or its states, are unlike the later ones."""
    if len(rates := evidence.rates) < 4:
        return False
    first, later = rates[0].mean(0), rates[1:].mean(1)
    shift = (first - later.mean(0)).abs()
    shifted = (shift > 6 * later.std(0)) & (shift / len(rates) > BIAS * typical)
    return bool(shifted.any()) or _starts_outside(evidence.visited)


def find_problems(evidence: Evidence) -> list[str]:
    """Return a warning, with its remedy, for each reason to doubt the exponents."""
    mean, error, step_error = evidence.mean, evidence.mean_error, evidence.step_error.abs()
    # What counts as negligible, also when λ₁ is zero: it follows the spectrum's own size.
    typical = max(abs(float(mean[0])), 0.03 * float(mean.abs().max()))
    states, total = evidence.visited.flatten(0, 1), float(mean.sum())
    divergence, sampling = evidence.divergence or (total, 0)
    # Members beyond the sampled ones may have met other divergences.
    allowed = 5 * (sampling + float(evidence.rates.sum(2).mean(0).std(correction=0)))
    problems = [
        (
            evidence.failed,
            f"{evidence.failed} rollouts turned NaN or infinite. Their exponents are NaN, and the "
            "mean leaves them out. Use a smaller dt, or start nearer the attractor.",
        ),
        (
            evidence.unresolved,
            "One step spreads the tangents beyond the precision, so the last exponents are wrong. "
            "Use a smaller dt, a smaller k or float64.",
        ),
        (
            (step_error > BIAS * mean.abs().clamp(min=typical)).any(),
            "The step is too large: halving it would move an exponent by about "
            f"{float(step_error.max()):.2g}. Use a smaller dt, or more substeps.",
        ),
        (
            not error[0] <= SCATTER * typical,
            f"The run is too short: λ₁ = {float(mean[0]):.3g} ± {float(error[0]):.2g}. "
            "Use more steps or more start states.",
        ),
        (
            _unsettled(evidence, typical),
            "The run had not settled on an attractor when measuring began. Use a longer "
            "transient, or start on the attractor.",
        ),
        (len(states) > 1 and _detached(evidence.field, evidence.space, states), DETACHED),
        (
            abs(total - divergence) > allowed + BIAS * float(mean.abs().sum()) + 1e-6,
            f"The exponents sum to {total:.4g}, but the mean divergence is {divergence:.4g}. "
            "Use a smaller dt, or float64.",
        ),
    ]
    return [warning for holds, warning in problems if holds]


def _starts_outside(visited: Tensor) -> bool:
    """Whether the first states lie well outside the range of a later motion that persists."""
    if len(visited) < 20 or not visited.numel():
        return False
    later, last = (visited[len(visited) * part // 4 :].flatten(0, 1) for part in (1, 3))
    low, high = later.amin(0), later.amax(0)
    width = high - low
    # Towards a fixed point the range shrinks for ever, and that does the exponents no harm.
    persists = (last.amax(0) - last.amin(0) > 0.5 * width) & (width > 1e-3 * later.abs().amax(0))
    early = visited[: len(visited) // 20].flatten(0, 1)
    return bool((((early < low - width) | (early > high + width)) & persists).any())

"""Randomized Jacobian matching as one term for a training loop of one's own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_field, as_states
from dynlearn.errors import UserError
from dynlearn.losses.method import draw_directions


def mcjac_loss(
    model: Callable[[Tensor], Tensor],
    reference: Callable[[Tensor], Tensor],
    u: Any,
    eta: float,
    directions: int | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """The mean squared difference of the two Jacobians at `u + eta·noise`.

    Add it to a loss on values, which it leaves free.

    Args:
        model: The field that is trained, from `[batch, d]` to `[batch, d]`.
        reference: The true field, in the same form.
        u: States, `[batch, d]`.
        eta: The standard deviation of the noise, in the states' units.
        directions: So many random Jacobian actions estimate the mean without bias. None takes the
            whole Jacobians.
        generator: Draws the noise and the directions.

    Returns:
        A scalar, differentiable in the model's weights.

    Raises:
        UserError: For a bad argument, or a reference that is not finite at the perturbed states.
    """
    u = as_states(u, "u")
    if u.ndim != 2:
        raise UserError(f"u must be [batch, d], not {list(u.shape)}.")
    if not (math.isfinite(eta) and eta >= 0) or (directions is not None and directions < 1):
        raise UserError(f"eta={eta} must be finite and not negative, and directions at least 1.")
    for field in (model, reference):
        if isinstance(field, Dynamics) and (field.is_map or field.space.full > field.dim):
            raise UserError("mcjac_loss takes autonomous fields. Wrap a forced one, as f(t0, u).")
    batch, d = u.shape
    states = u + eta * torch.randn(batch, d, generator=generator).to(u)
    if directions is None:
        w, share = torch.eye(d).to(u).expand(batch, d, d), 1
    else:
        w, share = draw_directions((batch, directions, d), generator).to(u), d
    with torch.no_grad():
        wanted = as_field(reference).actions(states, w)
    if not wanted.isfinite().all():
        raise UserError(f"The reference is not finite at some perturbed states. Lower eta={eta}.")
    return (as_field(model).actions(states, w) - wanted).square().mean() / share

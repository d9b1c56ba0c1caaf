"""Adaptive solvers, from torchdiffeq."""

from collections.abc import Callable

import torch
from torch import Tensor

from dynlearn.dynamics.fields import isolate_failures

METHODS = ("dopri5", "dopri8", "bosh3")
MAX_STEPS = 500  # in one interval; a member that needs more has diverged


def step(
    method: str, slope: Callable[[Tensor], Tensor], z: Tensor, h: float, rtol: float, atol: float
) -> Tensor:
    """Advance by h. The batch shares one step size, so members that stall it are made NaN."""
    from torchdiffeq import odeint

    def solve(rows: Tensor) -> Tensor:
        times = torch.tensor([0, h], dtype=torch.float64, device=rows.device)
        # Without `step_t` the solver overshoots the end, and interpolates back at a lower order.
        options = {"max_num_steps": MAX_STEPS, "first_step": h, "step_t": times[1:]}
        return odeint(
            lambda t, y: slope(y), rows, times, method=method, rtol=rtol, atol=atol, options=options
        )[1]

    alive = z.isfinite().flatten(1).all(1)
    result = torch.full_like(z, torch.nan)
    if alive.any():
        result[alive] = isolate_failures(solve, z[alive], AssertionError)
    return result

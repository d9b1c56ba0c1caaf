"""Transient chaos: rollouts that move for a while, and then come to rest for good.

Without this rule an exact model of Lorenz 63 at ρ = 23 is `unknown`, with a positive λ₁, after four
times the calls.
"""

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.tangents import Orbits
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.statistics.ensemble import Ensemble
from dynlearn.progress import AtMost

STILL = 1e-3  # in scales: less motion than this would not show in a figure
FADED = 0.3  # of the ensemble's usual spread; a window of lasting motion has more
FIRST_SIGN = 3  # durations of a rollout; if none rests by then, waiting is not worth its cost
LONGEST = 60  # durations, which bounds that cost
NEARLY_ALL = 0.75  # lifetimes of transient chaos have a long tail, so some members may still move


def at_rest(ensemble: Ensemble, scale: np.ndarray) -> np.ndarray:
    """Return a mask of the members that stood still, to within their `[n]` scales, throughout."""
    return ensemble.finite & (ensemble.high - ensemble.low < 10 * STILL * scale).all(1)


def is_fading(ensemble: Ensemble, scale: np.ndarray) -> bool:
    """Whether some members' motion dies down while they are measured, or has where others move."""
    if not ensemble.finite.all() or at_rest(ensemble, scale).all():
        return False
    spreads = (ensemble.window_spreads / scale).mean(2)
    return bool(spreads[:, -1].min() < FADED * np.quantile(spreads.max(1), 0.75))


def was_chaotic(ensemble: Ensemble, duration: float) -> bool:
    """Whether a tangent of any member grew a hundredfold in one window."""
    windows = ensemble.stretches
    return bool(np.nan_to_num(windows).max() * duration / windows.shape[1] > np.log(100))


def brought_to_rest(
    context: Context, flow: Flow, ensemble: Ensemble, durations: float = LONGEST
) -> Tensor | None:
    """Continue rollouts until they come to rest.

    Args:
        context: Has the scales, and the duration of a rollout.
        flow: The model's or the reference's.
        ensemble: Its rollouts so far.
        durations: For how many more durations to wait, at most.

    Returns:
        A state of rest for each member, `[members, d]`; one that still moves gets another's. None
        unless nearly all come to rest.
    """
    states, steps = context.tensor(ensemble.last).clone(), context.plan.steps
    moving = torch.ones(len(states), dtype=torch.bool, device=states.device)
    scale, n = torch.from_numpy(context.scale).to(states), context.space.compared
    bar = context.workers.progress("Waiting for rest", AtMost(LONGEST))
    with bar as tick, context.system.unrecorded():
        for done in range(1, int(min(durations, LONGEST)) + 1):
            path = Orbits(flow, states[moving]).run(steps, max(steps // 200, 1))[0]
            ending = path[-max(len(path) // 10, 2) :, :, :n]
            states[moving] = path[-1]
            moving[moving.clone()] = ~((ending - ending[-1]).abs() < STILL * scale).all(2).all(0)
            tick(1)
            if not states.isfinite().all() or (done >= FIRST_SIGN and moving.all()):
                return None
            if not moving.any():
                break
    resting = states[~moving]
    if len(resting) < NEARLY_ALL * len(states):
        return None
    return resting[torch.arange(len(states)) % len(resting)]

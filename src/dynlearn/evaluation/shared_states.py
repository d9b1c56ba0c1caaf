"""The held-out states that all runs of one system and `data.seed` share, and are ranked on.

Nothing here may depend on the model, or on what training has settled: its scales, its steps, or the
calls that it left.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.config.run_folder.arrays import Arrays
from dynlearn.dynamics.sampling import generator_for
from dynlearn.dynamics.tangents import Orbits
from dynlearn.errors import BudgetSpent, UserError, notice
from dynlearn.progress import silent
from dynlearn.sampling.auto import budget
from dynlearn.sampling.auto.first_run import CALLS_A_STEP, LOOSE, start_trajectory
from dynlearn.sampling.auto.pilot import MOST_STEPS, explore
from dynlearn.sampling.auto.trajectory import Trajectory

if TYPE_CHECKING:
    from dynlearn.evaluation.context import Context

STREAM = 16  # keeps its randomness apart
MEMBERS, STRIDE = 16, 10  # rollouts of a built-in system, and the steps between two of its states
FIRST_STEPS = 20  # of a long trajectory, before it branches off
MOST_STATES = 100_000
ACCURATE = 1e-6  # its solver's tolerance
# A short trajectory has no time to part from the pilot run by itself, so it starts farther off.
LONG_NUDGE, SHORT_NUDGE = 1e-3, 0.05
FOLLOWING = 0.65  # of the calls under a cap; the rest buy values and Jacobian actions
SETTLING = 0.15  # of a short trajectory, in which it returns to the attractor
FEWEST = 4


@dataclass(frozen=True)
class SharedStates:
    """States in the order of time, `[n, full]`, and the `scale`, `[read]`, of errors at them."""

    states: Tensor
    scale: Tensor


def _with_values(context: "Context", states: Tensor) -> Tensor:
    if context.values is not None:
        states[..., context.space.varied] = context.values.to(states)
    return states


def _rollouts(context: "Context") -> Arrays:
    """Of a built-in system, by one solver and in double precision, whatever the recipe has."""
    system, settings, own = context.system, context.run.settings, context.run.rollout_integrator
    flow = system.flow(replace(own, solver="rk4") if own.solver == "tsit5" else own)
    starts = system.initial_states(MEMBERS, generator_for(settings.data.seed, STREAM)).double()
    orbits = Orbits(flow, _with_values(context, starts).to(context.device))
    transient = math.ceil(settings.system.transient / flow.dt)
    orbits.run(transient, stride=transient + 1)
    count = math.ceil(min(context.settings.heldout, MOST_STATES) / MEMBERS)
    paths = orbits.run(count * STRIDE, STRIDE)[0].transpose(0, 1).cpu()
    states = paths[(paths.abs() < 1e15).flatten(1).all(1)].flatten(0, 1).numpy()
    return {"states": states, "spread": states}


def _lead(context: "Context", steps: int) -> ndarray:
    """The first so many `steps` of active learning's pilot run, which others must pay for."""
    if not context.measured and context.run.sampler.exploration is not None:
        seen = context.run.sampler.seen.double().numpy()
        # A stiff pilot has an allowance of its own, and its first steps are a crawl.
        return seen if context.run.settings.system.stiff else seen[: steps + 1]
    trajectory = start_trajectory(context.problem, torch.Generator(), LOOSE)
    explore(trajectory, MOST_STEPS, silent, lambda x: steps + 3 - len(x.times))
    return context.space.wrap_(np.array(trajectory.path[: steps + 1]))


def _branch(context: "Context", lead: ndarray, nudge: float, tolerance: float) -> Trajectory:
    """A trajectory from the end of the `lead`, moved a little towards an earlier state of it."""
    generator = generator_for(context.run.settings.data.seed, STREAM)
    states = torch.from_numpy(lead)
    other = int(torch.randint(len(lead) // 4, 3 * len(lead) // 4 + 1, (), generator=generator))
    start = _with_values(context, context.space.towards(states[-1], states[other], nudge))
    trajectory = Trajectory(context.problem.system, start.numpy(), tolerance)
    trajectory.size = np.maximum(trajectory.size, np.ptp(lead, axis=0))
    return trajectory


def _long_trajectory(context: "Context") -> Arrays:
    """A second pilot run, which has long left the first when its states are taken."""
    trajectory = _branch(context, _lead(context, FIRST_STEPS), LONG_NUDGE, ACCURATE)
    states = explore(trajectory, budget.SHARED_STEPS, context.workers.progress).states
    distinct = np.r_[True, np.diff(states, axis=0).any(1)]
    return {"states": states[distinct], "spread": states}


def _short_trajectory(context: "Context") -> Arrays:
    """As much of a trajectory as a share of the cap pays for, with the samples along it."""
    problem, settings = context.problem, context.run.settings
    calls = budget.shared_calls(problem, settings.system.stiff) / len(context.space.trial_values())
    # A tangent makes an action cheaper than its differences, but must not change the states.
    action = max(budget.calls_per_jvp(problem, settings, 1), 2)
    count = int((1 - FOLLOWING) * calls / (budget.calls_per_sample(problem, settings, 0) + action))
    # Where learning has left too little for both, the verdict comes first.
    if count < FEWEST or context.calls_left < calls + budget.LEAST_FOR_VERDICT / 2:
        return dict.fromkeys(("states", "spread"), np.empty((0, context.space.full)))
    each = 1 if problem.is_map else CALLS_A_STEP + 1
    lead = _lead(context, int(budget.shared_pilot_calls(problem) / each))
    end = problem.calls_asked + FOLLOWING * calls
    trajectory = _branch(context, lead, SHORT_NUDGE, LOOSE)
    while steps := min(int(max(end - problem.calls_asked, 0) / each), FIRST_STEPS):
        trajectory.extend(steps)
        if trajectory.ended or len(trajectory.times) > budget.SHARED_STEPS:
            break
    times, path = np.array(trajectory.times), context.space.wrap_(np.array(trajectory.path))
    chosen = np.searchsorted(times, np.linspace(SETTLING, 1, count) * times[-1])
    return {"states": path[np.unique(chosen)], "spread": np.concatenate([lead, path])}


def _scale(context: "Context", states: ndarray) -> Tensor:
    space = context.space
    own = space.centred(states[:, : space.dim])[:, : space.compared]
    # At a fixed point there is no spread to measure.
    spread = np.maximum(own.std(0), 1e-6 * abs(own).max(0))
    spread = np.where(spread > 1e-9 * spread.max(), spread, spread.max() or 1)
    return space.full_scale(torch.from_numpy(spread))[: space.read]


def shared_states(context: "Context") -> SharedStates | None:
    """Those of a `context` whose reference can be asked at any state; None if there are none."""
    settings = context.run.settings
    key = ["held out", settings.data.seed, context.values is not None and context.values.tolist()]
    try:
        if context.problem.simulator is None:
            found = _rollouts(context)
        elif context.measured:
            start = context.system.initial_states(1, torch.Generator()).numpy()
            found = context.remembered([*key, start], lambda: _long_trajectory(context))
        else:
            found = _short_trajectory(context)
    except (UserError, BudgetSpent) as failure:
        notice(
            "This run is scored on states of its own, so `compare` cannot pair it. The trajectory "
            f"that all runs share could not be followed: {str(failure).splitlines()[0]}"
        )
        return None
    if len(found["states"]) < FEWEST:
        return None
    return SharedStates(torch.from_numpy(found["states"]), _scale(context, found["spread"]))

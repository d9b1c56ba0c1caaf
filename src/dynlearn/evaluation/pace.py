"""Shortens an evaluation until its measured pace lets it finish within `evaluation.max_time`."""

import time
from dataclasses import replace

import torch

from dynlearn.config.checks import resolved
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.tangents import Orbits
from dynlearn.evaluation.context import WATCHED, Context
from dynlearn.evaluation.reference import TRUTH_SHARE, learned_from
from dynlearn.sampling.auto.budget import evaluation_calls

TIMED_SECONDS = 0.05
ROLLOUT_SHARE = 0.3  # of the time, for the model's first rollouts. The other evidence gets the rest


@torch.no_grad()
def _step_seconds(flow: Flow, starts: torch.Tensor, k: int) -> float:
    orbits, steps = Orbits(flow, starts, k), 0
    orbits.run(1)  # may have to compile its kernels
    began = time.perf_counter()
    while time.perf_counter() - began < TIMED_SECONDS:
        orbits.run(count := max(steps, 1), count + 1)
        steps += count
    return (time.perf_counter() - began) / steps


def _rollout_seconds(context: Context, k: int) -> float:
    """Of the rollouts that a verdict needs first, with k exponents."""
    section, members = context.settings, context.settings.members
    if context.exact:
        flows = [context.learned_flow] + [context.true_flow] * (
            context.measured and context.system.simulator is None
        )
        step = sum(_step_seconds(x, context.starts, k) for x in flows)
        step += _step_seconds(flows[0], context.starts, 1) * max(WATCHED / members - 1, 0)
    else:
        count = members if context.space.grid else max(members, WATCHED)
        first = context.stacked(learned_from(context).runs[0][: context.delays])
        starts = context.tensor(first.repeat(count, 0)).to(context.long_run_dtype)
        step = _step_seconds(context.model.flow_over(context.dt, starts), starts, 0)
    values = 1 if context.system.recorded else len(context.space.trial_values())
    return values * step * context.steps(section.transient + section.duration)


def within_time(context: Context) -> Context:
    """The `context` with fewer exponents, shorter rollouts or no true long run, as time demands."""
    section, box, deadline = context.settings, context.system.simulator, context.deadline
    k = min(section.exponents, context.model.dim)
    if (needed := _rollout_seconds(context, k)) > ROLLOUT_SHARE * deadline.left and k > 1:
        k, needed = 1, _rollout_seconds(context, 1)
    share = min(ROLLOUT_SHARE * max(deadline.left, 1e-3) / max(needed, 1e-9), 1)
    values = {
        "exponents": k,
        "duration": share * section.duration,
        "transient": share * section.transient,
    }
    settings = resolved(context.run.settings, {f"evaluation.{key}": x for key, x in values.items()})
    long_run = context.measured
    if long_run and box is not None:
        waiting = evaluation_calls(context.problem, settings) * (box.call_count.seconds_a_call or 0)
        long_run = waiting < TRUTH_SHARE * deadline.left
    deadline.cut_short = share < 1 or long_run != context.measured
    run = replace(context.run, settings=settings)
    return Context(run, context.model, context.workers, long_run, deadline=deadline)

"""Whether the samples determine the model's long run, found without calling the simulator.

A model that is right at every state it visits may still visit the wrong ones. So its long run must
stay the same when it starts on the simulator's own trajectory, when the solver's step is halved,
and when the model is disturbed by as much as its held-out error.
"""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.evaluation.context import DISTURBANCE, Context
from dynlearn.evaluation.rest import at_rest
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.derivatives import change_at
from dynlearn.evaluation.statistics.disturbed import Disturbed
from dynlearn.evaluation.statistics.ensemble import roll_ensemble
from dynlearn.evaluation.statistics.shifts import Shift, largest_shift
from dynlearn.losses.method import draw_directions

MEMBERS = 16  # of a trial; with fewer, their scatter would excuse any shift
PROBES = 256  # states at which the model's values are sized
MARGIN = 2  # times the error: a random direction is only partly the one that matters


def _offset(context: Context, error: float) -> Tensor:
    """`[full]`, with random signs: each of the model's values changes by the relative `error`."""
    space, own = context.space, context.learned_flow.integrator
    states = context.tensor(context.watched.settled(context.watched.finite, space.read)).double()
    changes = change_at(context.compared[0], spread_evenly(states, PROBES))[:, : space.compared]
    span = context.model.stepping.time_span(context.run.settings.system.dt)
    sizes = changes.square().mean(0).sqrt() / span * (own.h if own.iterates else 1)
    signs = draw_directions((1, 1, len(sizes)), context.generator(DISTURBANCE)).to(sizes)
    # A constant that changed a conserved quantity would make it drift for ever.
    return context.model.project(pad(error * sizes * signs, (0, space.full - len(sizes))))[0, 0]


def _shift(context: Context, flow: Flow, starts: Tensor, label: str) -> Shift:
    """Of the `flow`'s rollouts from `starts`, beside the model's usual ones.

    If they differ they go on once, as they may still be settling. They get no more time to come to
    rest, since motion that outlasts a rollout is what a user of the simulator would see.
    """
    usual, plan = context.watched, replace(context.plan, k=1)
    for _ in range(1 if at_rest(usual, context.scale).all() else 2):
        trial = roll_ensemble(flow, starts, plan, context.workers, label)
        shift = largest_shift(usual, trial, context.scale, context.duration, context.space.names)
        if shift.size <= 1 or not trial.finite.all():
            break
        starts = context.tensor(trial.last)
    return shift


def try_long_run(context: Context, results: Results) -> None:
    """Add the `stability/*` metrics. A trial has all three changes; more trials tell them apart."""
    if context.space.parameters:  # the simulator was seen at one set of their values alone
        starts = context.attractor_states(MEMBERS, second_set=True)
    else:
        seen = context.run.sampler.seen
        starts = spread_evenly(seen[len(seen) // 2 :], MEMBERS).to(context.starts)
    error = max(results.metrics[f"fresh/{key}"] for key in ("error", "seen_error"))
    flow, offset, cause = context.long_learned_flow, _offset(context, MARGIN * error), None

    def finer(x: Flow) -> Flow:  # a model of steps was fitted through its solver
        return x if context.discrete else x.refined()

    # A window or a crisis lies to one side, so both signs are tried.
    forward, back = (replace(flow, field=Disturbed(flow.field, x)) for x in (offset, -offset))
    trials = (_shift(context, x, starts, "Disturbed rollouts") for x in (finer(forward), back))
    shift = max(trials, key=lambda x: x.size)
    if shift.size > 1:
        cause = "error"
        for name, changed in (("start", flow), ("step", finer(flow))):
            if (alone := _shift(context, changed, starts, f"With another {name}")).size > 1:
                shift, cause = alone, name
                break
    results.add("stability/", shift=shift.size, finding=shift.what, cause=cause, disturbance=error)

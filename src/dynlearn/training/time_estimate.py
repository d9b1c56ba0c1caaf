"""Telling the user how long training and evaluation will take, from a few timed steps of each."""

import math
import time
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from dynlearn.calibration import budget
from dynlearn.calibration.cost_estimate import LONG_WAIT, call_seconds, span
from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation.context import WATCHED, Context
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.numerics.tangents import Orbits
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, silent, tell

TIMED_SECONDS, FEWEST_TIMED_STEPS = 2.0, 2  # of training, before its pace is trusted
TIMED_ROLLOUT_SECONDS = 0.02
# A bound allows for a busier machine, and for the diagnostics that are not timed.
MARGIN, EVALUATION_MARGIN, OTHER_SECONDS = 1.5, 3, 30


def _step_seconds(context: Context, flow: Flow, members: int, k: int) -> float:
    """What one step of so many `members` of a `flow` takes, each with k tangents."""
    orbits, steps = Orbits(flow, context.attractor_states(members), k), 1
    orbits.run(2)  # may have to compile its kernels
    while True:
        began = time.perf_counter()
        orbits.run(steps, steps + 1)
        if (seconds := time.perf_counter() - began) > TIMED_ROLLOUT_SECONDS:
            return seconds / steps
        steps *= 4


@torch.no_grad()
def evaluation_seconds(run: Run, model: Surrogate) -> float:
    """An upper bound on the time that a `run` takes to evaluate a `model`. It makes no call."""
    problem, settings, section = run.problem, run.settings, run.settings.evaluation
    if not section.diagnostics:
        return 0
    context = Context(run, model, Workers())
    plan, members, flows = context.plan, section.members, [context.learned_flow]
    most = max(section.most_members, members) if context.measured else max(WATCHED, members)
    if context.measured and problem.simulator is None:
        flows.append(context.true_flow)
    # Each diagnostic makes about two ensembles, and the verdict's may grow to `most` members.
    ensembles = 2 * len(section.diagnostics) + most / members
    # A user's network may draw random numbers, or keep statistics of what it is shown.
    training = model.training
    with torch.random.fork_rng([]), np.errstate(all="ignore"):
        model.eval()
        step = sum(_step_seconds(context, x, members, plan.k) for x in flows)
    model.train(training)
    rollouts = ensembles * step * (plan.transient + plan.steps) * len(problem.space.trial_values())
    calls = budget.evaluation_calls(problem, settings) * most / members if context.measured else 0
    calls = max(calls, budget.heldout_calls(problem, settings.system.stiff))
    waiting = call_seconds(problem, settings, min(calls, problem.calls_left))
    return OTHER_SECONDS + EVALUATION_MARGIN * rollouts + MARGIN * waiting


def _announce(training: float, evaluation: float, progress: Progress) -> None:
    parts = {"to train": training, "to evaluate": evaluation}
    plan = " and ".join(f"{span(seconds)} {use}" for use, seconds in parts.items() if seconds)
    if plan:
        advice = " trainer.max_time bounds the training." * (training > LONG_WAIT)
        if evaluation > LONG_WAIT:
            advice += " The evaluation stops once its verdict is settled, often far sooner."
        tell(progress, f"Still to come: at most {plan}.{advice}")


def announce_evaluation(run: Run, model: Surrogate, progress: Progress) -> None:
    """Tell `progress` how long a `run` may take to evaluate a `model` that needs no training."""
    if progress is not silent:
        _announce(0, evaluation_seconds(run, model), progress)


class TimeEstimate(Callback):
    """Says how long the rest of the run may take, once a few of its steps have been timed.

    Args:
        progress: Is told the estimate.
    """

    def __init__(self, progress: Progress) -> None:
        self.progress, self.due = progress, progress is not silent

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.evaluation = evaluation_seconds(module.run, module.model) if self.due else 0
        # The clock leaves out the first step, which may have to compile the kernels.
        self.first_step, self.first_seconds = module.state.step + 1, module.state.seconds

    def on_train_batch_start(self, trainer: Trainer, module: Any, *args: Any) -> None:
        state, limits = module.state, module.settings.trainer
        steps, seconds = state.step - self.first_step, state.seconds - self.first_seconds
        if self.due and steps >= FEWEST_TIMED_STEPS and seconds >= TIMED_SECONDS:
            step = MARGIN * module.optimizer.slowing * seconds / steps
            allowed = (limits.max_time or math.inf) - state.seconds + step
            self._say(min((limits.max_steps - state.step) * step, allowed))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.due and module.finished:
            self._say(0)

    def _say(self, training: float) -> None:
        self.due = False
        _announce(training, self.evaluation, self.progress)

"""Telling the user how long training and evaluation will take, from a few timed steps of each."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Callback, Trainer

from dynlearn.calibration import budget
from dynlearn.calibration.cost_estimate import (
    LONG_WAIT,
    MARGIN,
    call_seconds,
    long_run_seconds,
    span,
)
from dynlearn.calibration.path_cost import baseline_wait
from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import fields
from dynlearn.evaluation.context import Context
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.numerics.tangents import Orbits
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, silent, tell
from dynlearn.systems.observed import Observed

TIMED_SECONDS, FEWEST_TIMED_STEPS = 2.0, 2  # of training, before its pace is trusted
TIMED_ROLLOUT_SECONDS = 0.02
# A bound allows for the diagnostics that are not timed, and for the report.
EVALUATION_MARGIN, OTHER_SECONDS = 2, 20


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


class EvaluationTime(NamedTuple):
    """Upper bounds on an evaluation's time, in seconds."""

    usual: float = 0
    growth: float = 0  # further, if the verdict stays open until the ensembles are at their largest


@torch.no_grad()
def evaluation_seconds(run: Run, model: Surrogate) -> EvaluationTime:
    """How long a `run` may take to evaluate a `model`."""
    problem, settings, section = run.problem, run.settings, run.settings.evaluation
    if not section.diagnostics:
        return EvaluationTime()
    if problem.space.grid is not None:
        rollouts = fields.evaluation_seconds(run, run.whole(model))
        waiting = call_seconds(problem, settings, fields.long_run_steps(run))
        return EvaluationTime(OTHER_SECONDS + EVALUATION_MARGIN * rollouts + MARGIN * waiting)
    context = Context(run, model, Workers())
    plan, members, flows = context.plan, section.members, [context.long_learned_flow]
    # An observed system has no field of its own to time.
    if context.measured and problem.simulator is None and not problem.system.along_path:
        flows.append(context.true_flow)
    # A user's network may draw random numbers, or keep statistics of what it is shown.
    training = model.training
    with torch.random.fork_rng([]), np.errstate(all="ignore"):
        model.eval()
        step = sum(_step_seconds(context, x, members, plan.k) for x in flows)
    model.train(training)
    values = len(problem.space.trial_values())
    ensemble = EVALUATION_MARGIN * step * (plan.transient + plan.steps) * values
    # Each diagnostic makes about one, and the verdict watches further rollouts.
    usual = OTHER_SECONDS + ensemble * (len(section.diagnostics) + 1)
    if isinstance(problem.system, Observed):
        usual += MARGIN * baseline_wait(problem.system, len(run.sampler.seen))
    if not context.measured:
        calls = min(budget.heldout_calls(problem, settings.system.stiff), problem.calls_left)
        trials = 2 * ensemble  # of the disturbed model
        return EvaluationTime(usual + trials + MARGIN * call_seconds(problem, settings, calls))
    calls, more = budget.evaluation_calls(problem, settings), max(section.most_members - members, 0)
    further = min(values * context.rollout_calls(more, 1), problem.calls_left - calls)
    first, growth = (MARGIN * long_run_seconds(problem, settings, x) for x in (calls, further))
    return EvaluationTime(usual + first, growth + ensemble * more / members)


def _announce(training: float, evaluation: EvaluationTime, progress: Progress) -> None:
    parts = {"to train": training, "to evaluate": evaluation.usual}
    plan = " and ".join(f"{span(seconds)} {use}" for use, seconds in parts.items() if seconds)
    if not plan:
        return
    text = f"Still to come: at most {plan}."
    if evaluation.growth:
        text += f" If the verdict is close, further rollouts add at most {span(evaluation.growth)}."
    tell(progress, text + " trainer.max_time bounds the training." * (training > LONG_WAIT))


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
        if self.due:
            self.evaluation = evaluation_seconds(module.run, module.model)
        # The clock leaves out the first step, which may have to compile the kernels.
        self.first_step, self.first_seconds = module.state.step + 1, module.state.seconds

    def on_train_batch_start(self, trainer: Trainer, module: Any, *args: Any) -> None:
        state, limits = module.state, module.settings.trainer
        steps, seconds = state.step - self.first_step, state.seconds - self.first_seconds
        if self.due and steps >= FEWEST_TIMED_STEPS and seconds >= TIMED_SECONDS:
            step = MARGIN * module.optimizer.slowing * module.run.sampler.slowing * seconds / steps
            allowed = (limits.max_time or math.inf) - state.seconds + step
            self._say(min((limits.max_steps - state.step) * step, allowed))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.due and module.finished:
            self._say(0)

    def _say(self, training: float) -> None:
        self.due = False
        _announce(training, self.evaluation, self.progress)

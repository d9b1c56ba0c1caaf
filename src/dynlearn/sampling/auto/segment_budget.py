"""Fitting training on segments into the cap on calls."""

import math

from dynlearn.config.schema import Settings
from dynlearn.errors import UserError
from dynlearn.sampling.auto import budget
from dynlearn.sampling.auto.state import Calibration
from dynlearn.systems.problem import Problem

POOL_NUMBERS = 5e7  # that a pool may hold in memory
VALIDATION_SEGMENTS = 1024
# Training may shrink to these shares of its usual size: for the reference's long run, and at all.
SHARE_BESIDE_LONG_RUN, SMALLEST_SHARE = 0.25, 0.0005
PILOT_SHARE = 0.2  # of the cap
# States, each with a Jacobian action, that the calibration and the smallest training ask about.
FEWEST_FOR_A_FIELD, FEWEST_FOR_A_MAP = 2400, 700
SIZES = ("data.pool", "data.duration", "system.transient")


def validation_size(settings: Settings) -> int:
    """How many held-out segments training is validated on, under these `settings`."""
    pool = settings.data.pool
    return min(VALIDATION_SEGMENTS, 4 * settings.data.batch_size, pool // 16 + 1 if pool else 10**9)


def _segment_calls(problem: Problem, settings: Settings) -> float:
    """An upper estimate for training on segments."""
    s, data = settings.system, settings.data
    substeps = 1 if problem.is_map else s.substeps
    segment = budget.calls_per_segment(problem, settings, budget.whole_method(settings))
    segments = data.pool or data.batch_size * (settings.trainer.max_steps + 64)
    trajectories = 2 * data.trajectories * (1 + 3 * len(problem.space.parameters))
    steps = trajectories * (s.transient + data.duration) / (s.rollout_dt or s.dt / substeps)
    scaling = min(1024, data.trajectories * data.duration / (s.rollout_dt or s.dt) + 1)
    return (
        steps * budget.calls_per_step(problem, settings, running=True)
        + (segments + validation_size(settings)) * segment
        + 2 * scaling * budget.calls_per_sample(problem, settings, 0)
    )


def require_room(problem: Problem) -> None:
    """Refuse, before the pilot run, a cap that the `problem`'s calibration would all but spend."""
    if problem.simulator is None:
        return
    states = FEWEST_FOR_A_MAP if problem.is_map else FEWEST_FOR_A_FIELD
    fixed = states * (1 + problem.simulator.calls_per_jvp(1)) + budget.HELDOUT_CALLS
    if problem.max_calls < (needed := fixed / (1 - PILOT_SHARE)):
        raise UserError(
            budget.too_few(problem, needed)
            + ", or use recipe=precise, which learns from a few hundred calls."
        )


def within_budget(calibration: Calibration) -> Calibration:
    """Shrink the `calibration`'s automatic sizes, all by one factor, to fit `system.max_calls`.

    An evaluation is never cut short. If the reference's long run leaves too little, it is not made.
    """
    problem, settings, d = calibration.problem, calibration.settings, calibration.problem.space.dim
    if problem.simulator is None or settings.judged is not None:
        return calibration
    columns = 1 + (settings.method.directions or d)
    most = int(POOL_NUMBERS / (2 * (settings.m + 1) * d * columns))
    calibration = calibration.with_values({"data.pool": min(calibration.values["data.pool"], most)})
    if math.isinf(problem.calls_left):
        return calibration

    sizes = {key: calibration.values[key] for key in SIZES}
    evaluated = settings.evaluation.diagnostics
    long_run = budget.evaluation_calls(problem, settings) if evaluated else math.inf
    heldout = budget.heldout_calls(problem, settings.system.stiff)
    shared = budget.shared_calls(problem, settings.system.stiff) + budget.shared_pilot_calls(
        problem
    )
    plans = [(long_run, SHARE_BESIDE_LONG_RUN), (heldout + shared, SMALLEST_SHARE)]
    for kept_back, least in [*plans, (heldout, SMALLEST_SHARE)]:
        for step in range(int(math.log(least, 0.8)) + 1):
            values = {key: x * 0.8**step for key, x in sizes.items()}
            shrunk = calibration.with_values(values | {"data.pool": math.ceil(values["data.pool"])})
            needed = 1.05 * (_segment_calls(problem, shrunk.settings) + kept_back)
            if needed <= problem.calls_left:
                return shrunk
    raise UserError(
        budget.too_few(problem, needed + problem.calls_asked)
        + ", use recipe=precise, or leave data.pool and the durations at auto."
    )

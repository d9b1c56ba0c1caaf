"""As `model_cost.py`, for a model that is learned along a path which has not been followed yet."""

import math
from dataclasses import replace
from timeit import repeat

import torch

from dynlearn.calibration.from_fields import LONG_RUN, SOLVER_MOVE, planned_conv
from dynlearn.calibration.from_path import LONGEST_SEGMENT
from dynlearn.calibration.model_cost import GRADIENT_STEP, OTHER_SECONDS, ModelCost, model_cost
from dynlearn.calibration.sizes import first_estimates
from dynlearn.calibration.state import Calibration
from dynlearn.config.schema import Settings
from dynlearn.models import make_model, model_class
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem

SUBSTEPS = math.ceil(1 / SOLVER_MOVE)  # of a model whose state moves by one spread in a step
BACKWARD = 3  # the time of a gradient, in forward passes
FORECAST_STEPS = 15_000  # of all the forecasts and twins that judge a model of a grid
JUDGING_PATHS, ENSEMBLE_STEPS = 200, 400_000  # a closure's long runs and tangents; its forecasts
BASELINE_OVERHEAD = 1e-4  # seconds that a call costs beside the baseline's own


def _baseline_seconds(system: Observed) -> float:
    if system.baseline is None or system.baseline.simulator is None:
        return 0
    return (system.baseline.simulator.call_count.seconds_a_call or 0) + BASELINE_OVERHEAD


def baseline_wait(system: Observed, steps: float) -> float:
    """Seconds for any baseline of a `system` with no grid, in judging a path of so many `steps`."""
    return (JUDGING_PATHS * steps + ENSEMBLE_STEPS) * _baseline_seconds(system)


def _grid_cost(problem: Problem, settings: Settings, system: Observed, steps: float) -> ModelCost:
    """An untrained model is timed on a batch, since FFTs are no matrix products."""
    space, baseline = problem.space, _baseline_seconds(system)
    assert space.grid is not None
    walls = [f"cell:{'+' * space.grid.fields}"] * 2 * space.grid.periodic.count(False)
    values = first_estimates(problem, model_class("conv"), True) | planned_conv(space.grid, system)
    values |= {"system.substeps": SUBSTEPS, "model.walls": walls}
    planned = Calibration(problem, settings, settings.automatic).with_values(values).settings
    keys = planned.model.model_dump()
    keys |= {"dt": 1.0, "substeps": planned.system.substeps}
    learned = make_model(space, **keys, corrects=system.baseline is not None)
    batch = planned.data.batch_size
    states = torch.zeros(batch, space.dim, dtype=torch.float64)
    with torch.no_grad():
        each = min(repeat(lambda: learned(states), repeat=3, number=1)) / batch
    # Only the last of a segment's steps has a gradient, and most batches have no other.
    step = GRADIENT_STEP + batch * ((1 + BACKWARD) * each + (planned.m - 1) / 2 * (each + baseline))
    training = min(planned.trainer.max_steps * step, (planned.trainer.max_time or math.inf) + step)
    length = steps * (LONG_RUN if problem.max_calls > steps else 1)
    rolled = planned.evaluation.members * length + FORECAST_STEPS
    judging = OTHER_SECONDS + rolled * (each + 2 * baseline)
    seconds = OTHER_SECONDS + steps * baseline + training
    seconds += judging * bool(planned.evaluation.diagnostics)
    return ModelCost(sum(x.numel() for x in learned.parameters()), seconds)


def path_cost(problem: Problem, settings: Settings, steps: float) -> ModelCost | None:
    """The most that a new model should take; None if it is the user's, or is only judged.

    It holds if a step moves the state by less than its own spread.

    Args:
        problem: Whose system is `Observed`.
        settings: With their `auto` keys open.
        steps: Of the path.
    """
    system = problem.system
    assert isinstance(system, Observed)
    if model_class(settings.model.name).user_defined or settings.source or settings.judged:
        return None
    if problem.space.grid is not None:
        return _grid_cost(problem, settings, system, steps)
    longest = {"m": LONGEST_SEGMENT, "system.substeps": SUBSTEPS}
    planned = Calibration(problem, settings, settings.automatic).with_values(longest).settings
    cost = model_cost(problem, planned, steps)
    waiting = steps * _baseline_seconds(system)
    waiting += baseline_wait(system, steps) * bool(settings.evaluation.diagnostics)
    return cost and replace(cost, seconds=cost.seconds + waiting)

"""A bound on the time to train and evaluate a model, from a count of operations alone.

It is for the first announcement, when there is no sample yet on which to time a step.
"""

from dataclasses import dataclass
from timeit import repeat

import torch

from dynlearn.calibration import budget
from dynlearn.calibration.sizes import first_estimates
from dynlearn.calibration.state import Calibration
from dynlearn.config.schema import Settings
from dynlearn.models import make_model, model_class
from dynlearn.models.base import Model
from dynlearn.optimizers.least_squares import LeastSquares
from dynlearn.systems.problem import Problem

TIMED_SIZE = 256  # of the square matrices whose product shows the machine's speed
THIN = 3  # times slower than that product: a network's matrices are thin, and have tanh between
GAUSS_NEWTON_STEP, GRADIENT_STEP = 0.05, 0.01  # seconds that a step takes beside its arithmetic
SOAP_PRODUCTS = 20  # operations of a step for each weight and unit of width
ROLLOUT_VALUES = 50_000  # of the field in a rollout: 110 periods of about 100 steps of RK4
FURTHER_ROWS = 200  # states and tangents in the rollouts beside the first ensemble
OTHER_SECONDS = 20  # for the proxy's fits, or for the report


@dataclass(frozen=True)
class ModelCost:
    """What a model of so many `weights` takes, beside the simulator's calls."""

    weights: int
    seconds: float


def _operations_a_second() -> float:
    matrix = torch.ones(TIMED_SIZE, TIMED_SIZE, dtype=torch.float64)
    times = repeat(lambda: matrix @ matrix, repeat=5, number=1)
    return 2 * TIMED_SIZE**3 / min(times)


def _training_seconds(
    problem: Problem, settings: Settings, learned: Model, calls: float, value: float, rate: float
) -> float:
    """`value` is the time of the `learned` field at one state, and `rate` the machine's speed."""
    weights, automatic = sum(x.numel() for x in learned.parameters()), settings.automatic
    residuals = int(min(calls, 1.5 * budget.most_samples(problem, settings)) * problem.space.dim)
    if _may_solve(settings) and not LeastSquares.obstacle(learned, settings, residuals):
        steps = LeastSquares.default_steps(settings)
        step = GAUSS_NEWTON_STEP + (residuals + weights) * weights**2 / rate
    else:
        method, steps = budget.method_of(settings), learned.first_order_steps
        columns = (method.directions or problem.space.dim) ** method.highest_order
        solved = problem.stepping.discrete or not _may_solve(settings)
        values = 4 * settings.system.substeps * settings.m if solved else 1
        states = 2 * settings.data.batch_size * values * (1 + columns)
        # The backward pass costs twice the forward one.
        step = GRADIENT_STEP + 3 * value * states
        step += SOAP_PRODUCTS * weights * settings.model.width / rate
    steps = steps if "trainer.max_steps" in automatic else settings.trainer.max_steps
    return min(steps * step, (settings.trainer.max_time or torch.inf) + step)


def _may_solve(settings: Settings) -> bool:
    return "optimizer.name" in settings.automatic or settings.optimizer.name == "gauss_newton"


def model_cost(problem: Problem, settings: Settings, calls: float) -> ModelCost | None:
    """The most that a new model should take; None if it is the user's, whose work is unknown.

    Args:
        problem: What is learned.
        settings: With their `auto` keys open. If the model is open too, a dense network stands for
            it, since one that has structure is chosen where it is the quicker.
        calls: How many the model will learn from.
    """
    kind, space = model_class(settings.model.name), problem.space
    if kind.user_defined:
        return None
    first = first_estimates(problem, kind, _may_solve(settings))
    settings = Calibration(problem, settings, settings.automatic).with_values(first).settings
    with torch.random.fork_rng([]):
        keys = settings.model.model_dump()
        learned = make_model(space, seed=settings.seed, dt=settings.system.dt, **keys)
    weights, rate = sum(x.numel() for x in learned.parameters()), _operations_a_second()
    value = THIN * 2 * weights * (space.compared if kind.local else 1) / rate
    seconds = OTHER_SECONDS + _training_seconds(problem, settings, learned, calls, value, rate)
    if (evaluation := settings.evaluation).diagnostics:
        rows = evaluation.members * (1 + evaluation.exponents) * len(evaluation.diagnostics)
        each = (rows + FURTHER_ROWS) * ROLLOUT_VALUES * value
        seconds += OTHER_SECONDS + each * len(space.trial_values())
    return ModelCost(weights, seconds)

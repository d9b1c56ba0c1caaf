"""Fitting a run to its means: simulator calls, and memory."""

import math
from collections.abc import Collection

from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError
from dynlearn.losses import Method, Objective
from dynlearn.numerics.runge_kutta import TABLEAUS
from dynlearn.progress import Progress, tell
from dynlearn.systems.base import System

MEMORY_LIMIT = 8e9  # bytes that the derivatives of one batch may take
POOL_NUMBERS = 5e7
SMALLEST_SHARE, SHARE_BESIDE_LONG_RUN = 0.004, 0.25
VALIDATION_SEGMENTS = 1024
IMPLICIT_CALLS = 400  # in one interval of a solver that has just been started
RUNNING_IMPLICIT_CALLS = 50
FEWEST_CALLS, FRESH_CALLS = 100, 700
VERDICT_SHARE = 0.25  # of a cap, at most, is set aside for fresh answers
MOST_RESIDUALS = 14_000  # for Gauss–Newton, whose step takes time in proportion


def method_of(settings: Settings) -> Method:
    return Method(**settings.method.model_dump(exclude={"name"}))


def validation_size(settings: Settings) -> int:
    pool = settings.data.pool
    return min(VALIDATION_SEGMENTS, 4 * settings.data.batch_size, pool // 16 + 1 if pool else 10**9)


def too_few(system: System, needed: float) -> str:
    assert system.simulator is not None
    cap = system.simulator.call_count.max_calls
    return f"system.max_calls={cap} is too few: this run needs about {needed:,.0f}. Raise it"


def too_few_to_learn(system: System, calls: float) -> str:
    """`too_few`, where so many more are needed beside the verdict's share."""
    return too_few(system, (system.calls_asked + calls) / (1 - VERDICT_SHARE))


def fresh_calls(system: System, stiff: bool = False) -> float:
    """What is set aside for checking a model against fresh answers."""
    cap = system.simulator and system.simulator.call_count.max_calls
    wanted = FRESH_CALLS * (IMPLICIT_CALLS if stiff else 1) * len(system.space.trial_values())
    return min(wanted, VERDICT_SHARE * cap if cap else math.inf)


def spare_calls(system: System) -> float:
    return system.calls_left - fresh_calls(system, system.stepped and not system.is_map)


def training_calls(system: System, settings: Settings, usual: float | None = None) -> int:
    """What a survey may spend."""
    space = system.space
    if usual is None:
        usual = min(max(1000 * space.dim, 2500), 10_000) * (1 + len(space.parameters))
    wanted = usual if "data.calls" in settings.automatic else settings.data.calls or usual
    calls = min(wanted, spare_calls(system), 10**9)
    if calls < FEWEST_CALLS:
        if wanted < FEWEST_CALLS:
            raise UserError(f"data.calls={wanted}: use {FEWEST_CALLS} or more.")
        raise UserError(too_few_to_learn(system, FEWEST_CALLS + 10) + ".")
    return int(calls)


def calls_per_jvp(system: System, settings: Settings, k: int) -> float:
    """What k Jacobian actions cost, of whatever is compared: the field, or the step."""
    if system.simulator is None:
        return 0
    if system.stepped and not system.is_map:
        return settings.system.substeps * calls_per_step(system, settings, k)
    return system.simulator.calls_per_jvp(k)


def calls_per_step(system: System, settings: Settings, k: int = 0, running: bool = False) -> float:
    """What one solver step of the reference costs, with k tangents."""
    if system.simulator is None:
        return 0
    cost = system.simulator.calls_per_jvp
    if settings.system.stiff:
        states = RUNNING_IMPLICIT_CALLS if running else IMPLICIT_CALLS
        return states / settings.system.substeps + (3 * cost(system.dim) if k else 0)
    stages = 1 if system.is_map else len(TABLEAUS.get(settings.solver.name, range(14)))
    return stages * (1 + (cost(k) if k else 0))


def _derivative_calls(system: System, settings: Settings, order: int) -> float:
    d = system.space.perturbed
    k = d if order == 2 else settings.method.directions or d
    return (order > 0) * calls_per_jvp(system, settings, k) * (2 * d + 1 if order == 2 else 1)


def calls_per_answer(system: System, settings: Settings, order: int) -> float:
    """Of one state's value or step, with its derivatives up to this order."""
    solved = system.stepped and not system.is_map
    value = calls_per_step(system, settings) * settings.system.substeps if solved else 1
    return value + _derivative_calls(system, settings, order)


def most_answers(system: System, settings: Settings) -> float:
    """Beyond the pilot's. A small network gains little from more, and its steps grow slow."""
    if settings.model.name != "mlp" or system.size > 16:
        return math.inf
    method, d = method_of(settings), system.space.perturbed
    order = method.highest_order
    columns = [1, 1 + (method.directions or d), 1 + d + d * d][order]
    return (
        MOST_RESIDUALS
        * (1 + len(system.space.parameters))
        / (system.size * columns)
        * (1 if order else 0.75)
    )


def affordable_terms(
    system: System, settings: Settings, automatic: Collection[str], progress: Progress
) -> Config:
    """A call at a new perturbed state buys more than one that is spent on a difference."""
    assert system.simulator is not None
    differenced = calls_per_jvp(system, settings, 1) > 1
    if differenced and "method.alpha_mcjac" in automatic:
        tell(
            progress,
            "With no system.jac or system.tangent, calls buy most as values at perturbed states, "
            "so the mcjac term is left out (method.alpha_mcjac=0).",
        )
    return {"method.alpha_mcjac": 0 if differenced else 1}


def long_run_calls(system: System, settings: Settings, members: int, k: int) -> float:
    """Of one reference ensemble."""
    s, evaluation = settings.system, settings.evaluation
    step = s.rollout_dt or s.dt / (1 if system.is_map else s.substeps)
    steps = members * (evaluation.transient + evaluation.duration) / step
    return steps * calls_per_step(system, settings, k, running=True)


def evaluation_calls(system: System, settings: Settings) -> float:
    """An upper estimate for `evaluation=quick`, with the reference's long run."""
    evaluation, d = settings.evaluation, system.dim
    calls = long_run_calls(system, settings, evaluation.members, evaluation.exponents)
    calls += 1.35 * long_run_calls(system, settings, evaluation.members, 0)
    rollout = calls_per_step(system, settings) * settings.system.substeps * settings.m
    local = (settings.m + 3) * calls_per_jvp(system, settings, d) + 2
    local += _derivative_calls(system, settings, 2) / 4 * (d <= 16 or not system.stepped)
    calls += evaluation.heldout * (rollout + local) + fresh_calls(system, settings.system.stiff)
    return len(system.space.trial_values()) * calls


def affords_long_run(system: System, settings: Settings) -> bool:
    return not system.recorded and evaluation_calls(system, settings) <= system.calls_left


def _segment_calls(system: System, settings: Settings) -> float:
    """An upper estimate for training on segments."""
    s, data, method = settings.system, settings.data, method_of(settings)
    substeps, step = 1 if system.is_map else s.substeps, calls_per_step(system, settings)
    segment = sum(
        step * substeps * settings.m + (settings.m + 1) * _derivative_calls(system, settings, order)
        for order in (method.order("nominal"), method.order("perturbed"))
        if order >= 0
    )
    segments = data.pool or data.batch_size * (settings.trainer.max_steps + 64)
    time = (
        2
        * data.trajectories
        * (1 + 3 * len(system.space.parameters))
        * (s.transient + data.duration)
    )
    calls = (
        time * calls_per_step(system, settings, running=True) / (s.rollout_dt or s.dt / substeps)
    )
    sample = min(1024, data.trajectories * data.duration / (s.rollout_dt or s.dt) + 1)
    return (
        calls
        + (segments + validation_size(settings)) * segment
        + 2 * sample * calls_per_answer(system, settings, 0)
    )


def fit_to_budget(system: System, settings: Settings, automatic: Config) -> Config:
    """Shrink the automatic sizes of training, all by one factor, to fit `system.max_calls`.

    An evaluation is never cut short. If the reference's long run leaves too little, it is not made.
    """
    if system.simulator is None or settings.judged is not None:
        return automatic
    settings = resolved(settings, automatic)
    if "data.pool" in automatic:
        columns = 1 + (settings.method.directions or system.dim)
        most = int(POOL_NUMBERS / (2 * (settings.m + 1) * system.dim * columns))
        automatic = automatic | {"data.pool": min(automatic["data.pool"], most)}
    if math.isinf(system.calls_left):
        return automatic
    sizes: Config = {
        x: automatic[x]
        for x in ("data.pool", "data.duration", "system.transient")
        if x in automatic
    }
    long_run = evaluation_calls(system, settings) if settings.evaluation.diagnostics else math.inf
    fresh = fresh_calls(system, settings.system.stiff)
    for kept_back, least in ((long_run, SHARE_BESIDE_LONG_RUN), (fresh, SMALLEST_SHARE)):
        for step in range(int(math.log(least, 0.8)) + 1):
            shrunk = {
                key: math.ceil(x * 0.8**step) if isinstance(x, int) else x * 0.8**step
                for key, x in sizes.items()
            }
            needed = 1.05 * (_segment_calls(system, resolved(settings, shrunk)) + kept_back)
            if needed <= system.calls_left:
                return automatic | shrunk
    raise UserError(
        too_few(system, needed + system.calls_asked)
        + ", use recipe=precise, or leave data.pool and the durations at auto."
    )


def require_memory(objective: Objective, settings: Settings) -> None:
    """Refuse derivatives that would not fit, before any are formed."""
    method, size = objective.method, objective.system.size
    order = method.highest_order
    if order < 1:
        return
    inputs = objective.probe.width(size)
    columns = inputs**order if order == 2 or method.directions is None else method.directions
    numbers = 6 * size * columns + objective.model.learned.working_numbers(columns, order)
    needed = (
        numbers * settings.data.batch_size * (settings.m + 1) * int(settings.precision[-2:]) / 8
    )
    if needed > MEMORY_LIMIT:
        remedy = "method=mcjac with method.directions=1" if order == 2 else "method.directions=1"
        raise UserError(
            f"The {('Jacobians', 'Hessians')[order - 1]} of one batch, in {size} dimensions, would "
            f"take about {needed / 1e9:,.0f} GB; the limit is {MEMORY_LIMIT / 1e9:.0f}. "
            f"Use {remedy}, or lower data.batch_size."
        )

"""What each part of a run costs in simulator calls, and what the cap leaves for it."""

import math
from dataclasses import replace

from dynlearn.config.schema import Settings
from dynlearn.dynamics.integrator import Integrator
from dynlearn.errors import UserError
from dynlearn.losses import Method
from dynlearn.losses.method import Weighted
from dynlearn.losses.objective import takes_reactions
from dynlearn.losses.registry import make_term
from dynlearn.models import model_class
from dynlearn.sampling.auto.first_run import CALLS_A_STEP
from dynlearn.systems.problem import Problem
from dynlearn.systems.simulators.counted import calls_per_reaction

IMPLICIT_CALLS = 400  # in one interval of a solver that has just been started
RUNNING_IMPLICIT_CALLS = 50  # in one interval of a long run
PILOT_SHARE = 0.28  # of active learning's calls
FEWEST_CALLS = 100  # to learn from; a pilot run takes nearly as many
HELDOUT_CALLS = 700  # with which a verdict can tell errors of a percent
VERDICT_SHARE = 0.25  # of a cap, at most, is set aside for those
LEAST_FOR_VERDICT = 70  # calls, which the states that runs share may not take from it
AMPLE_SHARED_CALLS = 2000  # for those states, under a cap that learning cannot reach
SHARED_STEPS = 3000  # of their trajectory beside a long run, at most
TERMS_SHARE = 0.25  # as many calls again as the samples took buy segments for added terms
MOST_RESIDUALS = 14_000  # for Gauss–Newton, whose step takes time in proportion


def method_of(settings: Settings) -> Method:
    """The paper's weights, and the perturbations, under these `settings`."""
    return Method(**settings.method.model_dump(exclude={"name", "terms"}))


def added_terms(settings: Settings) -> dict[str, Weighted]:
    """The terms that these `settings` add, by name. None is looked up unless the run trains."""
    sections = {name: settings.method.terms[name] for name in settings.added_terms}
    return {name: Weighted(x.weight, make_term(name, x.fields)[0]) for name, x in sections.items()}


def whole_method(settings: Settings) -> Method:
    """As `method_of`, with the terms that these `settings` add."""
    return replace(method_of(settings), terms=added_terms(settings))


def too_few(problem: Problem, needed: float) -> str:
    """The start of a refusal of the `problem`'s cap, which should be `needed`."""
    cap = problem.max_calls
    return f"system.max_calls={cap} is too few: this run needs about {needed:,.0f}. Raise it"


def too_few_to_learn(problem: Problem, calls: float) -> str:
    """`too_few`, where so many more `calls` are needed beside the verdict's share."""
    return too_few(problem, (problem.calls_asked + calls) / (1 - VERDICT_SHARE))


def heldout_calls(problem: Problem, stiff: bool = False) -> float:
    """The calls that are set aside to check a model at held-out states; more if it is `stiff`."""
    wanted = HELDOUT_CALLS * (IMPLICIT_CALLS if stiff else 1) * len(problem.space.trial_values())
    return min(wanted, VERDICT_SHARE * problem.max_calls)


def spare_calls(problem: Problem) -> float:
    """The calls that the `problem`'s cap still allows, less those that the verdict needs."""
    return problem.calls_left - heldout_calls(problem, problem.solves_steps)


def usual_calls(problem: Problem) -> int:
    """What active learning spends on a `problem`, unless it is told otherwise or is in doubt."""
    space = problem.space
    return min(max(1000 * space.dim, 2500), 10_000) * (1 + len(space.parameters))


def shared_calls(problem: Problem, stiff: bool = False) -> float:
    """What the held-out states that runs share may cost. It depends on the cap, and not on the run.

    They take half of the verdict's calls, which the verdict makes up from any that learning left.
    """
    aside = heldout_calls(problem, stiff)
    unreached = problem.max_calls - aside - 2 * (1 + TERMS_SHARE) * usual_calls(problem)
    least = LEAST_FOR_VERDICT * len(problem.space.trial_values())
    half = max(min(aside / 2, aside - least), 0)
    return max(half, AMPLE_SHARED_CALLS) if unreached >= AMPLE_SHARED_CALLS else half


def shared_pilot_calls(problem: Problem) -> float:
    """The calls that active learning's pilot run has under this cap, whatever the method."""
    spare = (problem.max_calls - heldout_calls(problem)) / (1 + TERMS_SHARE)
    return 0.95 * PILOT_SHARE * min(spare, usual_calls(problem))


def training_calls(problem: Problem, settings: Settings, usual: float | None = None) -> int:
    """The calls that active learning may spend: `data.calls`, or else the `usual` number."""
    usual = usual_calls(problem) if usual is None else usual
    wanted = usual if "data.calls" in settings.automatic else settings.data.calls or usual
    spare = spare_calls(problem) / (1 + TERMS_SHARE * bool(settings.added_terms))
    calls = min(wanted, spare, 10**9)
    if wanted < FEWEST_CALLS:
        raise UserError(f"data.calls={wanted}: use {FEWEST_CALLS} or more.")
    if calls < FEWEST_CALLS:
        raise UserError(too_few_to_learn(problem, FEWEST_CALLS + 10) + ".")
    return int(calls)


def calls_for_terms(problem: Problem, settings: Settings) -> float:
    """What the true segments for `method.terms` may cost, beside a fixed set of samples."""
    most = (1 - VERDICT_SHARE) * problem.max_calls / (1 + TERMS_SHARE)
    return TERMS_SHARE * min(settings.data.calls or FEWEST_CALLS, most)


def calls_per_jvp(problem: Problem, settings: Settings, k: int) -> float:
    """What k Jacobian actions cost, of whatever is compared: the field, or the step."""
    if problem.simulator is None:
        return 0
    if problem.solves_steps:
        return settings.system.substeps * calls_per_step(problem, settings, k)
    return problem.simulator.calls_per_jvp(k)


def calls_per_step(
    problem: Problem, settings: Settings, k: int = 0, running: bool = False
) -> float:
    """What one solver step of the reference costs, with k tangents."""
    if problem.simulator is None:
        return 0
    cost = problem.simulator.calls_per_jvp
    if settings.system.stiff:
        states = RUNNING_IMPLICIT_CALLS if running else IMPLICIT_CALLS
        return states / settings.system.substeps + (3 * cost(problem.space.dim) if k else 0)
    stages = 1 if problem.is_map else Integrator(settings.solver.name, 1).stages
    return stages * (1 + (cost(k) if k else 0))


def derivative_calls(problem: Problem, settings: Settings, order: int) -> float:
    """What the derivatives at one state cost, up to this `order`."""
    d = problem.space.perturbed
    k = d if order == 2 else settings.method.directions or d
    jacobians = (0, 1, 2 * d + 1)[max(order, 0)]  # a Hessian is a central difference of them
    if order == 1 and settings.method.directions and takes_reactions(problem.reference):
        return calls_per_reaction(problem.space, k)
    return jacobians * calls_per_jvp(problem, settings, k)


def calls_per_sample(problem: Problem, settings: Settings, order: int) -> float:
    """What one state's value or step costs, with its derivatives up to this `order`."""
    value = (
        calls_per_step(problem, settings) * settings.system.substeps if problem.solves_steps else 1
    )
    return value + derivative_calls(problem, settings, order)


def calls_per_segment(problem: Problem, settings: Settings, method: Method) -> float:
    """What a segment and any perturbed copy cost, with the derivatives that a `method` needs."""
    substeps, m = 1 if problem.is_map else settings.system.substeps, settings.m
    states = calls_per_step(problem, settings) * substeps * m
    orders = [x for x in (method.order("nominal"), method.order("perturbed")) if x >= 0]
    return sum(states + (m + 1) * derivative_calls(problem, settings, order) for order in orders)


def most_samples(problem: Problem, settings: Settings) -> float:
    """The most samples beyond the pilot's. With more, a small network gains little and slows."""
    model = model_class(settings.model.name)
    if not model.dense or model.linear_in_weights or problem.space.compared > 16:
        return math.inf
    method, d = method_of(settings), problem.space.perturbed
    order = method.highest_order
    columns = [1, 1 + (method.directions or d), 1 + d + d * d][order]
    return (
        MOST_RESIDUALS
        * (1 + len(problem.space.parameters))
        / (problem.space.compared * columns)
        * (1 if order else 0.75)
    )


def long_run_calls(problem: Problem, settings: Settings, members: int, k: int) -> float:
    """What a reference ensemble of so many `members` costs, each with k tangents."""
    s, evaluation = settings.system, settings.evaluation
    step = s.rollout_dt or s.dt / (1 if problem.is_map else s.substeps)
    steps = members * (evaluation.transient + evaluation.duration) / step
    return steps * calls_per_step(problem, settings, k, running=True)


def evaluation_calls(problem: Problem, settings: Settings) -> float:
    """An upper estimate for `evaluation=quick`, with the reference's long run."""
    evaluation, d = settings.evaluation, problem.space.dim
    calls = long_run_calls(problem, settings, evaluation.members, evaluation.exponents)
    calls += 1.35 * long_run_calls(problem, settings, evaluation.members, 0)
    rollout = calls_per_step(problem, settings) * settings.system.substeps * settings.m
    local = (settings.m + 3) * calls_per_jvp(problem, settings, d) + 2
    takes_hessians = d <= 16 or not problem.stepping.discrete
    local += derivative_calls(problem, settings, 2) / 4 if takes_hessians else 0
    calls += evaluation.heldout * (rollout + local) + heldout_calls(problem, settings.system.stiff)
    calls += SHARED_STEPS * (1 if problem.is_map else CALLS_A_STEP)
    return len(problem.space.trial_values()) * calls


def affords_long_run(problem: Problem, settings: Settings) -> bool:
    """Whether the reference's own long run can be made, and the cap allows it."""
    return (
        not problem.reference.recorded and evaluation_calls(problem, settings) <= problem.calls_left
    )

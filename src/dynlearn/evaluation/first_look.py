"""A first look at short rollouts of a user's simulator, which often settles the verdict."""

import math
from dataclasses import replace

from dynlearn.calibration.budget import evaluation_calls
from dynlearn.config.checks import resolved
from dynlearn.diagnostics.failures import classify
from dynlearn.evaluation import checks, evidence, rest
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.verdict import regime

PARTS = 4  # the look takes one of so many parts of a rollout: by default 25 oscillations
WIDER = 3  # times the members, where a batch of them costs little more than one
NARROW = 16  # coordinates, up to which that holds
# The other diagnostics reuse the reference's ensembles, and need them at their whole length.
SUITED = {"rollouts", "heldout", "derivatives", "forecast"}


def _shortened(whole: Context) -> Context | None:
    problem, settings = whole.problem, whole.settings
    if problem.simulator is None or not whole.measured or set(settings.diagnostics) - SUITED:
        return None
    # A look that settles nothing must leave the calls for the whole evaluation.
    if problem.calls_left < (1 + WIDER) * evaluation_calls(problem, whole.run.settings):
        return None
    most = min(PARTS * settings.members, settings.most_members)
    wide = problem.simulator.batched and whole.space.dim <= NARROW
    members = max(min(WIDER * settings.members, most) if wide else 0, settings.members)
    values = {"duration": settings.duration / PARTS, "members": members, "most_members": most}
    changed = resolved(whole.run.settings, {f"evaluation.{k}": x for k, x in values.items()})
    return Context(replace(whole.run, settings=changed), whole.model, whole.workers, True)


def _promising(short: Context) -> bool:
    """Whether the model's own rollouts suggest that the look can tell. That costs no call."""
    learned = short.watched.of_members(short.watched.finite)
    if len(learned.finite) < 2 or rest.is_fading(learned, short.scale):
        return False
    period, leading = evidence.fastest_period(short, learned), learned.exponents[:, 0]
    allowed = max(checks.RELATIVE * abs(leading.mean()), checks.NEAR_ZERO / period)
    error = leading.std() * math.sqrt(2 / short.settings.most_members)
    return short.duration >= checks.FEWEST_OSCILLATIONS * period and checks.SURE * error < allowed


def _lasts(short: Context) -> bool:
    """Whether the model's rollouts also hold for the rest of the whole length."""
    part = short.watched
    for _ in range(PARTS - 1):
        part = short.learned_ensemble(short.tensor(part.last), 1, "Learned, further", transient=0)
        # The tangents start anew, so λ₁ is too rough here to count.
        limits = replace(short.limits, window_lambda1=-math.inf)
        if classify(part, limits).total:
            return False
    return True


def shortest_that_settles(whole: Context) -> Context:
    """Return a context with short rollouts if they settle the verdict, and else the `whole` one."""
    if (short := _shortened(whole)) is None or not _promising(short):
        return whole
    look = Results([], False)
    look.add("reference/", forced=short.space.forced, discrete=short.system.whole_times)
    while not rest.is_fading(short.all_reference, short.scale):
        evidence.weigh(short, look, short.watched, short.all_reference)
        if checks.surely_fails(look.metrics):
            return short
        if look.metrics["lyapunov/outliers"]:
            break
        if checks.surely_passes(look.metrics):
            return short if regime(look.metrics, "reference") and _lasts(short) else whole
        if not short.grow():
            break
    return whole

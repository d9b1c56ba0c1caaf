"""Telling the user how many calls a run plans, before they are spent."""

import math

from dynlearn.config.schema import Settings
from dynlearn.errors import notice
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto import budget
from dynlearn.systems.problem import Problem

SMALL_NETWORK = 50_000  # weights, which train in minutes
WEIGHTS_A_SAMPLE = 20  # a dense network with more cannot be pinned down by its samples


def _rounded(number: float) -> str:
    two_digits = float(f"{number:.2g}")
    return f"{two_digits:,.12g}"


def _announce(problem: Problem, plan: str, progress: Progress) -> None:
    """Tell `progress` a `plan`, with the measured time of one call, and the cap or its lack."""
    assert problem.simulator is not None
    seconds = problem.simulator.call_count.seconds_a_call
    pace = f" One call took {_rounded(seconds)} s." if seconds else ""
    cap = f"The whole run makes at most {problem.max_calls:,}."
    if math.isinf(problem.max_calls):
        cap = "To bound the calls, set system.max_calls."
    tell(progress, f"Planned: {plan}.{pace} {cap}")


def announce(problem: Problem, settings: Settings, training: float, progress: Progress) -> None:
    """Say what is known before the pilot run, which has yet to show how long a long run is.

    Args:
        problem: With a user's simulator.
        settings: The run's.
        training: The calls that learning is expected to take.
        progress: Is told the plan.
    """
    allowed, set_aside = min(training, budget.spare_calls(problem)), budget.heldout_calls(problem)
    set_aside += min(budget.shared_calls(problem), budget.spare_calls(problem) - allowed)
    long_run = "the simulator's own long run to judge by, which may take millions of calls"
    samples = f"{_rounded(set_aside)} calls set aside to judge by"
    plans = [
        (training, f"about {_rounded(allowed)} calls to learn from"),
        (settings.evaluation.diagnostics, long_run if math.isinf(problem.max_calls) else samples),
    ]
    if parts := [plan for made, plan in plans if made]:
        _announce(problem, ", and ".join(parts), progress)


def announce_path(problem: Problem, calls: float, progress: Progress) -> None:
    """Tell `progress` that the `problem`'s path and its judging take up to so many `calls`."""
    _announce(problem, f"up to {_rounded(calls)} calls, one after another", progress)


def announce_stiff(problem: Problem, settings: Settings, calls: float, progress: Progress) -> None:
    """Tell `progress` that a stiff field's samples will take so many more `calls`."""
    reason = "since the field is stiff and each sample is an implicit step"
    _announce(problem, f"about {_rounded(calls)} more calls to learn from, {reason}", progress)


def announce_long_run(problem: Problem, settings: Settings, progress: Progress) -> None:
    """Tell `progress` what the simulator's own long run takes, if the evaluation will make one."""
    counted = problem.simulator is not None and not problem.system.along_path
    if counted and settings.evaluation.diagnostics and budget.affords_long_run(problem, settings):
        calls = _rounded(budget.evaluation_calls(problem, settings))
        plan = f"about {calls} calls to judge by, or more for a close verdict"
        _announce(problem, plan, progress)


def warn_of_large_network(problem: Problem, settings: Settings, samples: float) -> None:
    """Give notice if so many `samples` are far too few for the dense network of the `settings`."""
    section, space, model = settings.model, problem.space, model_class(settings.model.name)
    if not model.dense or model.linear_in_weights:
        return
    weights = section.width * (space.read + space.compared + (section.depth - 1) * section.width)
    if weights > max(WEIGHTS_A_SAMPLE * samples, SMALL_NETWORK):
        notice(
            f"model={section.name} has about {_rounded(weights)} weights for {_rounded(samples)} "
            f"samples of {space.dim:,} coordinates, so it will probably train for long and still "
            "fit little else. Allow more calls, lower model.width, or use a model that shares its "
            "weights among the sites of a grid (model=stencil, model=spectral, or your own)."
        )

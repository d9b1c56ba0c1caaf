"""Telling the user what a run will cost, before the calls are spent."""

import torch

from dynlearn.calibration import budget
from dynlearn.calibration.model_cost import ModelCost, model_cost
from dynlearn.calibration.path_cost import path_cost
from dynlearn.config.schema import Settings
from dynlearn.errors import notice
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.systems.problem import Problem

USUAL_LONG_RUN = 200_000  # calls without tangents, before the system's pace is known
USUAL_PILOT = 10_000  # calls, at most
LONG_WAIT = 600  # seconds
MARGIN = 1.5  # of a bound, for a machine that gets busier
TIMED_BATCH, SLOWEST_TIMED = 32, 0.1  # states; seconds a call, beyond which timing them is a wait
OVERHEAD = 2e-5  # seconds that a call costs beside the simulator's own
BATCH_OVERHEAD = 2e-4  # the same for a batch of calls, with its share of a solver's step
PATH_OVERHEAD, COPY_SECONDS = 3e-4, 2e-7  # of a step along a path, and of each number it stores
PATH_MARGIN = 3  # a step may be dearer on the attractor than at the start, where it was timed
SMALL_NETWORK = 50_000  # weights, which train in minutes
WEIGHTS_A_SAMPLE = 20  # a dense network with more cannot be pinned down by its samples


def span(seconds: float) -> str:
    """So many `seconds`, in the unit that suits them."""
    units = (
        ("days", 86_400),
        ("hours", 3600),
        ("minutes", 60),
        ("s", 1),
        ("ms", 1e-3),
        ("µs", 1e-6),
    )
    name, size = next((x for x in units if seconds >= 2 * x[1]), units[-1])
    return f"{seconds / size:,.0f} {name}"


def _rounded(calls: float) -> str:
    return f"{float(f'{calls:.2g}'):,.0f}"


def call_seconds(problem: Problem, settings: Settings, calls: float) -> float:
    """The time that so many `calls` of the `problem`'s simulator take, one state at a time."""
    if problem.simulator is None:
        return 0
    # An implicit solver's calls wait on each other.
    workers = 1 if settings.system.stiff else settings.system.workers
    return calls * ((problem.simulator.call_count.seconds_a_call or 0) / workers + OVERHEAD)


def long_run_seconds(problem: Problem, settings: Settings, calls: float) -> float:
    """As `call_seconds`, for calls that are made a whole ensemble at a time.

    A simulator that takes batches is timed on one, which costs a few calls the first time.
    """
    box, single = problem.simulator, call_seconds(problem, settings, calls)
    if box is None or not box.batched or settings.system.stiff:
        return single
    count = box.call_count
    quick = (count.seconds_a_call or 0) < SLOWEST_TIMED
    if count.seconds_a_batch is None and quick and count.spare >= 2 * TIMED_BATCH:
        box.caller.time_batch(problem.system.initial_states(TIMED_BATCH, torch.Generator()).numpy())
    if count.seconds_a_batch is None:
        return single
    # On average, every member has at least one further state beside it, for a tangent.
    together = min(2 * settings.evaluation.members, TIMED_BATCH)
    return min(single, calls / together * (count.seconds_a_batch + BATCH_OVERHEAD))


def _remedy(settings: Settings, seconds: float) -> str:
    """What to do if the calls take these `seconds`, and that is long."""
    if seconds <= LONG_WAIT:
        return ""
    if settings.system.stiff:
        return " That is long: set a cap, as system.max_calls=200000."
    return " That is long: set a cap, as system.max_calls=2000, or add system.workers=8."


def _wait(settings: Settings, seconds: float) -> str:
    return f"They take at most {span(max(MARGIN * seconds, 2))}.{_remedy(settings, seconds)}"


def _whole_run(cost: ModelCost, waiting: float) -> str:
    whole = span(waiting + MARGIN * cost.seconds)
    return f"With a model of {_rounded(cost.weights)} weights, the whole run takes at most {whole}"


def _usual_long_run(problem: Problem, settings: Settings) -> float:
    assert problem.simulator is not None
    tangents = problem.simulator.calls_per_jvp(min(problem.space.dim, 20))
    return USUAL_LONG_RUN * (2.3 + tangents) if settings.evaluation.diagnostics else 0


def announce(problem: Problem, settings: Settings, training: float, progress: Progress) -> None:
    """Give the first estimate, when only the time of one call is known.

    Args:
        problem: With a user's simulator.
        settings: The run's.
        training: The calls that learning is expected to take.
        progress: Is told the estimate.
    """
    assert problem.simulator is not None
    training, judging = (
        min(training, budget.spare_calls(problem)),
        _usual_long_run(problem, settings),
    )
    each = problem.simulator.call_count.seconds_a_call or 0
    if judging < problem.calls_left - training:
        waiting = long_run_seconds(problem, settings, judging) if judging else 0
    else:
        judging = budget.heldout_calls(problem)
        waiting = call_seconds(problem, settings, judging)
    parts = {"to learn from": training, "to judge by": judging}
    plan = " and ".join(f"{_rounded(calls)} calls {use}" for use, calls in parts.items() if calls)
    if not plan:
        return
    in_turn = min(budget.PILOT_SHARE * training, USUAL_PILOT)  # the pilot's cannot be shared out
    waiting += call_seconds(problem, settings, training - in_turn) + in_turn * each
    text = f"Planned: about {plan}, at {span(each)} a call. {_wait(settings, waiting)}"
    if training and (cost := model_cost(problem, settings, training)):
        text += f" {_whole_run(cost, MARGIN * waiting)}."
    else:
        text += " The model's own share is timed after the pilot run."
    if judging > budget.heldout_calls(problem):
        text += " These figures assume a usual pace, and the pilot run may revise them."
    tell(progress, text)


def announce_path(
    problem: Problem, settings: Settings, steps: float, calls: float, progress: Progress
) -> None:
    """As `announce`, for a path of up to so many `steps`, and so many `calls` with the judging."""
    assert problem.simulator is not None
    each = problem.simulator.call_count.seconds_a_call or 0
    seconds = calls * (each + PATH_OVERHEAD + COPY_SECONDS * problem.simulator.space.dim)
    waiting, rest = max(PATH_MARGIN * seconds, 2), "The model's own share is timed after the path."
    if cost := path_cost(problem, settings, steps):
        rest = f"{_whole_run(cost, waiting)}, if a step moves the state by less than its spread."
    tell(
        progress,
        f"Planned: up to {_rounded(calls)} calls, one after another, at {span(each)} a call. They "
        f"take at most {span(waiting)}. {rest}",
    )


def announce_stiff(problem: Problem, settings: Settings, calls: float, progress: Progress) -> None:
    """Tell `progress` that a stiff field's samples will take so many more `calls`."""
    wait = _wait(settings, call_seconds(problem, settings, calls))
    tell(
        progress,
        "The field is stiff, so each sample is an implicit step. Revised: about "
        f"{_rounded(calls)} more calls to learn from. {wait}",
    )


def announce_long_run(problem: Problem, settings: Settings, progress: Progress) -> None:
    """Tell `progress` if, at the system's pace, the evaluation costs far more than was said."""
    if problem.simulator is None or not settings.evaluation.diagnostics:
        return
    calls = budget.evaluation_calls(problem, settings)
    if 1.5 * _usual_long_run(problem, settings) < calls and budget.affords_long_run(
        problem, settings
    ):
        tell(
            progress,
            f"Revised for this system's pace: about {_rounded(calls)} calls to judge by. "
            + _wait(settings, long_run_seconds(problem, settings, calls)),
        )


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

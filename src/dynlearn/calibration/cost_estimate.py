"""Telling the user what a run will cost, before the calls are spent."""

from dynlearn.calibration import budget
from dynlearn.config.schema import Settings
from dynlearn.errors import notice
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.systems.problem import Problem

USUAL_LONG_RUN = 200_000  # calls without tangents, before the system's pace is known
USUAL_PILOT = 10_000  # calls, at most
SHORT_WAIT, LONG_WAIT = 20, 600  # seconds
OVERHEAD = 2e-5  # seconds that a call costs beside the simulator's own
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


def _wait(
    problem: Problem, settings: Settings, calls: float, at_most: bool, in_turn: float = 0
) -> str:
    """A sentence on the time of the `calls`. Those `in_turn` cannot be shared among workers."""
    assert problem.simulator is not None
    each = problem.simulator.call_count.seconds_a_call or 0
    seconds = call_seconds(problem, settings, calls - in_turn) + in_turn * each
    if seconds < SHORT_WAIT:
        return f"At {span(each)} a call, the calls alone take under a minute."
    about = "at most" if at_most or problem.simulator.batched else "about"
    text = f"At {span(each)} a call, the calls alone take {about} {span(seconds)}."
    if problem.simulator.batched:
        return text + " Calls in batches may take far less."
    if seconds > LONG_WAIT and settings.system.stiff:
        text += " That is long: set a cap, as system.max_calls=200000."
    elif seconds > LONG_WAIT:
        text += " That is long: set a cap, as system.max_calls=2000, or add system.workers=8."
    return text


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
    training = min(training, budget.spare_calls(problem))
    judging = _usual_long_run(problem, settings)
    if judging >= problem.calls_left - training:
        judging = budget.heldout_calls(problem)
    parts = {"to learn from": training, "to judge by": judging}
    plan = " and ".join(f"{_rounded(calls)} calls {use}" for use, calls in parts.items() if calls)
    if plan:
        pilot = min(budget.PILOT_SHARE * training, USUAL_PILOT)
        wait = _wait(problem, settings, training + judging, judging > budget.HELDOUT_CALLS, pilot)
        rest = "Training and evaluation are" if training else "The evaluation is"
        tell(progress, f"Planned: about {plan}. {wait} {rest} timed once the model is known.")


def announce_stiff(problem: Problem, settings: Settings, calls: float, progress: Progress) -> None:
    """Tell `progress` that a stiff field's samples will take so many more `calls`."""
    tell(
        progress,
        "The field is stiff, so each sample is an implicit step. Revised: about "
        f"{_rounded(calls)} more calls to learn from. {_wait(problem, settings, calls, False)}",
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
            + _wait(problem, settings, 1.5 * calls, True),  # it may stop early, or have to grow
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

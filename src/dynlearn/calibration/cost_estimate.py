"""Telling the user what a run will cost, before the calls are spent."""

from dynlearn.calibration import budget
from dynlearn.config.schema import Settings
from dynlearn.progress import Progress, tell
from dynlearn.systems.problem import Problem

USUAL_LONG_RUN = 200_000  # calls without tangents, before the system's pace is known
LONG_WAIT = 600  # seconds


def _span(seconds: float) -> str:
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


def _wait(problem: Problem, settings: Settings, calls: float) -> str:
    assert problem.simulator is not None
    each = problem.simulator.call_count.seconds_a_call or 0
    # An implicit solver's calls wait on each other.
    workers = 1 if settings.system.stiff else settings.system.workers
    seconds = calls * each / workers
    text = f"or {_span(seconds)} at {_span(each)} a call."
    if problem.simulator.batched:
        text += " Calls in batches may take far less."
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
        tell(progress, f"Planned: about {plan}, {_wait(problem, settings, training + judging)}")


def announce_stiff(problem: Problem, settings: Settings, calls: float, progress: Progress) -> None:
    """Tell `progress` that a stiff field's samples will take so many more `calls`."""
    tell(
        progress,
        "The field is stiff, so each sample is an implicit step. Revised: about "
        f"{_rounded(calls)} more calls to learn from, {_wait(problem, settings, calls)}",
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
            f"Revised for this system's pace: about {_rounded(calls)} calls to judge by, "
            + _wait(problem, settings, calls),
        )

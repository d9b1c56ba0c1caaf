"""Telling the user what a run will cost, before the calls are spent."""

from dynlearn.calibration import budget
from dynlearn.config.schema import Settings
from dynlearn.progress import Progress, tell
from dynlearn.systems.base import System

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


def _wait(system: System, settings: Settings, calls: float) -> str:
    assert system.simulator is not None
    each = system.simulator.call_count.seconds_a_call or 0
    # An implicit solver's calls wait on each other.
    workers = 1 if settings.system.stiff else settings.system.workers
    seconds = calls * each / workers
    text = f"or {_span(seconds)} at {_span(each)} a call."
    if settings.system.kind == "custom" or settings.system.parameters.get("vectorized"):
        text += " Calls in batches may take far less."
    if seconds > LONG_WAIT and settings.system.stiff:
        text += " That is long: set a cap, as system.max_calls=200000."
    elif seconds > LONG_WAIT:
        text += " That is long: set a cap, as system.max_calls=2000, or add system.workers=8."
    return text


def _usual_long_run(system: System, settings: Settings) -> float:
    assert system.simulator is not None
    tangents = system.simulator.calls_per_jvp(min(system.dim, 20))
    return USUAL_LONG_RUN * (2.3 + tangents) if settings.evaluation.diagnostics else 0


def announce(system: System, settings: Settings, progress: Progress) -> None:
    """The first plan, when only the time of one call is known."""
    if system.simulator is None:
        return
    if settings.source is not None or settings.judged is not None:
        training = 0.0
    elif settings.recipe.name == "precise":
        training = budget.training_calls(system, settings)
    else:
        tangents = system.simulator.calls_per_jvp(min(system.dim, 3))
        training = 32_768 * (8 + 2 * tangents) if settings.data.pool else 1e7
    training, judging = min(training, budget.spare_calls(system)), _usual_long_run(system, settings)
    if judging >= system.calls_left - training:
        judging = budget.fresh_calls(system)
    parts = {"to learn from": training, "to judge by": judging}
    plan = " and ".join(f"{_rounded(calls)} calls {use}" for use, calls in parts.items() if calls)
    if plan:
        tell(progress, f"Planned: about {plan}, {_wait(system, settings, training + judging)}")


def announce_stiff(system: System, settings: Settings, calls: float, progress: Progress) -> None:
    """The first plan took an answer to cost one call."""
    tell(
        progress,
        "The field is stiff, so each answer is an implicit step. Revised: about "
        f"{_rounded(calls)} more calls to learn from, {_wait(system, settings, calls)}",
    )


def announce_long_run(system: System, settings: Settings, progress: Progress) -> None:
    """Once the system's pace is known, if judging will cost far more than the first plan said."""
    if system.simulator is None or not settings.evaluation.diagnostics:
        return
    calls = budget.evaluation_calls(system, settings)
    if 1.5 * _usual_long_run(system, settings) < calls and budget.affords_long_run(
        system, settings
    ):
        tell(
            progress,
            f"Revised for this system's pace: about {_rounded(calls)} calls to judge by, "
            + _wait(system, settings, calls),
        )

"""`optimized_metric`: the number that a job returns to a sweeper."""

import difflib
from typing import Any, get_args

from dynlearn.config.project import listed
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.schema import Diagnostic, Settings
from dynlearn.errors import UserError

# The first words of metrics, with the diagnostic that measures them. A plug-in may add others.
DIAGNOSTICS = {
    **{name: name for name in get_args(Diagnostic)},
    **dict.fromkeys(("lyapunov", "w1", "hessian_norm", "moments", "lobe"), "rollouts"),
    **dict.fromkeys(("field_error", "jacobian_error", "hessian_error"), "derivatives"),
}
HELDOUT = ("heldout/data", "heldout/jac", "heldout/step_error")


def _nearest(name: str, known: Any, cutoff: float) -> str:
    close = difflib.get_close_matches(name, list(known), n=1, cutoff=cutoff)
    return f"Did you mean {close[0]}?" if close else "metrics.json lists the metrics of a run."


def require_measured(settings: Settings) -> None:
    """Refuse an `optimized_metric` that this run is sure not to measure."""
    for name in listed(settings.optimized_metric):
        first = name.partition("/")[0]
        if first == "heldout" and name.replace("last_", "").removesuffix("_se") not in HELDOUT:
            raise UserError(f"optimized_metric={name} is no metric. {_nearest(name, HELDOUT, 0)}")
        if first in ("train", "val"):
            raise UserError(
                f"optimized_metric={name} is a curve of the logger. Use a key of metrics.json, "
                "such as heldout/jac."
            )
        if first not in DIAGNOSTICS and difflib.get_close_matches(first, DIAGNOSTICS, cutoff=0.85):
            raise UserError(
                f"optimized_metric={name} is no metric. {_nearest(first, DIAGNOSTICS, 0)}"
            )
        if first in DIAGNOSTICS and DIAGNOSTICS[first] not in settings.evaluation.diagnostics:
            raise UserError(
                f"optimized_metric={name} would not be measured. Add {DIAGNOSTICS[first]} to "
                "evaluation.diagnostics."
            )


def score(folder: RunFolder, wanted: str | list[str] | None) -> Any:
    """Print and return the `wanted` metric of a finished run, or a list of several.

    Returns None if one has no finite value, which a sweeper takes for a failed trial.

    Raises:
        UserError: If the run has no such metric.
    """
    if not wanted:
        return None
    from dynlearn.experiments.comparison.records import find_runs

    numbers, values = next(find_runs(folder.path)).numbers, []
    for name in listed(wanted):
        if name not in numbers:
            hint = _nearest(name, numbers, 0.6)
            raise UserError(f"optimized_metric={name} is no number that the run measured. {hint}")
        values.append(numbers[name])
        print(f"{folder.path.name}: {name} = {'no value' if values[-1] is None else values[-1]}")
    return None if None in values else values if isinstance(wanted, list) else values[0]

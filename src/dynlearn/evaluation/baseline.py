"""Whether a correction helps: its steps and its forecasts beside the plain baseline's."""

import math

import numpy as np

from dynlearn.dynamics.time_series.means import root_ratio
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.grading import Metrics
from dynlearn.evaluation.held_out_rows import HeldOutRows
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistical_checks import CLEAR


def _long_run_is_worse(metrics: Metrics) -> bool:
    if metrics["failures/total"]:
        return not metrics["baseline/failures"]
    allowed = max(
        metrics.get("baseline/spectrum") or math.inf, metrics["closure/spectrum_limit"] or 0
    )
    return (metrics["closure/spectrum"] or 0) > allowed


def beside_baseline(context: Context, results: Results) -> None:
    """Add the ratio of the two sides' errors in a step, and whether the correction helps.

    It helps if its steps are clearly closer, and neither its forecasts nor its long run are worse.
    """
    held, metrics, squares = HeldOutRows(context), results.metrics, []
    for side, dynamics in context.sides.items():
        squares.append(np.square(held.step_errors(dynamics)[0].mean(1)).sum(1))
        if f"skill/{side}_time" not in metrics:
            results.add(f"skill/{side}_", held.skill(dynamics))
    ratio, error = root_ratio(*squares)
    ours, theirs = (metrics[f"skill/{side}_time"] for side in context.sides)
    doubt = math.hypot(*(metrics[f"skill/{side}_time_se"] for side in context.sides))
    helps = ratio + CLEAR * error < 1 and ours >= theirs - doubt and not _long_run_is_worse(metrics)
    results.add("baseline/", step_ratio=ratio, step_ratio_se=error, helps=helps)

"""Says whether a correction helps: its steps and its forecasts beside the plain baseline's."""

import math

import numpy as np

from dynlearn.diagnostics.correlation import GOOD
from dynlearn.evaluation.held_out_path import HeldOutPath, stepper
from dynlearn.evaluation.results import Results
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.pipeline.run import Run

GROUPS = 8  # of successive held-out steps, whose scatter gives the standard error
CLEAR = 3  # standard errors


def _compare(run: Run, model: Dynamics, baseline: Dynamics, results: Results) -> None:
    path, dt = HeldOutPath(run), run.settings.system.dt
    squares = []
    for side, dynamics in (("learned", model), ("baseline", baseline)):
        step = stepper(dynamics, dt)
        errors = np.square(path.step_errors(step)[0]).mean(1)
        squares.append(
            np.array([x.mean() for x in np.array_split(errors, min(GROUPS, len(errors)))])
        )
        if f"skill/{side}_time" not in results.metrics:
            results.add(f"skill/{side}_", path.skill(step))
    ratio, each = math.sqrt(squares[0].sum() / squares[1].sum()), np.sqrt(squares[0] / squares[1])
    results.add("baseline/", step_ratio=ratio, step_ratio_se=each.std() / math.sqrt(len(each) - 1))


def _long_run_is_worse(metrics: dict) -> bool:
    ours, theirs = (metrics.get(f"{x}/spectrum") for x in ("closure", "baseline"))
    if metrics["failures/total"]:
        return not metrics.get("baseline/failures")
    return (
        ours is not None
        and theirs is not None
        and ours > max(theirs, metrics["closure/spectrum_limit"])
    )


def add_baseline_verdict(run: Run, model: Dynamics, results: Results) -> None:
    """If the `run` has a baseline, add to the `results` how its `model` compares with it."""
    baseline, metrics = run.problem.system.baseline, results.metrics
    if baseline is None:
        return
    if metrics["lyapunov/rollouts"] is not None:
        with np.errstate(all="ignore"):
            _compare(run, model, baseline, results)
        ratio, error = metrics["baseline/step_ratio"], metrics["baseline/step_ratio_se"]
        ours, theirs = (metrics[f"skill/{side}_time"] for side in ("learned", "baseline"))
        doubt = math.hypot(*(metrics[f"skill/{side}_time_se"] for side in ("learned", "baseline")))
        closer = None not in (ratio, error) and ratio + CLEAR * error < 1
        helps = closer and ours >= theirs - doubt and not _long_run_is_worse(metrics)
        text = f"The correction {'helps' if helps else 'does not help'}."
        if ratio is not None:
            text += f" A step misses by {ratio:.2g} of what the baseline alone does."
        least = "at least " * metrics["skill/learned_outlasted"]
        text += (
            f" Forecasts stay correlated above {GOOD} for {least}{ours:.3g}, against {theirs:.3g}."
        )
        if metrics.get("baseline/failures"):
            text += " The baseline's own long run fails."
        elif metrics.get("baseline/spectrum") is not None:
            text += f" The baseline's own spectrum is off by {metrics['baseline/spectrum']:.0%}."
        results.add("baseline/", helps=helps)
        advice = results.verdict["advice"] or ""
        found = results.verdict["text"].removesuffix(advice).rstrip()
        results.verdict["text"] = f"{found} {text} {advice}".rstrip()
    results.add("baseline/", calls=baseline.cost()["calls"])

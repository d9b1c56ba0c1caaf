"""Evaluates a model at several values of its varied parameters. The worst verdict counts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from scipy.signal import argrelmax
from torch import Tensor

from dynlearn.dynamics.flow import Flow
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.deadline import OutOfTime
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.ensemble import thinned_paths
from dynlearn.sampling.auto.budget import heldout_calls, shared_calls
from dynlearn.sampling.pipeline.run import Run

WORST_FIRST = ("lost", "differs", "unknown", "consistent", "kept")
SWEPT, PEAKS, PEAK_STEPS = 120, 60, 4000
NEIGHBOURS = 0.12  # the share of the states, nearest in the parameters, that a value starts from


def at_values(run: Run, values: Tensor) -> Run:
    """Return the `run` with validation states whose parameters are set to `values`, `[p]`."""
    space, states = run.system.space, run.validation.states
    own = slice(space.dim, space.dim + len(values))
    spreads = space.full_scale(values[:0])[: len(values)]
    distance = ((states[:, own] - values) / spreads).square().sum(1)
    count = max(int(NEIGHBOURS * len(states)), 2)
    nearest = states[distance.argsort(stable=True)[:count].sort().values]
    nearest[:, own] = values.to(nearest)
    return replace(run, validation=run.validation.of([nearest]))


def _peaks(context: Context, flow: Flow, states: np.ndarray) -> np.ndarray:
    """`[members, PEAKS]`: maxima of the last coordinate, or a map's values, padded with NaN."""
    n, steps = context.space.compared, min(context.plan.steps, PEAK_STEPS)
    with context.system.unrecorded():
        paths = thinned_paths(flow, context.tensor(states), steps, 1, n, lambda done: None)[..., -1]
    found = np.full((len(states), PEAKS), np.nan)
    for row, path in zip(found, paths, strict=True):
        peaks = path if context.system.whole_times else path[argrelmax(path)]
        peaks = peaks[-PEAKS:] if len(peaks) else path[-1:]
        row[: len(peaks)] = peaks
    return found


def _sweep(context: Context, results: Results) -> None:
    """The model's own diagram along the first parameter, which costs no call."""
    space, middle = context.space, context.space.trial_values().mean(0)
    swept = torch.linspace(*next(iter(space.parameters.values())), SWEPT, dtype=torch.float64)
    rows = []
    for i, value in enumerate(swept):
        states = at_values(context.run, torch.cat([value[None], middle[1:]])).validation.states
        rows.append(states[i * 37 % len(states)].to(context.device))
    rollouts = context.learned_ensemble(torch.stack(rows), 1, "Bifurcation diagram")
    peaks = _peaks(context, context.learned_flow, rollouts.last)
    lambda1 = rollouts.exponents[:, 0]
    results.add("vary/", swept=swept.numpy(), swept_lambda1=lambda1, swept_peaks=peaks)


def contexts_of(whole: Context) -> list[Context]:
    """Return a context for each set of values that is tried, within the `whole` range."""
    problem, stiff = whole.problem, whole.run.settings.system.stiff
    tried, wanted = whole.space.trial_values(), heldout_calls(problem, stiff)
    each = min(wanted + shared_calls(problem, stiff), problem.calls_left) / len(tried)
    shared = whole.model, whole.workers, whole.measured
    return [
        Context(at_values(whole.run, x), *shared, x, whole.deadline, reserved=later * each)
        for x, later in zip(tried, reversed(range(len(tried))), strict=True)
    ]


def judge_family(whole: Context, measure: Callable[[Context], Results]) -> Results:
    """Return `worst_of` the results that `measure` gives in the `whole` range's contexts."""
    contexts = contexts_of(whole)
    return worst_of(whole, contexts, list(map(measure, contexts)))


def _true_peaks(context: Context) -> np.ndarray:
    if not context.measured:
        return np.full(PEAKS, np.nan)
    return _peaks(context, context.true_flow, context.reference.last[:1])[0]


@torch.no_grad()
@np.errstate(all="ignore")
def worst_of(whole: Context, contexts: list[Context], found: list[Results]) -> Results:
    """Return the results at the worst of the values tried, with a summary of them all.

    Args:
        whole: The context of the whole range of the parameters.
        contexts: One for each set of values.
        found: The results and the verdict in each.
    """
    space = whole.space
    outcomes, rows = [x.verdict["outcome"] for x in found], space.trial_values().tolist()
    # Of equal outcomes, the one nearest the middle is shown.
    worst = min(range(len(found)), key=lambda i: (WORST_FIRST.index(outcomes[i]), abs(i - 2)))
    results = found[worst]
    if results.metrics["lyapunov/rollouts"] is None:
        return results

    def label(row: list[float]) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in zip(space.parameters, row, strict=True))

    keys = ("learned", "learned_se", "reference", "reference_se")
    leading = {k: [(x.metrics.get(f"lyapunov/{k}") or [None])[0] for x in found] for k in keys}
    errors = [x.metrics["jacobian_error"] for x in found]
    results.add(
        "vary/", leading, values=list(map(label, rows)), outcomes=outcomes, jacobian_error=errors
    )
    results.metrics["vary/regimes"] = [x.verdict["regime"] for x in found]
    if whole.exact:
        with suppress(OutOfTime):
            peaks = np.array(list(map(_true_peaks, contexts)))
            results.add("vary/", tried=np.array(rows), tried_peaks=peaks)
            _sweep(whole, results)
    results.verdict["forecasts"] = all(x.verdict["forecasts"] for x in found)
    others = "; ".join(f"{label(row)}: {x}" for row, x in zip(rows, outcomes, strict=True))
    text = results.verdict["text"]
    results.verdict["text"] = f"At {label(rows[worst])}: {text} Every value tried: {others}."
    return results

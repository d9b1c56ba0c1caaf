"""Held-out samples of the reference, at states along the model's own long rollouts.

Their metrics are named `fresh/*`. They are the verdict's evidence, and rank no runs: each model has
states of its own.
"""

from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.time_series.agreement import features
from dynlearn.dynamics.time_series.coverage import most_unusual, uncovered_share
from dynlearn.dynamics.time_series.means import root_ratio
from dynlearn.evaluation.context import HELDOUT, Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.shared_errors import NEARBY, at_shared_states
from dynlearn.evaluation.statistics.derivatives import squares, value_errors
from dynlearn.evaluation.statistics.ensemble import Ensemble
from dynlearn.losses import samples
from dynlearn.losses.method import draw_directions
from dynlearn.sampling.auto.budget import calls_per_jvp, calls_per_sample, heldout_calls

WHOLE_JACOBIANS_UP_TO = 8  # dimensions
SHARES = {"usual": 0.2, "unusual": 0.14, "seen": 0.08, "derivatives": 0.54}  # of the calls
CANDIDATES = 6000  # states among which the most unusual are chosen
LEAST_MULTIPLIER = 0.05  # a step that shrinks a direction more counts as shrinking it this much


def _derivatives(context: Context, states: Tensor, whole: bool) -> list[Tensor]:
    """The model's and the reference's Jacobians, or their actions, in scales."""
    probe, n = context.probe, context.space.compared
    scale = context.run.scale[:n].to(states)
    if whole:
        jacobians = (probe.derivatives(x, states, 1)[0] for x in context.compared)
        return [probe.standardise(x, scale) for x in jacobians]
    w = probe.along(draw_directions((len(states), 1, n), context.generator(HELDOUT)).to(states))
    return [probe.actions(x, states, w * scale) / scale for x in context.compared]


def _volume_error(context: Context, ours: Tensor, true: Tensor) -> float:
    """Of the mean rate at which volume shrinks, which the most negative exponent sets."""
    eigenvalues = (torch.linalg.eigvals(x.nan_to_num()) for x in (ours, true))
    rates = [context.problem.stepping.growth(x, LEAST_MULTIPLIER) for x in eigenvalues]
    first, second = (x.real.sum(1).mean() for x in rates)
    return float((first - second).abs() / second.abs().maximum(0.5 * rates[1].abs().amax(1).mean()))


def _jacobian_errors(context: Context, states: Tensor, calls: float) -> tuple[dict, float, int]:
    """The metrics, a true value's squared size `NEARBY` a fixed point, and the states used."""
    space, problem = context.space, context.problem
    whole = space.compared <= WHOLE_JACOBIANS_UP_TO and context.probe.radius is None
    cost = max(calls_per_jvp(problem, context.run.settings, space.read if whole else 1), 2)
    count = int(min(calls, context.calls_left) / cost / 1.02)
    where = spread_evenly(states.flip(0), count).to(context.device)
    ours, true = _derivatives(context, where, whole) if count else (where, where)
    valid = true.flatten(1).isfinite().all(1)
    ours, true = ours[valid], true[valid]
    error, error_se = root_ratio(squares(ours - true), squares(true))
    volume = _volume_error(context, ours, true) if whole and len(true) else np.nan
    change = problem.stepping.change_jacobians(true) if whole and len(true) else true
    least = NEARBY**2 * squares(change).mean() if len(true) else 0.0
    return {"jacobian": error, "jacobian_se": error_se, "volume": volume}, least, count


def _relative(errors: np.ndarray, sizes: np.ndarray, least: float) -> tuple[float, float]:
    """The relative RMS error and its standard error, where the reference gave a value."""
    errors, sizes = errors[np.isfinite(sizes)], sizes[np.isfinite(sizes)]
    size = np.full(len(sizes), max(sizes.mean(), least))
    return root_ratio(np.nan_to_num(errors, nan=np.inf), size)


def training_error(context: Context) -> float:
    """Return the relative RMS error at the samples that the model was fitted to, if they are a
    fixed set. Beside the held-out error, it tells too few samples from a model that cannot fit."""
    system, n = context.system, context.space.compared
    fitted = samples.split(context.run.sampler.samples or {})[0]
    fitted = {key: spread_evenly(x, CANDIDATES) for key, x in fitted.items() if "/" not in key}
    if not fitted:
        return np.nan
    states, values = torch.cat(list(fitted.values())).double().unbind(1)
    ours = context.model.rates(states.to(context.device)).cpu()
    errors = ours[:, :n] - system.stepping.rates(system, states, values)[:, :n]
    sizes = samples.rates_of(fitted, system)[1][:, :n]
    return root_ratio(*(squares(x / context.run.scale[:n]) for x in (errors, sizes)))[0]


def sample_along(context: Context, results: Results, rollouts: Ensemble) -> None:
    """Measure the model's errors against new samples of the reference.

    They are taken at ordinary states of the model's `rollouts`, at their most unusual states, and
    on the reference's own trajectory. None comes from a store, which may be another simulator's.
    """
    simulator = context.problem.simulator
    with nullcontext() if simulator is None else simulator.fresh():
        # With no calls for the `derivatives` diagnostic, a few samples stand in for it. They come
        # first, since their number may not depend on what is left.
        ranked = context.measured or at_shared_states(context, results)
        _sample_along(context, results, rollouts)
    if not ranked and "fresh/error" in (found := results.metrics):
        results.add("field_", error=found["fresh/error"], error_se=found["fresh/error_se"])
        results.add("jacobian_", error=found["fresh/jacobian"], error_se=found["fresh/jacobian_se"])
    if context.run.sampler.samples:
        results.add("fresh/", training_error=training_error(context))


def _sample_along(context: Context, results: Results, rollouts: Ensemble) -> None:
    problem, settings, space = context.problem, context.run.settings, context.space
    calls = heldout_calls(problem, settings.system.stiff) / len(space.trial_values())
    calls, each = min(calls, context.calls_left), max(calls_per_sample(problem, settings, 0), 1)
    counts = {key: int(share * calls / each) for key, share in SHARES.items()}
    along = rollouts.samples[:, rollouts.times[0] > 0, : space.read].astype(float)
    sane = (abs(along[..., : space.compared] - context.extent.mean(0)) < 1e3 * context.scale).all(2)
    if not sane.any() or min(counts.values()) < 1:
        return
    states, seen = torch.from_numpy(along[sane]), context.run.sampler.seen[:, : space.read].double()

    def placed(x: Tensor | np.ndarray) -> np.ndarray:
        return features(np.asarray(x), space, context.scale)

    pool, usual = spread_evenly(states, CANDIDATES), spread_evenly(states, counts["usual"])
    unusual = pool[most_unusual(placed(pool), placed(torch.cat([usual, seen])), counts["unusual"])]
    groups = usual, unusual, spread_evenly(seen[len(seen) // 4 :], counts["seen"])
    scale = context.run.scale[: space.compared].to(context.device, torch.float64)
    found = [value_errors(*context.compared, x.to(context.device), scale) for x in groups]
    jacobians, least, count = _jacobian_errors(context, states, SHARES["derivatives"] * calls)

    (error, error_se), _, (seen_error, _) = (_relative(a, b, least) for a, b in found)
    errors, sizes = np.concatenate(found, axis=1)
    usual_size = max(np.nanmean(found[0][1]), least)
    ratios = np.sqrt(np.nan_to_num(errors, nan=np.inf) / np.maximum(sizes, usual_size))
    results.add(
        "fresh/",
        jacobians,
        error=error,
        error_se=error_se,
        seen_error=seen_error,
        worst=min(ratios[np.isfinite(sizes)].max(initial=0), 1e30),
        states=len(sizes) + count,
        unanswered=1 - np.isfinite(sizes).mean(),
        uncovered=None,
    )
    if not context.measured:
        # The simulator was seen at one set of parameters alone.
        elsewhere = (abs(seen[0] - states[0]) > 1e-6)[space.dim : space.perturbed].any()
        runs = list(placed(along[sane.all(1)]))
        results.add("fresh/", uncovered=0 if elsewhere else uncovered_share(placed(seen), runs))

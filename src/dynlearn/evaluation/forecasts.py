"""Forecasts and power spectra of the model, beside the reference's."""

import math
from functools import partial

import numpy as np
import torch

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.time_series.means import root_ratio
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.ensemble import thinned_paths
from dynlearn.evaluation.statistics.forecast import power_spectra, valid_prediction_time
from dynlearn.sampling.trajectories import StateSet

SHORT_FORECASTS = 400


def _paths(
    context: Context, flow: Flow, starts: torch.Tensor, steps: int, stride: int, label: str
) -> np.ndarray:
    with context.workers.progress(label, steps) as tick, context.system.unrecorded():
        return thinned_paths(flow, starts, steps, stride, context.space.compared, tick)


def _observed(states: StateSet, steps: int, count: int) -> tuple[torch.Tensor, int]:
    """Up to `count` recorded stretches of `steps`, or of what the trajectories allow."""
    steps = min(steps, max(states.lengths) // 2)
    return states.segments(spread_evenly(states.segment_starts(steps), count), steps), steps


def forecast(context: Context, results: Results) -> None:
    """Measure the valid prediction time, over about 20 Lyapunov times."""
    duration, members, dt = context.duration, min(context.settings.members, 64), context.dt
    leading = results.metrics["lyapunov/reference"] or results.metrics["lyapunov/learned"] or [0]
    # An exponent this small cannot be told from zero.
    rate = leading[0] if leading[0] > 5 / duration else 0
    steps = math.ceil(max(duration / 10, min(20 / rate, duration / 3) if rate else 0) / dt)
    stride = math.ceil(steps * max(context.space.compared / 64, 1) / 2000)
    if context.system.recorded:
        segments, steps = _observed(context.run.validation, steps, members)
        starts, true = (
            segments[:, 0].to(context.device),
            segments[:, ::stride, : context.model.dim].numpy(),
        )
    else:
        starts = context.attractor_states(members)
        paths = partial(_paths, context, context.true_flow, starts, steps, stride)
        key = ["forecasts", steps, stride, starts.cpu().numpy()]
        true = context.remembered(key, lambda: {"states": paths("Reference forecasts")})["states"]
    ours = _paths(context, context.learned_flow, starts, steps, stride, "Learned forecasts")
    difference = context.space.difference
    found = valid_prediction_time(ours, true, stride * dt, context.scale, rate, difference)
    results.add("forecast/", found)


def power(context: Context, results: Results) -> None:
    """Compare the power spectra."""
    run, members = context.run, min(context.settings.members, 16)
    steps = min(context.plan.steps, 2**14, 2**23 // (members * context.space.compared))
    if not context.system.recorded:
        starts = context.attractor_states(members)
        true, again = (
            _paths(context, context.true_flow, x, steps, 1, "Reference power spectra")
            for x in (starts, context.attractor_states(members, second_set=True))
        )
    else:
        segments, steps = _observed(run.validation, steps, members)
        starts, true = segments[:, 0].to(context.device), segments[..., : context.model.dim].numpy()
        again = _observed(run.training, steps, members)[0][..., : context.model.dim].numpy()
    ours = _paths(context, context.learned_flow, starts, steps, 1, "Learned power spectra")
    results.add("power/", power_spectra(ours, true, again, context.dt, context.space.lattice))


def short_forecasts(context: Context, results: Results, period: float) -> None:
    """Forecast held-out data over a quarter `period`, and compare with predicting no change."""
    steps = max(round(period / 4 / context.dt), 1) if np.isfinite(period) else 1
    segments, steps = _observed(context.run.validation, steps, SHORT_FORECASTS)
    with torch.no_grad():
        ends = context.learned_flow.rollout(segments[:, 0].to(context.device), steps)[:, -1].cpu()
    gaps = (context.space.difference(x, segments[:, -1]) for x in (ends, segments[:, 0]))
    errors, moves = ((x[:, : context.model.dim].numpy() / context.scale) ** 2 for x in gaps)
    ratio, error = root_ratio(np.nan_to_num(errors, nan=1e30).sum(1), moves.sum(1))
    results.add("forecast/", short_error=ratio, short_error_se=error)

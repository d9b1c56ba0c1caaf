"""Forecasts and power spectra of the model, beside the reference's."""

import math

import numpy as np
import torch

from dynlearn.diagnostics.ensemble import thinned_paths
from dynlearn.diagnostics.forecast import power_spectra, valid_prediction_time
from dynlearn.diagnostics.statistics import root_ratio
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.samplers.trajectories import StateSet

SHORT_FORECASTS = 400


def _recorded(
    context: Context, flow: Flow, starts: torch.Tensor, steps: int, stride: int, label: str
) -> np.ndarray:
    with context.workers.progress(label, steps) as tick, context.system.unrecorded():
        return thinned_paths(flow, starts, steps, stride, context.system.size, tick)


def _observed(states: StateSet, steps: int, count: int) -> tuple[torch.Tensor, int]:
    """Up to `count` recorded stretches of `steps`, or of what the trajectories allow."""
    steps = min(steps, max(states.lengths) // 2)
    return states.segments(spread_evenly(states.segment_starts(steps), count), steps), steps


def forecast(context: Context, results: Results) -> None:
    duration, members = context.duration, min(context.settings.members, 64)
    leading = results.metrics["lyapunov/reference"] or results.metrics["lyapunov/learned"] or [0]
    # An exponent this small cannot be told from zero.
    rate = leading[0] if leading[0] > 5 / duration else 0
    horizon = max(duration / 10, min(20 / rate, duration / 3) if rate else 0)
    observed = context.system.recorded
    run = context.run
    flow = context.learned_flow
    steps = math.ceil(horizon / flow.dt)
    stride = math.ceil(steps * max(context.system.size / 64, 1) / 2000)
    if observed:
        segments, steps = _observed(run.validation, steps, members)
        starts, true = segments[:, 0].to(context.device), segments[:, ::stride].numpy()
    else:
        starts = context.attractor_states(members)
        true = context.remembered(
            ["forecasts", steps, stride, starts.cpu().numpy()],
            lambda: {
                "states": _recorded(
                    context, context.true_flow, starts, steps, stride, "Reference forecasts"
                )
            },
        )["states"]
    ours = _recorded(context, flow, starts, steps, stride, "Learned forecasts")
    results.add(
        "forecast/",
        valid_prediction_time(
            ours, true, stride * flow.dt, context.scale, rate, context.space.difference
        ),
    )


def power(context: Context, results: Results) -> None:
    run, members = context.run, min(context.settings.members, 16)
    steps = min(context.plan.steps, 2**14, 2**23 // (members * context.system.size))
    if not context.system.recorded:
        starts = context.attractor_states(members)
        true, again = (
            _recorded(context, context.true_flow, x, steps, 1, "Reference power spectra")
            for x in (starts, context.attractor_states(members, second_set=True))
        )
    else:
        segments, steps = _observed(run.validation, steps, members)
        starts, true = segments[:, 0].to(context.device), segments.numpy()
        again = _observed(run.training, steps, members)[0].numpy()
    flow = context.learned_flow
    ours = _recorded(context, flow, starts, steps, 1, "Learned power spectra")
    results.add("power/", power_spectra(ours, true, again, flow.dt, context.system.lattice))


def short_forecasts(context: Context, results: Results, period: float) -> None:
    """Of held-out data, over a quarter of an oscillation: their error, over that of no change."""
    steps = max(round(period / 4 / context.dt), 1) if np.isfinite(period) else 1
    segments, steps = _observed(context.run.validation, steps, SHORT_FORECASTS)
    with torch.no_grad():
        ends = context.learned_flow.rollout(segments[:, 0].to(context.device), steps)[:, -1].cpu()
    errors, moves = (
        ((x - segments[:, -1]).numpy() / context.scale) ** 2 for x in (ends, segments[:, 0])
    )
    ratio, error = root_ratio(np.nan_to_num(errors, nan=1e30).sum(1), moves.sum(1))
    results.add("forecast/", {"short_error": ratio, "short_error_se": error})

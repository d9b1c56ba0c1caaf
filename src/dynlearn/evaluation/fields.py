"""What a grid adds: the skill and the pictures of long forecasts, and λ₁ from twins."""

import math

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.time_series.climate import Gap
from dynlearn.dynamics.time_series.twins import SEPARATION, settled_rate, twin_growth
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.held_out_rows import HeldOutRows, Step, repeated, stepper
from dynlearn.evaluation.maps import add_axes
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistical_checks import TWIN_TOLERANCE
from dynlearn.evaluation.statistics.correlation import correlations

TWINS, STRETCH, FEWEST_TWIN_STEPS = 5, 5, 120
SELDOM = 4.6  # floors that a λ₁ passes once in a hundred times, if five twins have set the floor
FRAMES = 48
SHOWN_FIELDS, SHOWN_POINTS = 2, 128


def picture(grid: Grid, states: ndarray) -> ndarray:
    """`[n, dim]` states as `[n, fields, …]` with at most two axes of space, and thinned."""
    x = grid.as_fields(states)[:, :SHOWN_FIELDS]
    x = x[..., x.shape[-1] // 2] if len(grid.axes) == 3 else x
    most = SHOWN_POINTS if len(grid.axes) > 1 else 4 * SHOWN_POINTS
    strides = [1, 1, *(-(-n // most) for n in x.shape[2:])]
    return x[tuple(slice(None, None, n) for n in strides)].astype(np.float32)


def forecasts(context: Context, results: Results) -> None:
    """Add for how long each side's forecasts stay correlated, and the frames of one of them."""
    held, grid = HeldOutRows(context), context.space.grid
    assert grid is not None
    for side, dynamics in context.sides.items():
        results.add(f"skill/{side}_", held.skill(dynamics))
    places, rows = held.forecast_places, held.rows
    unrelated = rows[(places + len(rows) // 2) % len(rows)]
    results.add("skill/", floor=correlations(*map(held.anomaly, (rows[places], unrelated))).mean())
    leads = len(results.arrays["skill/learned_correlation"]) - 1
    every = max(leads // (FRAMES * (1 if len(grid.axes) > 1 else 8)), 1)
    truth = rows[places[0] : places[0] + leads + 1 : every]
    results.add(
        "fields/",
        reference_frames=picture(grid, truth),
        frame_time=every * context.dt,
        lag=context.climate.interval or context.dt,
    )
    add_axes(results, context.system.labels, len(grid.axes))
    for side, dynamics in context.sides.items():
        frames, step = [truth[:1]], stepper(context, dynamics)
        while len(frames) < len(truth):
            frames.append(repeated(step, every, frames[-1]))
        results.add("fields/", {f"{side}_frames": picture(grid, np.concatenate(frames))})


def _twin_rates(context: Context, step: Step, path: ndarray, steps: int) -> ndarray:
    """λ₁ of a few twins from along the `path`, each over so many steps."""
    count = min(TWINS, max(context.settings.members, 2))
    starts, others = np.split(path[np.linspace(0, len(path) - 1, 2 * count).astype(int)], 2)

    def advance(states: ndarray, twins: ndarray) -> tuple[ndarray, ndarray]:
        both = repeated(step, STRETCH, np.concatenate([states, twins]))
        return both[:count], both[count:]

    growth = twin_growth(advance, starts, SEPARATION * (starts - others), steps // STRETCH)
    return settled_rate(growth) / STRETCH / context.dt


def twins(context: Context, results: Results) -> None:
    """Add λ₁. The model's twins run as long as the simulator's did, so they show its floor."""
    if results.metrics.get("failures/total"):
        return
    found, path = context.run.sampler.exploration, learned_from(context).runs[0]
    true = found.samples["twin"].numpy() if found and "twin" in found.samples else np.empty(0)
    steps = max(len(true), 4 * STRETCH) if len(true) else min(FEWEST_TWIN_STEPS, len(path))
    rates = {
        side: _twin_rates(context, stepper(context, dynamics), path, steps)
        for side, dynamics in context.sides.items()
    }
    for side, x in rates.items():
        results.add("lyapunov/", {side: [x.mean()], f"{side}_se": [x.std(ddof=1) / len(x) ** 0.5]})
    if not len(true) or not np.isfinite(true).all():
        return
    ours, rate = rates["learned"], float(settled_rate(true)) / context.dt
    results.add("lyapunov/", reference=[rate], reference_se=[ours.std(ddof=1)])
    if (
        not context.system.hides
    ):  # or else the hidden scales, which part faster, are in the true one
        # A λ₁ that doubles no error within the twin's time cannot be told from zero.
        unit = max(abs(rate), 1 / (steps * context.dt))
        floor = ours.std(ddof=1) * math.sqrt(1 + 1 / len(ours)) / unit
        twin_gap = Gap(
            abs(ours.mean() - rate) / unit, floor, SELDOM * floor, true, ours, SELDOM * floor
        )
        results.add_gap("closure/lambda1", twin_gap, TWIN_TOLERANCE)

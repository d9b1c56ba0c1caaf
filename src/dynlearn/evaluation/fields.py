"""Evaluates a model of fields on a grid: its steps, its forecasts, its long run and its λ₁."""

import math
import time

import numpy as np
import torch
from numpy import ndarray

from dynlearn.diagnostics.climate import Gap
from dynlearn.diagnostics.correlation import correlations
from dynlearn.diagnostics.twins import SEPARATION, settled_rate, twin_growth
from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation.closure_verdict import closure_verdict, gap_metrics, limit_of
from dynlearn.evaluation.field_long_run import add_climate, long_run_steps, picture
from dynlearn.evaluation.held_out_path import HeldOutPath, Step, repeated, stepper
from dynlearn.evaluation.results import Results
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.pipeline.run import Run
from dynlearn.systems.observed import Observed

TWINS, STRETCH, FEWEST_TWIN_STEPS = 5, 5, 120
SELDOM = 4.6  # floors that a λ₁ passes once in a hundred times, if five twins have set the floor
FRAMES = 48


def _add_steps(run: Run, path: HeldOutPath, step: Step, results: Results) -> None:
    system, grid = run.problem.system, run.system.space.grid
    assert isinstance(system, Observed) and grid is not None
    errors, changes = (np.square(grid.as_fields(x)) for x in path.step_errors(step))
    inside = tuple(slice(None) if wraps else slice(1, -1) for wraps in grid.periodic)
    beside_a_wall = np.ones(grid.points, bool)
    beside_a_wall[inside] = False
    share = math.sqrt(errors.sum() / changes.sum())
    results.add("closure/", step_error=share, determined=not system.hides)
    if beside_a_wall.any():  # where a wall holds the value, it has no motion of its own
        motion = max(changes[..., beside_a_wall].mean(), changes.mean())
        results.add("closure/", wall_error=math.sqrt(errors[..., beside_a_wall].mean() / motion))
    if not system.hides:
        results.add("closure/", step_error_limit=limit_of("step_error", 0, 0))


def _add_forecasts(path: HeldOutPath, sides: dict[str, Step], results: Results) -> None:
    grid, dt = path.run.system.space.grid, path.run.settings.system.dt
    assert grid is not None
    for side, step in sides.items():
        results.add(f"skill/{side}_", path.skill(step))
    rows, states = path.forecast_rows, path.states
    unrelated = states[(rows + len(states) // 2) % len(states)]
    results.add("skill/", floor=correlations(*map(path.anomaly, (states[rows], unrelated))).mean())
    leads = len(results.arrays["skill/learned_correlation"]) - 1
    every = max(leads // (FRAMES * (1 if len(grid.axes) > 1 else 8)), 1)
    truth = states[rows[0] : rows[0] + leads + 1 : every]
    results.add("fields/", reference_frames=picture(grid, truth), frame_time=every * dt)
    for side, step in sides.items():
        frames = [truth[:1]]
        while len(frames) < len(truth):
            frames.append(repeated(step, every, frames[-1]))
        results.add("fields/", {f"{side}_frames": picture(grid, np.concatenate(frames))})


def _twin_rates(step: Step, path: HeldOutPath, steps: int) -> ndarray:
    """λ₁ of a few twins, each over so many steps."""
    count = min(TWINS, max(path.run.settings.evaluation.members, 2))
    rows = np.linspace(0, len(path.states) - 1, 2 * count).astype(int)
    starts, others = np.split(path.states[rows], 2)

    def advance(states: ndarray, twins: ndarray) -> tuple[ndarray, ndarray]:
        both = repeated(step, STRETCH, np.concatenate([states, twins]))
        return both[:count], both[count:]

    growth = twin_growth(advance, starts, SEPARATION * (starts - others), steps // STRETCH)
    return settled_rate(growth) / STRETCH / path.run.settings.system.dt


def _add_exponents(run: Run, path: HeldOutPath, sides: dict[str, Step], results: Results) -> None:
    """The model's twins run as long as the simulator's one did, so their scatter is its floor."""
    system, found = run.problem.system, run.sampler.exploration
    assert isinstance(system, Observed) and found is not None
    true = found.samples["twin"].numpy() if "twin" in found.samples else np.empty(0)
    steps = max(len(true), 4 * STRETCH) if len(true) else min(FEWEST_TWIN_STEPS, len(path.states))
    for side, step in sides.items():
        rates = _twin_rates(step, path, steps)
        scatter = float(rates.std(ddof=1))
        results.add(
            "lyapunov/", {side: [rates.mean()], f"{side}_se": [scatter / len(rates) ** 0.5]}
        )
        if side != "learned" or not len(true) or not np.isfinite(true).all():
            continue
        rate = float(settled_rate(true)) / run.settings.system.dt
        results.add("lyapunov/", reference=[rate], reference_se=[scatter])
        if not system.hides:  # or else the hidden scales, which part faster, are in the simulator's
            # A λ₁ that doubles no error within the twin's time cannot be told from zero.
            unit = max(abs(rate), 1 / (steps * run.settings.system.dt))
            floor = scatter * math.sqrt(1 + 1 / len(rates)) / unit
            value = abs(rates.mean() - rate) / unit
            results.add(
                "closure/", gap_metrics("lambda1", Gap(value, floor, SELDOM * floor, true, rates))
            )


def sides_of(run: Run, model: Dynamics) -> dict[str, Step]:
    """The step of the `model`, and of any baseline, as they are taken in long runs."""
    dt, baseline = run.settings.system.dt, run.problem.system.baseline
    # Single precision is twice as quick, and will do unless the fields' means dwarf their spreads.
    offset = float((run.training.states[-1].abs() / run.scale).max())
    quick = offset < 100 and not run.settings.judged and baseline is None
    sides = {"learned": stepper(model, dt, torch.float32 if quick else torch.float64)}
    return sides | ({} if baseline is None else {"baseline": stepper(baseline, dt)})


def evaluation_seconds(run: Run, model: Dynamics) -> float:
    """About how long the rollouts of `evaluate_fields` take, from a few timed steps."""
    path, members = HeldOutPath(run), run.settings.evaluation.members
    length = long_run_steps(run) or len(path.states)
    steps = members * length + (len(path.forecast_rows) + 2 * TWINS + 1) * path.leads
    sides, states = list(sides_of(run, model).values()), path.states[:members]
    for step in sides:  # the first may have tables to make
        step(states)
    began = time.perf_counter()
    for step in sides:
        step(states)
    return steps * (time.perf_counter() - began) / len(states)


def evaluate_fields(run: Run, model: Dynamics, workers: Workers) -> Results:
    """Judge a `model` of the `run`'s fields. The first of the `workers`' ranks does it."""
    grid, path, progress = run.system.space.grid, HeldOutPath(run), workers.progress
    assert grid is not None
    results, sides = Results(grid.names, False), sides_of(run, model)
    results.add("noise/", kind="none")
    if workers.rank == 0 and "rollouts" in run.settings.evaluation.diagnostics:
        with np.errstate(all="ignore"):
            add_climate(run, path, sides, results, progress)
            with progress("Steps, forecasts and λ₁", 3) as tick:
                _add_steps(run, path, stepper(model, run.settings.system.dt), results)
                tick(1)
                _add_forecasts(path, sides, results)
                tick(1)
                if not results.metrics["failures/total"]:
                    _add_exponents(run, path, sides, results)
                tick(1)
    results.verdict = closure_verdict(results.metrics, run.settings)
    results.add("simulator/", run.system.cost())
    return results

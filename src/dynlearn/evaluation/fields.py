"""Evaluates a model of fields on a grid: its steps, its forecasts, its long run and its λ₁."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import torch
from numpy import ndarray

from dynlearn.diagnostics.climate import Gap
from dynlearn.diagnostics.correlation import correlations
from dynlearn.diagnostics.field_climate import BLOCKS, Block, FieldClimate
from dynlearn.diagnostics.twins import SEPARATION, settled_rate, twin_growth
from dynlearn.diagnostics.workers import Workers
from dynlearn.errors import BudgetSpent, notice
from dynlearn.evaluation.closure_verdict import TOLERANCES, closure_verdict, limit_of
from dynlearn.evaluation.held_out_path import HeldOutPath, Step, stepper
from dynlearn.evaluation.results import Results
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.grid import Grid
from dynlearn.pipeline.reference import read_reference
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, Tick, tell
from dynlearn.runs.arrays import Rows
from dynlearn.systems.observed import Observed

MOST_REGIONS = 5  # that count as further evidence, since slow changes are felt everywhere at once
TWINS, STRETCH, FEWEST_TWIN_STEPS = 5, 5, 120
SELDOM = 4.6  # floors that a λ₁ passes once in a hundred times, if five twins have set the floor
FRAMES, SHOWN_FIELDS, SHOWN_POINTS = 48, 2, 128


@dataclass(frozen=True)
class Truth:
    """The simulator's `states`, `[time, dim]`, that a model's long run is compared with."""

    states: ndarray
    measured: bool  # it is a long run, and not the path that was learned from
    every: int | None = 1  # steps from one state to the next; None if that is not known


def _truth(run: Run, path: HeldOutPath, progress: Progress) -> Truth:
    system, settings, found = run.problem.system, run.settings, run.sampler.exploration
    assert isinstance(system, Observed) and found is not None
    if settings.system.reference is not None:
        states, every = read_reference(settings.system, system, path.states)
        return Truth(states, True, every)
    steps, rows = long_run_steps(run), Rows()
    if not steps:
        return Truth(path.states, False)
    if system.simulator is not None:
        tell(progress, f"The simulator's long run takes {steps:,} steps.")
    with (
        suppress(BudgetSpent),
        system.unrecorded(),
        progress("The simulator's long run", steps) as tick,
    ):
        for hidden in islice(system.paths(found.states[-1:].numpy()), steps):
            if not np.isfinite(hidden).all():
                notice(f"The simulator failed in its long run.{system.last_error()}")
                break
            rows.append(system.observed(hidden))
            tick(1)
    return Truth(rows.array(), True) if len(rows) == steps else Truth(path.states, False)


def long_run_steps(run: Run) -> int:
    """How many steps the simulator's long run takes in this `run`; 0 if it makes none."""
    settings, found = run.settings, run.sampler.exploration
    assert found is not None
    steps = max(round(settings.evaluation.duration / settings.system.dt), 4 * BLOCKS)
    calls = steps * (1 if run.problem.system.full.is_map else found.calls / len(found.seen))  # type: ignore[union-attr]
    return steps * (calls <= run.problem.calls_left and settings.system.reference is None)


def _long_runs(
    step: Step, starts: ndarray, climate: FieldClimate, tick: Tick
) -> tuple[list[list[Block]], ndarray]:
    """The blocks of the rollouts that did not fail, and a last state: of a failed one, if any."""
    runs: dict[int, list[Block]] = {i: [] for i in range(len(starts))}
    states, shown = starts, None
    for _ in climate.blocks:
        block = np.empty((len(states), climate.length, starts.shape[1]), step(states[:1]).dtype)
        for i in range(climate.length):
            block[:, i] = states = step(states)
            tick(1)
        kept = np.array([climate.holds(x) for x in block])
        for member, x, held in zip(list(runs), block, kept, strict=True):
            if held:
                runs[member].append(climate.of_block(x))
            else:
                shown = x[-1] if shown is None else shown
                del runs[member]
        if not len(states := states[kept]):
            break
    return list(runs.values()), states[0] if shown is None else shown


def _add_gap(results: Results, name: str, found: Gap) -> None:
    values = {"": found.value, "_floor": found.floor, "_chance": found.chance}
    if name in TOLERANCES:
        values["_limit"] = limit_of(name, found.floor, found.chance)
    results.add(f"closure/{name}", values)


def _picture(grid: Grid, states: ndarray) -> ndarray:
    """`[n, dim]` states as `[n, fields, …]` with at most two axes of space, and thinned."""
    x = grid.as_fields(states)[:, :SHOWN_FIELDS]
    x = x[..., x.shape[-1] // 2] if len(grid.axes) == 3 else x
    most = SHOWN_POINTS if len(grid.axes) > 1 else 4 * SHOWN_POINTS
    strides = [1, 1, *(-(-n // most) for n in x.shape[2:])]
    return x[tuple(slice(None, None, n) for n in strides)].astype(np.float32)


def _add_climate(
    run: Run, path: HeldOutPath, sides: dict[str, Step], results: Results, progress: Progress
) -> None:
    truth, grid = _truth(run, path, progress), run.system.space.grid
    assert grid is not None
    climate, members = FieldClimate(grid, truth.states), run.settings.evaluation.members
    regions = min(max(climate.regions, 1), MOST_REGIONS)
    results.add("reference/", measured=truth.measured, discrete=run.system.whole_times)
    results.add("closure/", correlation_times=regions * len(truth.states) / climate.memory)
    lag = run.settings.system.dt * (truth.every or 1)
    results.add("fields/", edges=climate.edges, compared=climate.compared, lag=lag)
    results.add("fields/reference_", last=_picture(grid, truth.states[-1:])[0])
    # They start when the reference does, so that a slow drift of both is no difference.
    starts = truth.states[np.linspace(0, len(truth.states) // 8, members).astype(int)]
    for side, step in sides.items():
        label = f"The {'model' if side == 'learned' else side}'s long runs"
        with progress(label, len(climate.blocks) * climate.length) as tick:
            runs, last = _long_runs(
                partial(_repeated, step, truth.every or 1), starts, climate, tick
            )
        lost = members - len(runs)
        results.add(f"fields/{side}_", last=_picture(grid, last[None])[0])
        if side == "learned":
            results.add("lyapunov/", rollouts=members, outliers=lost)
            results.add("failures/", total=lost)
        else:
            results.add("baseline/", failures=lost)
        for name, found in (climate.compare(runs) if runs else {}).items():
            if name == "autocorrelation" and truth.every is None:
                continue
            results.add(
                "fields/", {f"reference_{name}": found.reference, f"{side}_{name}": found.learned}
            )
            if side == "learned":
                _add_gap(results, name, found)
            else:
                results.add("baseline/", {name: found.value})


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
    results.add("fields/", reference_frames=_picture(grid, truth), frame_time=every * dt)
    for side, step in sides.items():
        frames = [truth[:1]]
        while len(frames) < len(truth):
            frames.append(_repeated(step, every, frames[-1]))
        results.add("fields/", {f"{side}_frames": _picture(grid, np.concatenate(frames))})


def _repeated(step: Step, count: int, states: ndarray) -> ndarray:
    for _ in range(count):
        states = step(states)
    return states


def _twin_rates(step: Step, path: HeldOutPath, steps: int) -> ndarray:
    """λ₁ of a few twins, each over so many steps."""
    count = min(TWINS, max(path.run.settings.evaluation.members, 2))
    rows = np.linspace(0, len(path.states) - 1, 2 * count).astype(int)
    starts, others = np.split(path.states[rows], 2)

    def advance(states: ndarray, twins: ndarray) -> tuple[ndarray, ndarray]:
        both = _repeated(step, STRETCH, np.concatenate([states, twins]))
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
            _add_gap(results, "lambda1", Gap(value, floor, SELDOM * floor, true, rates))


def sides_of(run: Run, model: Dynamics) -> dict[str, Step]:
    """The step of the `model`, and of any baseline, as they are taken in long runs."""
    dt, baseline, grid = run.settings.system.dt, run.problem.system.baseline, run.system.space.grid
    assert grid is not None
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
            _add_climate(run, path, sides, results, progress)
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

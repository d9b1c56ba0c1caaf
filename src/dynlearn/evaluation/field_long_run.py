"""The long run of a model of fields, and of any baseline, beside the simulator's."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from numpy import ndarray

from dynlearn.diagnostics.field_climate import BLOCKS, Block, FieldClimate
from dynlearn.errors import BudgetSpent, notice
from dynlearn.evaluation.closure_verdict import gap_metrics
from dynlearn.evaluation.held_out_path import HeldOutPath, Step, repeated
from dynlearn.evaluation.results import Results
from dynlearn.numerics.grid import Grid
from dynlearn.pipeline.reference import read_reference
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, Tick, tell
from dynlearn.runs.arrays import Rows
from dynlearn.systems.observed import Observed

MOST_REGIONS = 5  # that count as further evidence, since slow changes are felt everywhere at once
SHOWN_FIELDS, SHOWN_POINTS = 2, 128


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
    system, settings, found = run.problem.system, run.settings, run.sampler.exploration
    assert isinstance(system, Observed) and found is not None
    steps = max(round(settings.evaluation.duration / settings.system.dt), 4 * BLOCKS)
    calls = steps * (1 if system.full.is_map else found.calls / len(found.seen))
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


def picture(grid: Grid, states: ndarray) -> ndarray:
    """`[n, dim]` states as `[n, fields, …]` with at most two axes of space, and thinned."""
    x = grid.as_fields(states)[:, :SHOWN_FIELDS]
    x = x[..., x.shape[-1] // 2] if len(grid.axes) == 3 else x
    most = SHOWN_POINTS if len(grid.axes) > 1 else 4 * SHOWN_POINTS
    strides = [1, 1, *(-(-n // most) for n in x.shape[2:])]
    return x[tuple(slice(None, None, n) for n in strides)].astype(np.float32)


def add_climate(
    run: Run, path: HeldOutPath, sides: dict[str, Step], results: Results, progress: Progress
) -> None:
    """Roll out each of the `sides` of a `run`, and add how it compares to the `results`."""
    truth, grid = _truth(run, path, progress), run.system.space.grid
    assert grid is not None
    climate, members = FieldClimate(grid, truth.states), run.settings.evaluation.members
    regions = min(max(climate.regions, 1), MOST_REGIONS)
    results.add("reference/", measured=truth.measured, discrete=run.system.whole_times)
    results.add("closure/", correlation_times=regions * len(truth.states) / climate.memory)
    lag = run.settings.system.dt * (truth.every or 1)
    results.add("fields/", edges=climate.edges, compared=climate.compared, lag=lag)
    results.add("fields/reference_", last=picture(grid, truth.states[-1:])[0])
    # They start when the reference does, so that a slow drift of both is no difference.
    starts = truth.states[np.linspace(0, len(truth.states) // 8, members).astype(int)]
    for side, step in sides.items():
        label = f"The {'model' if side == 'learned' else side}'s long runs"
        with progress(label, len(climate.blocks) * climate.length) as tick:
            runs, last = _long_runs(
                partial(repeated, step, truth.every or 1), starts, climate, tick
            )
        lost = members - len(runs)
        results.add(f"fields/{side}_", last=picture(grid, last[None])[0])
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
                results.add("closure/", gap_metrics(name, found))
            else:
                results.add("baseline/", {name: found.value})

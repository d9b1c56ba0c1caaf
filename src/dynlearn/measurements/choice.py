"""Choosing the state, the kind of model and its size from the data."""

import math
from dataclasses import replace
from numbers import Integral

import numpy as np

from dynlearn.errors import UserError, notice
from dynlearn.measurements.long_run import AGREES, long_run_mismatch, memory_of
from dynlearn.measurements.misfit import Misfit
from dynlearn.measurements.noise import estimate_noise
from dynlearn.measurements.paths import follow
from dynlearn.measurements.plan import FitPlan, Trial
from dynlearn.measurements.series import Pieces, as_arrays, some_runs, spread_of
from dynlearn.measurements.shooting import FIRST_DAMPING, LEAST_NOISE
from dynlearn.measurements.windows import Windows
from dynlearn.numerics.given import positive_number
from dynlearn.progress import Progress, silent

DELAYS = (1, 2, 3, 4, 6, 8, 12, 16)
MOST_COLUMNS, MOST_INPUTS = 12, 128  # a step's cost goes with the square of the weights
FEWEST_STEPS = 100  # usable rows; fewer cannot be split into blocks to fit and to test
FEW_STEPS, FEW_MEMORIES = 1000, 100  # a shorter series may not have covered its attractor
# Limits on the root mean square change from row to row, in spreads:
SOLVER_STEP = 0.25  # one step of RK4 can follow this much
MAYBE_MAP = 0.5  # beyond it the rows need not lie on a smooth curve, so a map is tried too
COARSE = 1.0  # beyond it successive rows are only weakly correlated
TRIAL_ROWS, TRIAL_STEPS, FORECASTS = 4000, 30, 2000  # the size of a quick fit, and of its test
# More delays always average more noise away, but shooting does that with fewer spurious directions.
NEARLY_AS_GOOD, NEGLIGIBLE_ERROR = 1.3, 0.003
BLOCKS = 10  # into which the rows of a quick fit are cut


def plan_fit(
    pieces: Pieces, dt: float, delays: int | str | None = "auto", progress: Progress = silent
) -> FitPlan:
    """Choose what to fit, by quick fits where there is a choice. Doubts are raised as notices.

    Args:
        pieces: The data, each `[rows, columns]`.
        dt: The time between rows.
        delays: Rows in a state. None takes each row as a whole state. "auto" does so for several
            columns, and chooses a number for one. "choose" chooses a number for any.
        progress: Shows the quick fits.

    Raises:
        UserError: For a bad argument, or data that are too few or have too many columns.
    """
    arrays, spread = as_arrays(pieces), spread_of(pieces)
    dt = positive_number("dt", dt)
    counts = _delays_to_try(arrays, delays)
    changes = np.concatenate([np.diff(x, axis=0) for x in arrays]) / spread
    noise = estimate_noise(arrays) / spread
    change = math.sqrt(max(np.square(changes).mean() - 2 * np.square(noise).mean(), 0))
    width = min(max(12, 3 * len(spread)), 24)
    as_map = FitPlan(dt, None, True, 1, width, depth=2, input_scale=2.0, max_steps=100)
    if counts:
        candidates = [replace(as_map, delays=count) for count in counts]
    else:
        substeps = max(math.ceil(change / SOLVER_STEP), 1)
        field = replace(as_map, is_map=False, substeps=substeps, input_scale=4.0, max_steps=80)
        candidates = [field, as_map] if change > MAYBE_MAP else [field]
    plan = _best(candidates, arrays, progress) if len(candidates) > 1 else candidates[0]
    if plan.delays:
        # A delay map bends more than the field behind it, most of all at rare events.
        plan = replace(plan, width=max(width, 16), max_steps=140)
    _warn(plan, arrays, change)
    return plan


def _steps(pieces: list[np.ndarray], delays: int) -> int:
    return sum(max(len(x) - delays, 0) for x in pieces)


def _delays_to_try(pieces: list[np.ndarray], delays: int | str | None) -> list[int]:
    columns = pieces[0].shape[1]
    if columns > MOST_COLUMNS:
        raise UserError(
            f"The data have {columns} columns, and their true states can be fitted for "
            f"{MOST_COLUMNS} at most. Choose some with system.columns, or use method=naive."
        )
    most = MOST_INPUTS // columns
    if delays is None or (delays == "auto" and columns > 1):
        counts = []
    elif delays in ("auto", "choose"):
        needed = max(FEWEST_STEPS, _steps(pieces, 1) // 2)
        counts = [n for n in DELAYS if n == 1 or (n <= most and _steps(pieces, n) >= needed)]
    elif isinstance(delays, Integral) and not isinstance(delays, bool) and 0 < int(delays) <= most:
        counts = [int(delays)]
    else:
        raise UserError(f"system.delays={delays!r}: use a whole number from 1 to {most}, or auto.")
    least = min(counts, default=1)
    if (steps := _steps(pieces, least)) < FEWEST_STEPS:
        raise UserError(
            f"Only {steps} rows of the data follow {least} or more unbroken ones. Give at least "
            f"{FEWEST_STEPS}, and better thousands."
        )
    return counts


def _split(pieces: list[np.ndarray], lead: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Blocks from all over the data to fit, and every fourth to test."""
    size = min(_steps(pieces, lead), TRIAL_ROWS) // BLOCKS
    windows = Windows.cut(pieces, lead, size)
    blocks = [rows[real] for rows, real in zip(windows.rows, windows.real, strict=True)]
    fitted = [x for i, x in enumerate(blocks) if i % 4 != 3]
    stride = max(round(_steps(fitted, lead) / TRIAL_ROWS), 1)
    return fitted[::stride], blocks[3::4][:: max(stride // 2, 1)]


def _try(plan: FitPlan, pieces: list[np.ndarray], lead: int) -> Trial:
    """Fit single steps. All candidates predict the same rows: those that follow `lead` others."""
    (fitted, heldout), own, spread = _split(pieces, lead), plan.delays or 1, spread_of(pieces)
    windows = Windows.cut([x[lead - own :] for x in fitted], own, 1)
    misfit = Misfit(plan.new_flow(pieces), windows, spread, free=False)
    paths, damping = misfit.paths(windows.starts_in(windows.series)), FIRST_DAMPING
    for _ in range(TRIAL_STEPS):
        misfit = replace(misfit, noise=misfit.noise_left(paths).clip(LEAST_NOISE * spread))
        paths, damping = misfit.descend(paths, damping)
    horizon = min(math.ceil(memory_of(pieces) / 2), math.ceil((max(map(len, heldout)) - lead) / 2))
    runs = some_runs(heldout, lead + horizon, FORECASTS)[:, lead - own :]
    forecasts = follow(misfit.flow, runs[:, :own].reshape(len(runs), -1), horizon, len(spread))
    error = math.sqrt(np.square((forecasts - runs)[:, own:] / spread).mean())
    return Trial(plan.delays, plan.is_map, error, long_run_mismatch(misfit.flow, pieces))


def _best(candidates: list[FitPlan], pieces: list[np.ndarray], progress: Progress) -> FitPlan:
    lead, trials = candidates[-1].delays or 1, []
    with progress("Choosing the model", len(candidates)) as tick:
        for candidate in candidates:
            trials.append(_try(candidate, pieces, lead))
            tick(1)
            if trials[-1].error < NEGLIGIBLE_ERROR and trials[-1].mismatch < AGREES:
                break
        tick(len(candidates) - len(trials))
    return replace(candidates[_choose(trials)], trials=tuple(trials))


def _choose(trials: list[Trial]) -> int:
    """The simplest candidate with nearly the least error, preferring a long run like the data."""
    errors = np.hypot([x.error for x in trials], NEGLIGIBLE_ERROR)
    errors[np.isnan(errors)] = np.inf
    eligible = np.array([x.mismatch < AGREES for x in trials]) & (errors < 2 * errors.min())
    if eligible.any():
        errors[~eligible] = np.inf
    return int(np.flatnonzero(errors <= NEARLY_AS_GOOD * errors.min())[0])


def _warn(plan: FitPlan, pieces: list[np.ndarray], change: float) -> None:
    steps, memory = _steps(pieces, plan.delays or 1), memory_of(pieces)
    if change > COARSE:
        notice(
            f"Successive rows differ by {change:.2g} spreads. That is fine for a map. For a "
            "continuous signal it is too coarse, and the exponents are unreliable: sample more "
            "densely if you can."
        )
    if steps < (wanted := max(FEW_STEPS, FEW_MEMORIES * memory)):
        notice(
            f"The series is short: {steps} usable rows, correlated over {memory}. It may not show "
            f"the whole attractor. Give {wanted} or more if you can."
        )
    if plan.delays and plan.trials and memory > 2 * DELAYS[-1]:
        notice(
            f"The series changes little in {plan.delays} rows, so those may not fix its state. "
            f"Average each {math.ceil(memory / 10)} rows into one, or raise system.delays."
        )
    if plan.delays is None and pieces[0].shape[1] == 1 and not plan.is_map:
        notice("A flow in one dimension cannot oscillate. Use system.delays=auto.")

"""Choosing the state, the kind of model and its size from the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from dynlearn.dynamics.given import positive_number
from dynlearn.errors import UserError, notice
from dynlearn.optimizers.shooting.long_run import AGREES, memory_of
from dynlearn.optimizers.shooting.noise import estimate_noise
from dynlearn.optimizers.shooting.plan import FitPlan
from dynlearn.optimizers.shooting.series import Pieces, as_arrays, some_runs, spread_of, unwound
from dynlearn.optimizers.shooting.skill import NEGLIGIBLE, USEFUL
from dynlearn.optimizers.shooting.trials import TRIAL_ROWS, Contest, usable_steps
from dynlearn.progress import AtMost, Progress, silent

DELAYS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
MOST_COLUMNS, MOST_INPUTS = 12, 128  # a step's cost goes with the square of the weights
FEWEST_STEPS = 100  # usable rows; fewer cannot be split into blocks to choose a state of delays
FEWEST_WHOLE_STEPS = 40  # where each row is a whole state, and there is little to choose
FEW_STEPS, FEW_MEMORIES = 1000, 100  # a shorter series may not have covered its attractor
# Limits on the root mean square change from row to row, in spreads:
SOLVER_STEP = 0.25  # one step of RK4 can follow this much
MAYBE_MAP = 0.5  # beyond it the rows need not lie on a smooth curve, so a map is tried too
COARSE = 1.0  # beyond it successive rows are only weakly correlated
# The change over a state's rows, in spreads. Less shows a short arc, and more is forgotten.
SHORTEST_STATE, LONGEST_STATE = 0.4, 32
ROWS_PER_DELAY = 25  # a longer state leaves too few rows to learn it from
ABOVE_NOISE = 10.0  # a principal component with less variance, in the noise's, is mostly noise
FAINTEST = 1e-8  # of a column's variance: a fainter component adds nothing even without noise
FEWEST_COMPONENTS = 3  # that an oscillation needs to be chaotic
EXACT = 0.003  # in spreads: forecasts that close over a correlation time need no better model
HOPELESS = 0.3  # in spreads: if single steps miss by more, the rows are mostly noise
PATIENCE = 2  # longer states that are tried after the best
WIDER, STRONGER_DECAY = 1.5, 10  # the factors by which variants of the best state differ from it
MOST_WEIGHTS = 1000  # of a variant; beyond it, a fit to some thousand rows takes minutes
QUICK_WEIGHTS, NUMBERS_A_WEIGHT = 500, 5
RUNNERS_UP = 2  # that are kept, in case the whole fit of the best loses the attractor


def plan_fit(
    pieces: Pieces,
    dt: float,
    delays: int | str | None = "auto",
    progress: Progress = silent,
    *,
    given: Mapping[str, Any] | None = None,
    noise_drives: bool = False,
) -> FitPlan:
    """Choose what to fit, by quick fits where there is a choice. Doubts are raised as notices.

    Args:
        pieces: The data, each `[rows, columns]`.
        dt: The time between rows.
        delays: Rows in a state. None takes each row as a whole state. "auto" does so for several
            predicted columns, and chooses a number for one. "choose" chooses a number for any.
        progress: Shows the quick fits.
        given: Fields of the plan that are not to be chosen, such as `inputs` and `width`.
        noise_drives: Whether noise moves the state, and does not just blur its measurement.

    Raises:
        UserError: For a bad argument, or data that are too few or have too many columns.
    """
    arrays, given, dt = as_arrays(pieces), dict(given or {}), positive_number("dt", dt)
    predicted = [x[:, : -given.get("inputs", 0) or None] for x in arrays]
    spread = spread_of(predicted)
    smooth, timed = unwound(predicted, given.get("angles", ())), given.get("period") is not None
    counts = _delays_to_try([x[:, : -timed or None] for x in arrays], len(spread), delays)
    changes = np.concatenate([np.diff(x, axis=0) for x in smooth]) / spread
    noise = 0 * spread if noise_drives else estimate_noise(smooth) / spread
    change = math.sqrt(max(np.square(changes).mean() - 2 * np.square(noise).mean(), 0))
    width = _width(len(spread))
    as_map = FitPlan(dt, None, True, 1, width, depth=2, input_scale=2.0, max_steps=100)
    if counts:
        candidates = [
            replace(as_map, delays=n, spacing=_spacing(predicted, n, noise), max_steps=140)
            for n in _plausible(counts, change, noise)
        ]
    else:
        substeps = max(math.ceil(change / SOLVER_STEP), 1)
        field = replace(as_map, is_map=False, substeps=substeps, input_scale=4.0, max_steps=80)
        candidates = [field, as_map] if change > MAYBE_MAP else [field]
    plan, *others = candidates = [replace(x, **given) for x in candidates]
    if others or _variants(plan, given):
        contest = Contest(arrays, candidates[-1].delays or 1, noise_drives)
        _hold(contest, candidates, given, progress)
        plan, *others = contest.ranking()
        hopeful = plan.delays and contest.results[plan][0][0] < HOPELESS and not noise_drives
        plan = replace(plan, trials=contest.trials())
        plan = replace(plan, runners_up=tuple(others[:RUNNERS_UP])) if hopeful else plan
    _warn(plan, predicted, change)
    return plan


def _width(columns: int) -> int:
    return min(max(12, 3 * columns), 24)


def worth_rehearsing(columns: int, rows: int) -> bool:
    """Whether a network of so many `columns` is quick to fit, or else these `rows` can fix it."""
    weights = _width(columns) * (_width(columns) + 2 * columns + 2)
    return weights <= QUICK_WEIGHTS or rows * columns >= NUMBERS_A_WEIGHT * weights


def _delays_to_try(pieces: list[np.ndarray], predicted: int, delays: int | str | None) -> list[int]:
    columns = pieces[0].shape[1]
    if columns > MOST_COLUMNS:
        raise UserError(
            f"The data have {columns} columns, and their true states can be fitted for "
            f"{MOST_COLUMNS} at most. Choose some with system.columns, or use model=lim or "
            "method=naive."
        )
    most, steps = MOST_INPUTS // columns, usable_steps(pieces, 1)
    if delays is None or (delays == "auto" and predicted > 1):
        counts = []
    elif delays in ("auto", "choose"):
        needed, most = max(FEWEST_STEPS, steps // 2), min(most, steps // ROWS_PER_DELAY)
        counts = [n for n in DELAYS if n == 1 or (n <= most and usable_steps(pieces, n) >= needed)]
    elif isinstance(delays, Integral) and not isinstance(delays, bool) and 0 < int(delays) <= most:
        counts = [int(delays)]
    else:
        raise UserError(f"system.delays={delays!r}: use a whole number from 1 to {most}, or auto.")
    least, fewest = min(counts, default=1), FEWEST_STEPS if counts else FEWEST_WHOLE_STEPS
    if (steps := usable_steps(pieces, least)) < fewest:
        raise UserError(
            f"Only {steps} rows of the data follow {least} or more unbroken ones, and are not held "
            f"out. Give at least {fewest}, and better thousands."
        )
    return counts


def _plausible(counts: list[int], change: float, noise: np.ndarray) -> list[int]:
    """The numbers of delays that suit a series with this `change` from row to row."""
    # Without noise, even a short arc shows its derivatives.
    shortest = SHORTEST_STATE if noise.max() > NEGLIGIBLE and change > 0 else 0
    return [n for n in counts if shortest <= n * change <= LONGEST_STATE] or counts[-1:]


def _spacing(pieces: list[np.ndarray], delays: int, noise: np.ndarray) -> float:
    """Rows for each principal component of a state that stands out from the `noise`, in spreads."""
    runs = some_runs(pieces, delays, TRIAL_ROWS) / spread_of(pieces)
    centred = (runs - runs.mean(0)).transpose(2, 0, 1)
    variances = np.linalg.eigvalsh(centred.mT @ centred / len(runs))
    floor = np.maximum(ABOVE_NOISE * noise**2, FAINTEST)[:, None]
    count = max(int((variances > floor).sum(1).max()), min(FEWEST_COMPONENTS, delays))
    return round(delays / count, 3)


def _variants(plan: FitPlan, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Changes to try on the best state, each on the best of those before it."""
    changes: list[dict[str, Any]] = [
        {"weight_decay": STRONGER_DECAY * plan.weight_decay},
        {"weight_decay": plan.weight_decay / STRONGER_DECAY},
        {"width": round(WIDER * plan.width)},
    ]
    if plan.delays and plan.spacing > 1:
        more = min(round(WIDER * plan.delays / plan.spacing), plan.delays)
        changes.insert(0, {"spacing": round(plan.delays / more, 3)})
    return [x for x in changes if plan.delays and not x.keys() & given.keys()]


def _hold(
    contest: Contest, candidates: list[FitPlan], given: Mapping[str, Any], progress: Progress
) -> None:
    """Enter ever longer states until they stop helping, and then variants of the best."""

    memory = memory_of(contest.pieces)

    def is_exact() -> bool:
        found = contest.results.values()
        return any(curve[:memory].max() < EXACT and x < AGREES for curve, x in found)

    with progress("Choosing the model", AtMost(len(candidates) + 4)) as tick:
        for tried, candidate in enumerate(candidates):
            contest.enter(candidate)
            tick(1)
            best = contest.ranking()[0]
            # Until a model forecasts and keeps the attractor, the state may be far too short.
            curve, mismatch = contest.results[best]
            patience = PATIENCE * (1 if curve[0] < USEFUL and mismatch < AGREES else 3)
            if is_exact() or tried - candidates.index(best) >= patience:
                break
        for change in [] if is_exact() else _variants(best, given):
            leader = contest.ranking()[0]
            variant = replace(leader, **change)
            if contest.weights(variant) <= max(MOST_WEIGHTS, contest.weights(leader)):
                contest.enter(variant)
            tick(1)


def shortness_of(pieces: list[np.ndarray], delays: int | None = None) -> str | None:
    """Sentences that say that a series is short, or None if it is not.

    Args:
        pieces: Each `[rows, predicted columns]`.
        delays: Rows in a state.
    """
    steps, memory = usable_steps(pieces, delays or 1), memory_of(pieces)
    if steps >= (wanted := max(FEW_STEPS, FEW_MEMORIES * memory)):
        return None
    return (
        f"The series is short: {steps} usable rows, correlated over {memory}. It may not show the "
        f"whole attractor. Give {wanted} or more if you can."
    )


def _warn(plan: FitPlan, pieces: list[np.ndarray], change: float) -> None:
    memory = memory_of(pieces)
    if change > COARSE:
        notice(
            f"Successive rows differ by {change:.2g} spreads. That is fine for a map. For a "
            "continuous signal it is too coarse, and the exponents are unreliable: sample more "
            "densely if you can."
        )
    if shortness := shortness_of(pieces, plan.delays):
        notice(shortness)
    if plan.delays and plan.trials and memory > DELAYS[-1]:
        notice(
            f"The series changes little in {plan.delays} rows, so those may not fix its state. "
            f"If it is sampled very finely, average each {math.ceil(memory / 10)} rows into one."
        )
    if plan.delays is None and pieces[0].shape[1] == 1 and not (plan.is_map or plan.inputs):
        notice("A flow in one dimension cannot oscillate. Use system.delays=auto.")

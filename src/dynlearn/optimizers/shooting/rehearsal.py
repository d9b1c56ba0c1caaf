"""Trying a plan's fit on all the rows before a run commits to it.

On a short record, that can turn a `lost` model into a `kept` one (`benchmarks.rules`).
"""

from collections.abc import Callable

import numpy as np

from dynlearn.optimizers.shooting.long_run import DIFFERS
from dynlearn.optimizers.shooting.plan import FitPlan
from dynlearn.optimizers.shooting.series import spread_of
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.progress import AtMost, Progress, silent, tell


def first_that_keeps(
    best: FitPlan,
    training_rows: Callable[[int | None], list[np.ndarray]],
    seed: int = 0,
    progress: Progress = silent,
) -> FitPlan:
    """The first of a plan and its runners-up whose fit runs on like the data; or else the nearest.

    Each is fitted only until some stage does so. A run with the same seed repeats those steps, and
    can always go back to that stage.

    Args:
        best: As `plan_fit` returned it.
        training_rows: For a number of delays, the `[rows, columns]` pieces that the run will fit.
        seed: Of the initial weights.
        progress: Shows the fits.
    """
    if not best.runners_up:
        return best
    plans = [best, *best.runners_up]
    mismatches: list[float] = []
    for plan in plans:
        if mismatches:
            tell(progress, "That model's long run is unlike the data. Trying the next best.")
        pieces = training_rows(plan.delays)
        flow, spread = plan.new_flow(pieces, seed), spread_of(pieces)
        fit = MultipleShooting(flow, pieces, spread, plan.delays, plan.max_steps, plan.weight_decay)
        with progress("Trying the model", AtMost(plan.max_steps)) as tick:
            while not fit.finished and fit.mismatch > DIFFERS:
                fit.step()
                tick(1)
        mismatches.append(fit.mismatch)
        if mismatches[-1] <= DIFFERS:
            break
    return plans[int(np.argmin(mismatches))]

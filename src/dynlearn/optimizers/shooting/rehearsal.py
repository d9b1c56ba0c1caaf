"""Trying a plan's fit on all the rows before a run commits to it.

On a short record, that can turn a `lost` model into a `kept` one.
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
    return rehearsed(best, training_rows, seed, progress)[0] if best.runners_up else best


def rehearsed(
    best: FitPlan,
    training_rows: Callable[[int | None], list[np.ndarray]],
    seed: int = 0,
    progress: Progress = silent,
    noise_drives: bool = False,
    goes_on: Callable[[FitPlan, MultipleShooting], bool] = lambda *_: True,
) -> tuple[FitPlan, MultipleShooting]:
    """`first_that_keeps`, with its fit. A plan without delays is fitted to the end.

    Args:
        best: As `plan_fit` returned it.
        training_rows: For a number of delays, the `[rows, columns]` pieces that the run will fit.
        seed: Of the initial weights.
        progress: Shows the fits.
        noise_drives: As for `MultipleShooting`.
        goes_on: Is asked before each step, and may give a plan up.
    """
    tried: list[tuple[FitPlan, MultipleShooting]] = []
    for plan in (best, *best.runners_up):
        if tried:
            tell(progress, "That model's long run is unlike the data. Trying the next best.")
        pieces = training_rows(plan.delays)
        data = plan.new_flow(pieces, seed), pieces, spread_of(pieces), plan.delays
        fit = MultipleShooting(*data, plan.max_steps, plan.weight_decay, noise_drives)
        with progress("Trying the model", AtMost(plan.max_steps)) as tick:
            while not fit.finished and fit.mismatch > DIFFERS and goes_on(plan, fit):
                fit.step()
                tick(1)
        tried.append((plan, fit))
        if fit.mismatch <= DIFFERS:
            break
    return min(tried, key=lambda pair: pair[1].mismatch)

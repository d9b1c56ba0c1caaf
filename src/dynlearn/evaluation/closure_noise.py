"""Gives a trained closure its noise, and the pasts from which its memory starts."""

import copy

import numpy as np
import torch

from dynlearn.calibration.from_path import DETERMINED
from dynlearn.calibration.residual import Residual
from dynlearn.diagnostics.climate import (
    BLOCKS,
    Gap,
)
from dynlearn.evaluation.closure_trial import Trial
from dynlearn.evaluation.closure_verdict import POOR_FIT, limit_of
from dynlearn.numerics.sampling import spread_evenly, stacked
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, tell

PASTS = 2000  # that a model with memory stores, to start from
RED_GAIN = 0.01  # of the held-out residuals' variance, which the step before must foretell
NEGLIGIBLE = 0.001  # of a step's motion: so small a residual is the fit's, even if it looks random
CLEARLY = 1.5  # times as far from its limits must a long run be, to overrule the forecasts


def _calls_for_noise(residual: Residual, trial: Trial) -> bool:
    """Whether the `residual` is the work of hidden variables or of chance, and not of the fit."""
    # Nearby pasts are too rare to show the error of a fit, so a model with memory is allowed more.
    least = 0 if trial.system.stochastic else DETERMINED if trial.delays > 1 else NEGLIGIBLE
    return residual.share >= least and residual.misfit < POOR_FIT


@torch.no_grad()
def close(run: Run, model: Surrogate, progress: Progress) -> None:
    """Give a trained `model` of an observed system its noise, and the pasts for its memory.

    Under `model.noise=auto` the held-out residuals propose white or red noise. The other is taken
    only if its long run is clearly nearer to the simulator's path.
    """
    trial, kind = Trial(run, model), run.settings.model.noise
    if trial.delays > 1:
        pasts = torch.from_numpy(stacked(trial.path, trial.delays))
        model.pasts = spread_evenly(pasts, PASTS).unflatten(1, (trial.delays, -1))
    if kind == "none":
        return
    with progress("Fitting the noise", 2) as tick, np.errstate(all="ignore"):
        residual = trial.residual(model)
        tick(1)
        if kind in ("white", "red"):
            model.noise = residual.noise(kind)
        elif _calls_for_noise(residual, trial):
            kinds = ("red", "white") if residual.memory_gain() > RED_GAIN else ("white", "red")
            first, second = (copy.copy(model) for _ in kinds)
            first.noise, second.noise = map(residual.noise, kinds)
            excess = _excess(Trial(run, first))
            overruled = excess > 1 and excess > CLEARLY * _excess(Trial(run, second))
            model.noise = second.noise if overruled else first.noise
        tick(1)
    if kind == "auto":
        chosen = "none" if model.noise is None else model.noise.kind
        tell(
            progress,
            f"Chose model.noise={chosen}: a step misses by {100 * residual.share:.3g}% of its "
            f"motion, and the error of the fit explains {residual.misfit:.0%} of that.",
        )


def _excess(trial: Trial) -> float:
    """The worst statistic of the model's long run against the path, as a share of its limit."""
    paths, failed = trial.long_run(len(trial.path) // BLOCKS)
    if failed.any():
        return 1e6 * failed.mean()
    gaps = vars(trial.climate(trial.path[None], paths)).items()
    return max(x.value / limit_of(key, x.floor, x.chance) for key, x in gaps if isinstance(x, Gap))

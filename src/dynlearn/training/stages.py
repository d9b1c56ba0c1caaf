"""Gives a trained closure its noise, and the pasts from which its memory starts."""

import copy

import numpy as np
import torch

from dynlearn.calibration.from_path import DETERMINED
from dynlearn.calibration.residual import POOR_FIT, Residual
from dynlearn.diagnostics.climate import (
    BLOCKS,
)
from dynlearn.evaluation import long_run_excess
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress, tell
from dynlearn.samplers.grid_path import GridPath

PASTS = 2000  # that a model with memory stores, to start from
RED_GAIN = 0.01  # of the held-out residuals' variance, which the step before must foretell
NEGLIGIBLE = 0.001  # of a step's motion: so small a residual is the fit's, even if it looks random
CLEARLY = 1.5  # times as far from its limits must a long run be, to overrule the forecasts


def _calls_for_noise(residual: Residual, run: Run) -> bool:
    """Whether the `residual` is the work of hidden variables or of chance, and not of the fit."""
    # Nearby pasts are too rare to show the error of a fit, so a model with memory is allowed more.
    least = (
        0
        if run.system.stochastic
        else DETERMINED
        if (run.settings.system.delays or 1) > 1
        else NEGLIGIBLE
    )
    return residual.share >= least and residual.misfit < POOR_FIT


@torch.no_grad()
def close(run: Run, model: Surrogate, progress: Progress) -> None:
    """Give a trained `model` of an observed system its noise, and the pasts for its memory.

    Under `model.noise=auto` the held-out residuals propose white or red noise. The other is taken
    only if its long run is clearly nearer to the simulator's path.
    """
    kind, delays = run.settings.model.noise, run.settings.system.delays or 1
    if delays > 1:
        model.pasts = spread_evenly(run.sampler.seen, PASTS).unflatten(1, (delays, -1))
    if kind == "none":
        return
    with progress("Fitting the noise", 2) as tick, np.errstate(all="ignore"):
        residual = Residual.along(model, run.sampler.paths, model.dim // delays)
        tick(1)
        if kind in ("white", "red"):
            model.noise = residual.noise(kind)
        elif _calls_for_noise(residual, run):
            kinds = ("red", "white") if residual.memory_gain() > RED_GAIN else ("white", "red")
            first, second = (copy.copy(model) for _ in kinds)
            first.noise, second.noise = map(residual.noise, kinds)
            excess = long_run_excess(run, first)
            overruled = excess > 1 and excess > CLEARLY * long_run_excess(run, second)
            model.noise = second.noise if overruled else first.noise
        tick(1)
    if kind == "auto":
        chosen = "none" if model.noise is None else model.noise.kind
        tell(
            progress,
            f"Chose model.noise={chosen}: a step misses by {100 * residual.share:.3g}% of its "
            f"motion, and the error of the fit explains {residual.misfit:.0%} of that.",
        )


@torch.no_grad()
def fit_noise(run: Run, model: Surrogate) -> None:
    """Give the trained `model` of a `run` the noise that its steps leave of the training rows."""
    states, columns = run.training, run.rows(run.training)[0].shape[1]
    paths = [x.numpy() for x in states.states.split(states.lengths)]
    usable = [x for x in paths if len(x) >= max(map(len, paths)) / BLOCKS]
    with np.errstate(all="ignore"):
        model.noise = Residual.along(model, usable, columns).noise(run.settings.model.noise)


def complete(run: Run, model: Surrogate, progress: Progress) -> None:
    """Fit what wraps the trained `model` of a `run`, and tell `progress` what was chosen."""
    if isinstance(run.sampler, GridPath):
        model.learned.keep_variances(run.sampler.pairs())
    elif run.system.along_path:
        close(run, whole := run.whole(model), progress)
        model.noise = whole.noise
    elif run.settings.noise_drives_data:
        fit_noise(run, model)

"""What follows training: a model gets the pasts from which its memory starts, and its noise."""

import copy
from dataclasses import replace

import numpy as np
import torch

from dynlearn.dynamics.noise import Noise
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.evaluation.evaluator import long_run_excess
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto.from_path import DETERMINED
from dynlearn.sampling.auto.residual import POOR_FIT, Residual
from dynlearn.sampling.pipeline.run import Run

PIECE = 32  # states of a grid that are stepped at once
SHORTEST_SHARE = 1 / 16  # of the longest piece. Shorter ones would hide the noise's memory
PASTS = 2000  # that a model with memory stores, to start from
RED_GAIN = 0.01  # of the held-out residuals' variance, which the step before must foretell
NEGLIGIBLE = 0.001  # of a step's motion: so small a residual is the fit's, even if it looks random
CLEARLY = 1.5  # times as far from its limits must a long run be, to overrule the forecasts


def _likeliest_noise(run: Run, model: Surrogate, residual: Residual) -> Noise | None:
    """None if the `residual` is the error of the fit, and no work of hidden variables or chance.

    Its held-out steps propose white or red noise. The other is taken only if its long run is
    clearly nearer to the simulator's path.
    """
    # Nearby pasts are too rare to show the error of a fit, so a model with memory is allowed more.
    of_the_fit = DETERMINED if (run.settings.system.delays or 1) > 1 else NEGLIGIBLE
    least = 0 if run.system.stochastic else of_the_fit
    if not (residual.share >= least and residual.misfit < POOR_FIT):
        return None
    kinds = ("red", "white") if residual.memory_gain() > RED_GAIN else ("white", "red")
    first, second = (copy.copy(model) for _ in kinds)
    first.noise, second.noise = map(residual.noise, kinds)
    excess = long_run_excess(run, first)
    overruled = excess > 1 and excess > CLEARLY * long_run_excess(run, second)
    return second.noise if overruled else first.noise


def _helpful_noise(run: Run, model: Surrogate, residual: Residual) -> Noise | None:
    """Noise for what modes leave out, only if it clearly mends a long run that is off without."""
    best, least = None, long_run_excess(run, model) / CLEARLY
    for kind in ("white", "red") if CLEARLY * least > 1 else ():
        noisy = copy.copy(model)
        noisy.noise = residual.noise(kind)
        if (excess := long_run_excess(run, noisy)) < least:
            best, least = noisy.noise, excess
    return best


def fitted_noise(run: Run, model: Surrogate, progress: Progress) -> Noise | None:
    """The noise of `model.noise` for what a `model`'s steps leave of a `run`'s path or record."""
    kind, delays = run.settings.model.noise, run.settings.system.delays or 1
    linear = model_class(run.settings.model.name).noisy_map
    kind = "white" if linear and kind == "auto" else kind
    paths = run.sampler.fitted_paths
    shortest = SHORTEST_SHARE * max(map(len, paths))
    usable = [x for x in paths if len(x) >= shortest]
    with progress("Fitting the noise", 1) as tick, np.errstate(all="ignore"):
        residual = Residual.along(model, usable, model.dim // delays)
        if linear:  # noise that grew with the state could undo its stability
            residual = replace(residual, angles=tuple(range(model.dim)))
        determined = run.system.reduces and not run.system.stochastic
        choose = _helpful_noise if determined else _likeliest_noise
        noise = choose(run, model, residual) if kind == "auto" else residual.noise(kind)
        tick(1)
    if kind == "auto" and determined:
        effect = "brings the long run clearly" if noise else "is not needed to bring the long run"
        tell(
            progress, f"Chose model.noise={noise.kind if noise else 'none'}: noise {effect} nearer."
        )
    elif kind == "auto":
        tell(
            progress,
            f"Chose model.noise={noise.kind if noise else 'none'}: a step misses by "
            f"{100 * residual.share:.3g}% of its motion, and the error of the fit explains "
            f"{residual.misfit:.0%} of that.",
        )
    return noise


@torch.no_grad()
def complete(run: Run, model: Surrogate, progress: Progress) -> None:
    """Fit what wraps the trained `model` of a `run`, and tell `progress` what was chosen."""
    sampler, delays = run.sampler, run.settings.system.delays or 1
    given_its_past = run.system.recorded and run.system.modes is None
    if delays > 1 and not given_its_past:
        states = spread_evenly(sampler.seen, PASTS)[:, : model.dim]
        model.pasts = states.unflatten(1, (delays, -1)).contiguous()
    if model.space.grid is not None and sampler.samples:  # it gets variance back, and no noise
        model.learned.keep_variances(sampler.samples["nominal"].split(PIECE))
    elif run.settings.model.noise != "none":
        model.noise = fitted_noise(run, run.whole(model), progress)

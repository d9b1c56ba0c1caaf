"""Fitting a new model's scaling, and whatever else needs no optimiser, to a sample."""

import copy
from dataclasses import replace

import torch

from dynlearn.dynamics.stepping import MapStepping
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.models.base import ScalingData

CORRECTIONS = 12  # passes of least squares, at most


@torch.no_grad()
def fit_scaling(model: Surrogate, sample: ScalingData, input_scale: float) -> None:
    """Scale a new model, and fit whatever part of it is linear in its weights.

    Args:
        model: Is changed in place.
        sample: States and rates. Where a field is learned from steps, those are means over a step.
        input_scale: The inputs' scale, in standard deviations.
    """
    learned, d = model.learned, model.dim
    if sample.steps:
        model = copy.copy(model)
        model.stepping = MapStepping()
    # The middle of a noisy step holds half of its noise, so a fit there would miss the drift.
    if not model.stepping.discrete or model.is_map or sample.noisy:
        learned.adapt(sample, input_scale)
        return
    assert model.dt is not None
    middles = sample.states.clone()
    middles[:, :d] += model.dt / 2 * sample.rates[:, :d]
    middles[:, d:] += model.dt / 2 * middles.new_tensor(model.space.known_rates)
    learned.adapt(replace(sample, states=middles), input_scale)
    # Each pass leaves of the error about as much as one step changes a tangent.
    least = torch.inf
    for _ in range(CORRECTIONS):
        missing = sample.rates[:, :d] - model.rates(sample.states)
        if not missing.norm() < least or not learned.absorb(middles, missing):
            return
        least = float(missing.norm())

"""Fitting a new model's scaling, and whatever else needs no optimiser, to a sample."""

from dataclasses import replace

import torch
from torch import Tensor

from dynlearn.models.base import Sample
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.surrogate import Surrogate

CORRECTIONS = 12


def rates_at(dynamics: Dynamics, states: Tensor, wraps: bool = False) -> Tensor:
    """du/dt of the user's coordinates; or, where steps are what is known, their mean over one."""
    if not dynamics.stepped:
        return dynamics.forward(states)[:, : dynamics.dim]
    flow = dynamics.flow_over(None, states)
    after = flow.rollout(states, 1)[:, 1]
    change = dynamics.space.difference(after, states) if wraps else after - states
    return change[:, : dynamics.dim] / flow.dt


@torch.no_grad()
def fit_scaling(model: Surrogate, sample: Sample, input_scale: float) -> None:
    """Where a field is learned from steps, the sample's rates are means over a step."""
    learned, d = model.learned, model.dim
    if not model.stepped or model.is_map:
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
        missing = sample.rates[:, :d] - rates_at(model, sample.states)
        if not missing.norm() < least or not learned.absorb(middles, missing):
            return
        least = float(missing.norm())

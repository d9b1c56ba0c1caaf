"""A model's predictions of the rows that follow a state, and their derivatives."""

import numpy as np
import torch

from dynlearn.models.network import Network
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.sampling import stacked
from dynlearn.numerics.tangents import Orbits


def network_of(flow: Flow) -> Network:
    """The network that holds the weights.

    Args:
        flow: Of a model, or of a `Surrogate` of one.
    """
    return flow.field.learned.network  # type: ignore[union-attr, return-value]


@torch.no_grad()
def follow(flow: Flow, starts: np.ndarray, steps: int, columns: int) -> np.ndarray:
    """The rows of each start and of its next steps, `[n, delays + steps, columns]`.

    Args:
        flow: The model's.
        starts: `[n, delays * columns]`.
        steps: How many rows are predicted.
        columns: Of one row.
    """
    states = Orbits(flow, torch.from_numpy(starts)).run(steps)[0].numpy()
    lead = starts.reshape(len(starts), -1, columns)
    return np.concatenate([lead, states[..., -columns:].swapaxes(0, 1)], 1)


def path_jacobian(flow: Flow, paths: np.ndarray, units: np.ndarray, weights: int) -> np.ndarray:
    """Derivatives of paths in their start and then the weights, `[n, span, columns, unknowns]`.

    Those of single steps are taken at all rows at once, and then chained.

    Args:
        flow: The model's.
        paths: `[n, span, columns]`, from `follow`.
        units: `[columns]`, by which the paths and their starts are divided.
        weights: The number of the network's weights, or 0 to leave them out.
    """
    (count, span, columns), dim = paths.shape, flow.space.dim
    lead = dim // columns
    with torch.enable_grad():
        states = torch.from_numpy(stacked(paths[:, :-1], lead).reshape(-1, 1, dim))
        new = flow.advance(states.requires_grad_())[:, 0, -columns:] / torch.from_numpy(units)
        slopes = [torch.autograd.grad(x.sum(), states, retain_graph=True)[0] for x in new.T]
    by_state = torch.cat(slopes, 1).numpy().reshape(count, -1, columns, dim) * np.tile(units, lead)
    jacobian = np.zeros((count, span, columns, dim + weights))
    flat = jacobian.reshape(count, span * columns, -1)
    flat[:, :dim, :dim] = np.eye(dim)
    if weights:
        direct = np.zeros((columns, weights, count, span - lead))
        network_of(flow).sensitivities(new, direct.reshape(columns, weights, -1))
        jacobian[:, lead:, :, dim:] = direct.transpose(2, 3, 0, 1)
    for t in range(span - lead):
        jacobian[:, lead + t] += by_state[:, t] @ flat[:, t * columns : t * columns + dim]
    return jacobian

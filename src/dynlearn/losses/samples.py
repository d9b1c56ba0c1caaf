"""A fixed set of samples, each of which costs as few calls as it can.

A row `[2, full]` holds a state and its value: du/dt there, or the next state. The rows that have
derivatives too come first, so that any regular thinning keeps them together.
"""

import torch
from torch import Tensor

from dynlearn.losses.objective import Batch, Objective, finite_rows
from dynlearn.systems.base import System

HELD_OUT = 10  # one sample in so many


@torch.no_grad()
def ask(objective: Objective, branch: str, states: Tensor, generator: torch.Generator) -> Batch:
    """Call the reference, and return the samples that are finite.

    Args:
        objective: Has the reference, and says which derivatives are wanted.
        branch: `nominal` or `perturbed`.
        states: `[n, full]`.
        generator: Draws the directions of Jacobian actions.
    """
    system = objective.system
    batch = {branch: torch.stack([states, system.stepping.values(system, states)], 1)}
    batch |= objective.derivative_targets(branch, states[:, None], generator)
    return select(batch, finite_rows(batch))


def select(group: Batch, rows: Tensor | slice) -> Batch:
    """These `rows` of each tensor of `group`, without the keys that no row is left of."""
    return {key: x[rows] for key, x in group.items() if len(x[rows])}


def joined(groups: list[Batch]) -> Batch:
    """All the samples of the `groups`, those with the most derivatives first."""
    ordered = sorted(groups, key=len, reverse=True)
    keys = dict.fromkeys(key for group in groups for key in group)
    return {key: torch.cat([x[key] for x in ordered if key in x]) for key in keys}


def split(samples: Batch) -> tuple[Batch, Batch]:
    """The `samples` to train on, and those that are held out."""
    kept = {key: torch.arange(len(x)) % HELD_OUT > 0 for key, x in samples.items()}
    training = {key: x[kept[key]] for key, x in samples.items() if kept[key].any()}
    return training, select(samples, slice(None, None, HELD_OUT))


def as_segments(samples: Batch, system: System, h: float) -> Batch:
    """The `samples` of `system` as segments of one step, which for a field lasts `h`."""
    return {key: x if "/" in key else system.stepping.segments(x, h) for key, x in samples.items()}


def rates_of(samples: Batch, system: System) -> tuple[Tensor, Tensor]:
    """The states `[n, read]` of the `samples` of `system`, and the learned part's rates there."""
    states, values = torch.cat([x for key, x in samples.items() if "/" not in key]).unbind(1)
    rates = system.stepping.rates(system, states, values)
    rates = rates if system.known is None else rates - system.known.forward(states)
    return states[:, : system.space.read], rates[:, : system.space.read]


def residual_count(samples: Batch, compared: int) -> int:
    """How many residuals the `samples` give, if `compared` coordinates of a state count."""
    plain = {key: x for key, x in samples.items() if not key.endswith(("directions", "states"))}
    return sum(x.numel() if "/" in key else len(x) * compared for key, x in plain.items())

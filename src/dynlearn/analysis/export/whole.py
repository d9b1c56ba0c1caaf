"""A reduced model as it is exported: a model of coefficients, between their two projections."""

from torch import Tensor

from dynlearn.dynamics.memory import with_memory_shown
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.surrogate import Surrogate


def as_trained(model: Surrogate) -> Surrogate:
    """What `load` gave, with any memory in its state. A reduced one keeps its `modes`."""
    return with_memory_shown(model.reduced if isinstance(model, ReducedModel) else model)


def encoded(modes: Modes, u: Tensor) -> Tensor:
    """The coefficients `[n, delays * count]` of the whole states `[n, delays * dim]`."""
    return modes.encode(u.unflatten(1, (-1, modes.dim))).flatten(1)


def decoded(modes: Modes, z: Tensor) -> Tensor:
    """The reverse of `encoded`."""
    return modes.decode(z.unflatten(1, (-1, modes.count))).flatten(1)

"""The states in which a question is put, and the coordinates in which it is worked out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_states
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.shaped import flattened, unflattened
from dynlearn.errors import UserError

DECODED_NUMBERS = 2**17  # at a time, so that they are still in the cache when they are read
FEWEST_DECODED = 8  # states at a time, which share one reading of the modes


@dataclass(frozen=True)
class Frame:
    """A user's model and starts. The two kinds of state differ only for a reduced model.

    Attributes:
        model: What does the work: the user's model, or that of its coefficients.
        starts: Of that model, `[members, d]`.
        shaped: Gives the user's flat states the simulator's shape.
        modes: Which make the user's states of the model's; or None.
        in_kind: Gives the user's flat states the form that the starts had.
    """

    model: Dynamics
    starts: Tensor
    shaped: Callable[[Tensor], Tensor]
    modes: Modes | None = None
    in_kind: Callable[[Tensor], Tensor] = lambda u: u

    @classmethod
    def of(cls, model: Any, u0: Any) -> "Frame":
        """Check the user's `model`, and the one or more starts `u0`, which may be shaped."""
        if not isinstance(model, Dynamics):
            raise UserError(
                f"model is a {type(model).__name__}. Give what fit, load or make_system returns."
            )
        if not isinstance(model, ReducedModel):
            u0 = flattened(model.space.grid, u0)[0]  # on a grid it may be complex
            return cls(model, _checked(u0, model.space.shape, model.dim), model.space.shaped)
        modes = model.modes
        flat, in_kind = flattened(modes, u0)
        starts = modes.encode(_checked(flat, (modes.dim,), modes.dim))
        return cls(model.reduced, starts, lambda u: unflattened(modes, u), modes, in_kind)

    def shown(self, states: Tensor) -> Tensor:
        """The user's flat states, from the model's `[..., d]`."""
        return states if self.modes is None else self.modes.decode(states)

    def mapped(self, function: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """A `function` of the user's flat states at the model's `[n, d]`, in bounded memory."""
        if self.modes is None:
            return function(states)
        rows = max(DECODED_NUMBERS // self.modes.dim, FEWEST_DECODED)
        found = None
        for first in range(0, len(states), rows):
            values = function(self.shown(states[first : first + rows]))
            found = values.new_empty(len(states), *values.shape[1:]) if found is None else found
            found[first : first + rows] = values  # a view would keep all its states alive
        assert found is not None
        return found


def _checked(u0: Any, shape: tuple[int, ...], dim: int) -> Tensor:
    starts = as_states(u0, "u0").detach()
    if not starts.numel() or not {starts.shape, starts.shape[1:]} & {shape, (dim,)}:
        raise UserError(
            f"u0 has shape {list(starts.shape)}. Give one or more states, as [batch, {dim}]."
        )
    return starts.reshape(-1, dim)

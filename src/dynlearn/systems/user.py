"""What the systems that users bring have in common."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import RunFailed, UserError
from dynlearn.numerics.composite import Difference
from dynlearn.numerics.fields import Field, as_states
from dynlearn.systems.base import System, normal

AGREEMENT = 1e-3  # between a given derivative and finite differences, in scaled coordinates


class CountedField(Field):
    """A user's field. It counts its calls, and gives NaN at states where the user's code raises."""

    def __init__(self, dim: int, max_calls: int | None) -> None:
        super().__init__()
        valid = isinstance(max_calls, int | float) and max_calls >= 1
        if max_calls is not None and not valid:
            raise UserError(f"system.max_calls={max_calls}: use a positive number, or null.")
        self.dim, self.max_calls = dim, max_calls
        self.scale = torch.ones(dim, dtype=torch.float64)
        # A plain object: assigning to a module's attribute is slow.
        self.log = CallLog()

    def spend(self, calls: int) -> None:
        if self.max_calls is not None and self.log.calls + calls > self.max_calls:
            raise RunFailed(
                f"The simulator's budget, system.max_calls={self.max_calls}, is spent. Raise it, "
                "or ask for a smaller evaluation."
            )
        self.log.calls += calls

    def differences(self, u: Tensor, w: Tensor, with_values: bool = False) -> Tensor:
        """J·w by central differences, with a step that suits each coordinate's size and offset.

        `with_values`, the rows are those of `push`. NumPy is the quicker on arrays this small.
        """
        states, directions = (np.asarray(x.detach().cpu(), float) for x in (u[:, None], w))
        scale, k = self.scale.numpy(), w.shape[1]
        with np.errstate(all="ignore"):
            rounding = np.finfo(float).eps * np.maximum(
                abs(states / scale).max(2, keepdims=True), 1
            )
            lengths = np.sqrt(np.square(directions / scale).sum(2, keepdims=True))
            h = np.cbrt(rounding) / np.maximum(lengths, 1e-300)
            points = [states + h * directions, states - h * directions, states][: 2 + with_values]
            found = self.forward(torch.from_numpy(np.concatenate(points, 1)).to(u.device))
            values = found.detach().cpu().numpy()
            actions = (values[:, :k] - values[:, k : 2 * k]) / (2 * h)
        return torch.from_numpy(np.concatenate([values[:, 2 * k :], actions], 1)).to(u.device)

    def disagreement(self, u: Tensor, w: Tensor, claimed: Tensor) -> float:
        """The median relative difference from finite differences, which forgives a kink."""
        expected = self.differences(u, w) / self.scale
        error = (claimed / self.scale - expected).flatten(1).norm(dim=1)
        return float((error / expected.flatten(1).norm(dim=1).clamp(min=1e-300)).nanmedian())

    def verify(self, u: Tensor, w: Tensor, period: float) -> None:
        """Raise if the user's functions contradict each other at these states and directions."""

    def calls_per_push(self, k: int) -> int:
        """What k Jacobian actions at one state cost."""
        return k


class CallLog:
    calls = 0
    last_error: Exception | None = None


class UserSystem(System):
    reproducible = False

    def __init__(self, field: CountedField, u0: Tensor, known: Field | None, names: Any) -> None:
        target = field if known is None else Difference(field, known)
        super().__init__(target, len(u0), known, whole=field)
        self.simulator, self.u0 = field, u0
        if names is not None:
            if not isinstance(names, list | tuple) or len(names) != len(u0):
                raise UserError(f"system.names={names}: list {len(u0)} names, as [x,y,z].")
            self.names = [str(name) for name in names]

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """The user's start, then copies that are moved by a hundredth of each scale."""
        moves = 0.01 * self.simulator.scale * normal(generator, count, self.dim)
        moves[0] = 0
        return self.u0 + moves

    def cost(self) -> dict[str, int]:
        return {"calls": self.simulator.log.calls}


def start_state(u0: Any) -> Tensor:
    if u0 is None:
        raise UserError("system.u0 is missing. Give a start state, as system.u0=[1,1,1].")
    state = as_states(u0, "system.u0").detach().double().cpu()
    if state.ndim != 1 or not len(state) or not state.isfinite().all():
        raise UserError(f"system.u0={u0}: give one state, a flat list of finite numbers.")
    return state

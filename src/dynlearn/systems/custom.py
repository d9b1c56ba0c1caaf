"""A field that the user has written in PyTorch."""

import copy
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.errors import UserError
from dynlearn.numerics.fields import Field, isolate_failures
from dynlearn.systems.user import AGREEMENT, CountedField, UserSystem, start_state
from dynlearn.systems.user_code import describe, load_function

USE_SCIPY = "Keep it in PyTorch throughout, or use system=scipy, which needs no derivatives."


class UserFunction(Field):
    """The user's `[batch, d]` function. A module's weights are never trained, cast or stored."""

    def __init__(self, key: str, spec: Any) -> None:
        super().__init__()
        self.key = key
        function = load_function(key, spec, ("u",), "For rhs(t, u), use system=scipy.")
        self.versions: dict[Any, Any] = {None: function}
        self.only_dtype: torch.dtype | None = None

    def apply_to(self, rows: Tensor) -> Any:
        function = self.versions[None]
        if isinstance(function, nn.Module):
            kind = (rows.dtype, rows.device)
            if kind not in self.versions:
                self.versions[kind] = copy.deepcopy(function).to(rows).requires_grad_(False)
            function = self.versions[kind]
        try:
            # The copy keeps our states safe from a function that works in place.
            return function(rows.to(self.only_dtype or rows.dtype, copy=True))
        except RuntimeError as error:
            if self.only_dtype or not re.search("dtype|scalar type", str(error)):
                raise
        # It holds constants of the other precision.
        self.only_dtype = torch.float32 if rows.dtype == torch.float64 else torch.float64
        return self.apply_to(rows)

    def forward(self, u: Tensor) -> Tensor:
        return self.apply_to(u.reshape(-1, u.shape[-1])).reshape(u.shape).to(u.dtype)

    def check(self, u0: Tensor) -> None:
        rows = u0.repeat(len(u0) + 1, 1)  # not square, so that swapped axes show
        try:
            value = self.apply_to(rows)
        except Exception as error:
            raise UserError(
                f"{self.key} failed on a batch of system.u0, shape {list(rows.shape)}. It must "
                f"map [..., d] to [..., d]: index with u[..., 0].\n{describe(error)}"
            ) from None
        if not isinstance(value, Tensor):
            raise UserError(
                f"{self.key} returned a {type(value).__name__}, not a tensor. {USE_SCIPY}"
            )
        if value.shape != rows.shape:
            raise UserError(
                f"{self.key} returned shape {list(value.shape)} for states {list(rows.shape)}. "
                "They must agree: check system.u0, and stack the components with dim=-1."
            )


class TorchSimulator(CountedField):
    def __init__(self, function: UserFunction, dim: int, max_calls: int | None) -> None:
        super().__init__(dim, max_calls)
        self.function = function

    def _attempt(self, rows: Tensor) -> Tensor:
        try:
            return self.function.forward(rows)
        except Exception as error:
            self.log.last_error = error
            raise

    def forward(self, u: Tensor) -> Tensor:
        rows = u.reshape(-1, u.shape[-1])
        self.spend(len(rows))
        return isolate_failures(self._attempt, rows, Exception).reshape(u.shape)

    def rhs(self, t: float, u: np.ndarray) -> np.ndarray:
        """One state, with as few operations as possible: the pilot run is made of these."""
        self.spend(1)
        try:
            with torch.no_grad():
                return (
                    self.function.apply_to(torch.from_numpy(np.array([u], float)))
                    .numpy()[0]
                    .astype(float)
                )
        except Exception as error:
            self.log.last_error = error
            return np.full(u.shape, np.nan)

    def verify(self, u: Tensor, w: Tensor, period: float) -> None:
        try:
            error = self.disagreement(u, w, self.function.actions(u, w))
        except Exception as failure:
            message = f"system.field cannot be differentiated. {USE_SCIPY}\n{describe(failure)}"
            raise UserError(message) from None
        # Finite differences are coarse when the function rounds to float32 inside.
        if not error <= 50 * AGREEMENT:
            raise UserError(
                f"Automatic derivatives of system.field differ from finite differences by "
                f"{error:.0%}: part of it is detached. {USE_SCIPY}"
            )


def known_part(spec: Any, u0: Tensor | None = None) -> UserFunction | None:
    if spec is None:
        return None
    known = UserFunction("system.known", spec)
    if u0 is not None:
        known.check(u0)
    return known


class Custom(UserSystem):
    def __init__(
        self,
        field: Any = None,
        u0: Any = None,
        known: Any = None,
        names: Any = None,
        max_calls: int | None = None,
    ) -> None:
        function, start = UserFunction("system.field", field), start_state(u0)
        function.check(start)
        simulator = TorchSimulator(function, len(start), max_calls)
        super().__init__(simulator, start, known_part(known, start), names)

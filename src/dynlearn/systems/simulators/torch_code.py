"""A simulator that the user has written in PyTorch, and the field that differentiates it."""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics.fields import Field, FunctionField, isolate_failures
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError
from dynlearn.systems.simulators.base import Simulator
from dynlearn.systems.simulators.code import describe, load_function
from dynlearn.systems.simulators.counted import AGREEMENT, CountedField, generic_state
from dynlearn.systems.simulators.signature import Arguments, Call, Given, accepts
from dynlearn.systems.simulators.states import Layout

USE_SCIPY = "Keep it in PyTorch throughout, or use system=scipy, which needs no derivatives."


@dataclass(eq=False)
class TorchFunction(Simulator):
    """`field(u)` or `field(t, u)` in PyTorch. A module's weights are never trained or changed.

    Attributes:
        field: The function or the module, its name as `file.py:name`, or a `Call` of it.
        args: Further arguments, as a list or by name.
        tfirst: False for `field(u, t)`. None goes by the parameters' names.
    """

    field: Any = None
    args: Any = None
    tfirst: bool | None = None

    key = "system.field"

    def __post_init__(self) -> None:
        call, arguments = self.field, Arguments(self.args, self.tfirst, self.varied)
        if not isinstance(call, Call):
            call = arguments.of_tensors(self.key, load_function(self.key, call))
        self.takes_time = call.takes_time
        self.versions: dict[Any, Call] = {None: call}  # and a module's copies, by dtype and device
        self.only: dict[str, Any] = {}  # the dtype or the device that its constants tie it to
        # States with times or parameters of their own go through vmap, one at a time.
        self.batch_axis = None if self.varied or (self.period and self.takes_time) else 0

    def _call_for(self, like: Tensor) -> Call:
        call, kind = self.versions[None], (like.dtype, like.device)
        if isinstance(call.function, nn.Module) and kind not in self.versions:
            module = copy.deepcopy(call.function).to(like).requires_grad_(False)
            self.versions[kind] = replace(call, function=module)
        return self.versions.get(kind, call)

    def value(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        with torch.no_grad():
            return self.as_function(parameters)(t, u)

    def as_function(self, parameters: list[float]) -> Callable[[Any, np.ndarray], Any]:
        zero = torch.zeros((), dtype=torch.float64).to(**self.only)
        call, values = self._call_for(zero), [zero + x for x in parameters]
        dtype = zero.dtype.to_complex() if self.layout.is_complex else zero.dtype

        def function(t: Any, u: np.ndarray) -> np.ndarray:
            t = zero + t if self.takes_time and isinstance(t, float) else t
            return call(t, torch.from_numpy(u).to(dtype), None, values).numpy()

        return function

    def on_tensors(self, rows: Tensor) -> Any:
        """What the function returns for one full state, or for a batch that shares its time."""
        layout, d = self.layout, self.layout.dim
        u = torch.complex(*rows[..., :d].chunk(2, -1)) if layout.is_complex else rows[..., :d]
        t = rows.new_zeros(()) if self.period is None else rows[..., -1].detach() % self.period
        parameters = rows[..., d : d + len(self.varied)].unbind(-1)
        return self._call_for(rows)(t, u.reshape(u.shape[:-1] + layout.shape), None, parameters)

    def _on_batch(self, rows: Tensor) -> Any:
        return (torch.vmap(self.on_tensors) if self.batch_axis is None else self.on_tensors)(rows)

    def attempt(self, function: Callable[[Tensor], Any], rows: Tensor) -> Any:
        """`function(rows)`, in the precision and on the device where the user's code works."""
        try:
            # The copy keeps our states safe from a function that works in place.
            return function(rows.to(**self.only, copy=True))
        except (RuntimeError, TypeError) as error:
            if "dtype" not in self.only and re.search("dtype|scalar type", str(error)):
                self.only["dtype"] = torch.float32 if rows.dtype == torch.float64 else torch.float64
            elif "device" not in self.only and not rows.is_cpu:
                self.only["device"] = torch.device("cpu")
            else:
                raise
        return self.attempt(function, rows)

    def forward(self, u: Tensor) -> Tensor:
        """du/dt at `[..., full]` states, differentiably. It is 0 for parameters and the time."""
        rows, extras = u.reshape(-1, u.shape[-1]), self.full - self.layout.dim
        value = self.attempt(self._on_batch, rows).reshape(*rows.shape[:-1], -1)
        value = torch.cat([value.real, value.imag], -1) if self.layout.is_complex else value
        return (pad(value, (0, extras)) if extras else value).to(u).reshape(u.shape)

    def check(self, start: Tensor, space: Space) -> int:
        """Find out at a full state whether it takes batches, and that it returns states.

        Returns:
            How many calls that took.
        """
        rows = start.repeat(min(len(start), 7) + 1 + (len(start) == 8), 1)  # so swapped axes show
        rows[1:] = torch.from_numpy(generic_state(start.numpy(), space))
        problem = None
        if self.batch_axis is not None and (problem := self._problem(rows)) is None:
            return len(rows) + 1
        self.batch_axis = None
        if (alone := self._problem(rows)) is not None:
            raise UserError(problem or alone)
        return 2 * len(rows)

    def _problem(self, rows: Tensor) -> str | None:
        shape = [len(rows), *self.layout.shape]
        try:
            value = self.attempt(self._on_batch, rows)
            alone = value if self.batch_axis is None else self.attempt(self.on_tensors, rows[:1])
        except Exception as error:
            return (
                f"{self.key} failed on a batch of system.u0, shape {shape}. It must map tensors "
                f"[..., d] to [..., d]: index with u[..., 0]. For NumPy, use system=scipy.\n"
                f"{describe(error)}"
            )
        if not isinstance(value, Tensor):
            return f"{self.key} returned a {type(value).__name__}, not a tensor. {USE_SCIPY}"
        if list(value.shape) != shape:
            return (
                f"{self.key} returned shape {list(value.shape)} for states {shape}. They must "
                "agree: check system.u0, and stack the components with dim=-1."
            )
        if value.is_complex() and not self.layout.is_complex:
            return f'{self.key} returned complex values. Start it so, as system.u0=["0.5+0j"].'
        if (abs(alone[0] - value[0]) > 1e-4 * abs(value[0]).max()).any():
            return f"{self.key} mixes the states of a batch. Sum over dim=-1 alone."
        return None


class TorchField(CountedField):
    """A `TorchFunction` as a field, whose derivatives come from autograd."""

    code: TorchFunction

    def _attempt(self, rows: Tensor) -> Tensor:
        try:
            return self.code.forward(rows)
        except Exception as error:
            self.call_count.last_error = describe(error)
            raise

    def forward(self, u: Tensor) -> Tensor:
        rows = u.reshape(-1, u.shape[-1])
        self.call_count.spend(len(rows))
        values = isolate_failures(self._attempt, rows, Exception).reshape(u.shape)
        if self.space.forced:
            values = values + u.new_tensor([0] * self.space.dim + self.space.known_rates)
        return values

    def check_derivatives(self, u: Tensor, w: Tensor) -> bool:
        try:
            error = self.disagreement(u, w, FunctionField(self.code.forward).actions(u, w))
        except Exception as failure:
            message = f"system.field cannot be differentiated. {USE_SCIPY}\n{describe(failure)}"
            raise UserError(message) from None
        # Finite differences are coarse when the function rounds to float32 inside.
        if not error <= 50 * AGREEMENT:
            raise UserError(
                f"Automatic derivatives of system.field differ from finite differences by "
                f"{error:.0%}: part of it is detached. {USE_SCIPY}"
            )
        return True

    def inspect(self, start: np.ndarray, dt: float) -> None:
        """Make the first few calls, at a full state: whether they work, and whether t matters."""
        with self.timing():
            self.call_count.spend(self.code.check(torch.from_numpy(start), self.space))
        self.check_time(generic_state(start, self.space), dt)


def known_part(spec: Any, space: Space, start: Tensor | None = None) -> Field | None:
    """`system.known` as a field of full states, whose calls are free.

    Args:
        spec: A PyTorch function of flat real states, its name as `file.py:name`, or None.
        space: The system's coordinates.
        start: A full state at which to check it.
    """
    if spec is None:
        return None
    function = load_function("system.known", spec)
    if not accepts(function, 0):
        raise UserError(f"system.known={spec} must take (u), in PyTorch.")
    layout, call = Layout((space.dim,), np.dtype(float)), Call(function, (Given.STATE,), {})
    known = TorchFunction(layout, None, tuple(space.parameters), space.period, call)
    known.key, known.batch_axis = "system.known", 0
    if start is not None:
        known.check(start, space)
    return FunctionField(known.forward)

"""A field that the user has written in PyTorch."""

import copy
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.errors import UserError
from dynlearn.numerics.fields import Field, isolate_failures
from dynlearn.numerics.space import Space
from dynlearn.simulators.call_count import CallCount
from dynlearn.simulators.code import describe, load_function
from dynlearn.simulators.counted import AGREEMENT, CountedField, generic_state
from dynlearn.simulators.signature import Arguments, Call, Given, accepts
from dynlearn.simulators.states import Layout

USE_SCIPY = "Keep it in PyTorch throughout, or use system=scipy, which needs no derivatives."


class UserFunction(Field):
    """The user's function, on full states. A module's weights are never trained, cast or stored."""

    def __init__(self, key: str, call: Call, space: Space, layout: Layout | None = None) -> None:
        super().__init__()
        self.key, self.space = key, space
        self.layout = layout or Layout((space.dim,), np.dtype(float))
        self.versions: dict[Any, Call] = {None: call}
        self.only: dict[str, Any] = {}  # the dtype or the device that its constants tie it to
        self.one_by_one = space.full > space.dim and (call.takes_time or bool(space.parameters))

    def _call_for(self, like: Tensor) -> Call:
        call, kind = self.versions[None], (like.dtype, like.device)
        if isinstance(call.function, nn.Module) and kind not in self.versions:
            module = copy.deepcopy(call.function).to(like).requires_grad_(False)
            self.versions[kind] = replace(call, function=module)
        return self.versions.get(kind, call)

    def raw(self, rows: Tensor, t: Any = None) -> Any:
        """What the function returns for one full state, or a batch that shares a time."""
        space, layout = self.space, self.layout
        u = rows[..., : space.dim]
        u = torch.complex(*u.chunk(2, -1)) if layout.is_complex else u
        if t is None:
            t = (
                rows.new_zeros(())
                if space.period is None
                else rows[..., -1].detach() % space.period
            )
        parameters = rows[..., space.dim : space.dim + len(space.parameters)].unbind(-1)
        return self._call_for(rows)(t, u.reshape(u.shape[:-1] + layout.shape), None, parameters)

    def _flat(self, value: Tensor, rows: Tensor) -> Tensor:
        value = value.reshape(*rows.shape[:-1], -1)
        return torch.cat([value.real, value.imag], -1) if self.layout.is_complex else value

    def attempt(self, function: Callable[[Tensor], Any], rows: Tensor) -> Any:
        """In the precision and on the device where the function works."""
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

    def apply_to(self, rows: Tensor) -> Tensor:
        """`[n, full]` to `[n, dim]`."""
        value = self.attempt(torch.vmap(self.raw) if self.one_by_one else self.raw, rows)
        return self._flat(value, rows).to(rows)

    def forward(self, u: Tensor) -> Tensor:
        values = self.apply_to(u.reshape(-1, u.shape[-1]))
        if self.space.full > self.space.dim:
            values = pad(values, (0, self.space.full - self.space.dim))
        return values.reshape(u.shape)

    def check(self, start: Tensor) -> int:
        """Find out whether it takes batches, and that it returns states. Gives the calls made."""
        rows = start.repeat(min(len(start), 7) + 1 + (len(start) == 8), 1)  # so swapped axes show
        rows[1:] = torch.from_numpy(generic_state(start.numpy(), self.space))
        problem = None if self.one_by_one else self._problem(rows)
        if problem is None and not self.one_by_one:
            return len(rows) + 1
        self.one_by_one = True
        if (alone := self._problem(rows)) is not None:
            raise UserError(problem or alone)
        return 2 * len(rows)

    def _problem(self, rows: Tensor) -> str | None:
        shape = [len(rows), *self.layout.shape]
        try:
            value = self.attempt(torch.vmap(self.raw) if self.one_by_one else self.raw, rows)
            alone = value if self.one_by_one else self.attempt(self.raw, rows[:1])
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


class TorchSimulator(CountedField):
    def __init__(self, function: UserFunction, call_count: CallCount) -> None:
        super().__init__(
            function.space.dim, key=function.key, space=function.space, call_count=call_count
        )
        self.function = function

    def _attempt(self, rows: Tensor) -> Tensor:
        try:
            return self.function.forward(rows)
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

    def check_derivatives(self, u: Tensor, w: Tensor) -> None:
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

    def _at_time(self, state: np.ndarray) -> Callable[[Any], Tensor] | None:
        function = self.function
        if not function.versions[None].takes_time:
            return None
        rows = torch.from_numpy(state if function.one_by_one else state[None])
        return lambda t: function.attempt(lambda x: function.raw(x, t), rows)

    @torch.no_grad()
    def _at_times(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        at_time = self._at_time(state)
        assert at_time is not None
        self.call_count.spend(len(times))
        values = torch.stack([at_time(t).flatten() for t in torch.from_numpy(times)])
        return (torch.view_as_real(values).flatten(1) if values.is_complex() else values).numpy()

    def inspect(self, start: np.ndarray, dt: float) -> None:
        """The first few calls: whether they work, and whether t matters."""
        with self.timing():
            self.call_count.spend(self.function.check(torch.from_numpy(start)))
        self.check_time(generic_state(start, self.space), dt)


def known_part(spec: Any, space: Space, start: Tensor | None = None) -> UserFunction | None:
    """`system.known`, which takes flat real states."""
    if spec is None:
        return None
    function = load_function("system.known", spec)
    if not accepts(function, 0):
        raise UserError(f"system.known={spec} must take (u), in PyTorch.")
    known = UserFunction("system.known", Call(function, (Given.STATE,), {}), space)
    known.one_by_one = False
    if start is not None:
        known.check(start)
    return known


def for_numpy(call: Call) -> Call:
    """A module where NumPy is expected is given tensors, one state at a time."""
    if not isinstance(call.function, nn.Module):
        return call
    module = copy.deepcopy(call.function).cpu()
    weight = next(module.parameters(), None)
    dtype = None if weight is None else weight.dtype

    @torch.no_grad()
    def function(*values: Any, **keywords: Any) -> np.ndarray:
        tensors = (
            torch.as_tensor(np.asarray(x), dtype=dtype) if type(slot) is Given else x
            for slot, x in zip(call.positional, values, strict=True)
        )
        return np.asarray(module(*tensors, **keywords))

    return replace(call, function=function)


def torch_simulator(
    spec: Any, arguments: Arguments, space: Space, layout: Layout, call_count: CallCount
) -> TorchSimulator:
    call = arguments.of_tensors("system.field", load_function("system.field", spec))
    return TorchSimulator(UserFunction("system.field", call, space, layout), call_count)

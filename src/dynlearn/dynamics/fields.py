"""The vector field: a function of the state, with its derivatives."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import jvp

from dynlearn.dynamics._kernels.jit import Kernel, array, compilable
from dynlearn.dynamics.formula import Formula
from dynlearn.errors import UserError


class Field(nn.Module):
    """Maps states `[..., d]` to time derivatives `[..., d]`.

    A subclass needs only `forward`; the rest follows by automatic differentiation. One that knows
    a faster formula overrides `jvp`, `derivatives`, `kernel` or `formula`.
    """

    solver = "tsit5"
    dim: int | None = None

    def __call__(self, *args: Any) -> Tensor:
        """Take `(u)`, or `(t, u)` as torchdiffeq passes it."""
        u = args[-1] if isinstance(args[-1], Tensor) else as_states(args[-1])
        if self.dim is not None and not torch.jit.is_tracing() and u.shape[-1:] != (self.dim,):
            raise UserError(f"This field takes [..., {self.dim}] states, not {list(u.shape)}.")
        return super().__call__(u if u.is_floating_point() else u.double())

    def pushed(self, u: Tensor, push: Tensor) -> Tensor:
        """`forward` with a forcing `push`, in the shape of the rates."""
        return self.forward(u) + push

    def rhs(self, t: float, u: np.ndarray) -> np.ndarray:
        """The field in the form that `scipy.integrate.solve_ivp` calls."""
        return self.at(u)

    def at(self, u: np.ndarray) -> np.ndarray:
        """`forward` at one NumPy state."""
        with torch.no_grad():
            return self.forward(beside(self, as_states(u))[None])[0].numpy(force=True)

    def jvp(self, z: Tensor) -> Tensor:
        """Map `[batch, 1 + k, d]` rows (u, w₁…w_k) to the rows (f(u), J·w₁…J·w_k)."""
        kernel = None if torch.is_grad_enabled() or not compilable(z) else self.kernel(z.dtype)
        if kernel is not None:
            out = torch.empty(z.shape, dtype=z.dtype)
            kernel(array(z), out.numpy())
            return out
        return self.jvp_by_autodiff(z)

    def jvp_by_autodiff(self, z: Tensor) -> Tensor:
        """`jvp` from `forward` alone."""
        batch, rows, d = z.shape
        if rows == 1:
            return self.forward(z[:, 0])[:, None]
        # Repeating the state, in place of vmap, works for any batched function.
        states = z[:, 0].repeat_interleave(rows - 1, 0)
        values, actions = jvp(self.forward, (states,), (z[:, 1:].reshape(-1, d),))[:2]
        return torch.cat([values[:: rows - 1, None], actions.reshape(batch, rows - 1, -1)], 1)

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        """J(u)·w for `[batch, k, d]` directions."""
        return self.jvp(torch.cat([u[:, None], w], 1))[:, 1:]

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        """The Jacobian `[batch, i, j]` and, at order 2, the Hessian `[batch, i, j, k]`."""
        batch, d = u.shape
        eye = torch.eye(d, dtype=u.dtype, device=u.device)
        jacobian = self.actions(u, eye.expand(batch, d, d)).mT
        if order == 1:
            return [jacobian]
        first, second = (eye[index].repeat(batch, 1) for index in torch.triu_indices(d, d))
        states = u.repeat_interleave(d * (d + 1) // 2, 0)
        wanted = torch.is_grad_enabled()
        with torch.enable_grad():  # without it, PyTorch has no second derivative of SiLU or Mish
            packed = jvp(lambda x: jvp(self.forward, (x,), (first,))[1], (states,), (second,))[1]
        packed = packed if wanted else packed.detach()
        return [jacobian, unpack_symmetric(packed.unflatten(0, (batch, -1)), d)]

    def jacobian(self, u: Tensor) -> Tensor:
        return self.derivatives(u, 1)[0]

    def hessian(self, u: Tensor) -> Tensor:
        return self.derivatives(u, 2)[1]

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        """A compiled `jvp` for the current weights, without gradients, if there is one."""
        return None

    def compiled(self, states: Tensor) -> bool:
        """Whether it has a kernel for these `[batch, d]` states, and so gains from threads."""
        return compilable(states) and self.kernel(states.dtype) is not None

    def formula(self) -> Formula | None:
        """The field with its current weights as data for the compiled loop, if it has that form."""
        return None

    def stiff_split(self) -> "tuple[Any, Field] | None":
        """(L, N) with f(u) = L·u + N(u), where L is an `exponential.LinearPart`; or None."""
        return None

    def project(self, w: Tensor) -> Tensor:
        """Remove from tangents what a conserved quantity forbids."""
        return w


class FunctionField(Field):
    """Any PyTorch callable from `[batch, d]` to `[batch, d]`."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, u: Tensor) -> Tensor:
        return self.function(u)


def as_field(function: Callable[[Tensor], Tensor]) -> Field:
    if not callable(function):
        raise UserError(f"Expected a function from states to derivatives, not {function!r}.")
    return function if isinstance(function, Field) else FunctionField(function)


def as_states(values: Any, name: str = "the state") -> Tensor:
    """A list, array or tensor as a tensor of float32 or float64."""
    try:
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must be a rectangular array of numbers: {error}") from None
    if tensor.is_complex():
        raise UserError(f"{name} is complex. Give real and imaginary parts as separate columns.")
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.double()


def beside(module: nn.Module, states: Tensor) -> Tensor:
    """States on the device of a module's tensors. One that has none works where the states are."""
    return states.to(next(chain(module.parameters(), module.buffers()), states).device)


def unpack_symmetric(packed: Tensor, size: int) -> Tensor:
    """Second derivatives `[batch, pairs, i]` of the upper triangle as `[batch, i, size, size]`."""
    rows, columns = torch.triu_indices(size, size, device=packed.device)
    place = torch.empty(size, size, dtype=torch.long, device=packed.device)
    place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=packed.device)
    return packed.index_select(1, place.flatten()).mT.unflatten(-1, (size, size))


def hessian_by_differences(field: Field, u: Tensor, h: Tensor) -> Tensor:
    """Central differences of the Jacobian, with the step `h[i]` along coordinate i."""
    moved = u.double()[:, None, None] + torch.stack([h.diag(), -h.diag()])
    jacobians = field.derivatives(moved.flatten(0, 2), 1)[0].unflatten(0, moved.shape[:3])
    hessian = (jacobians[:, 0] - jacobians[:, 1]).permute(0, 2, 3, 1) / (2 * h)
    return ((hessian + hessian.mT) / 2).to(u)


def isolate_failures(
    function: Callable[[Tensor], Tensor], rows: Tensor, errors: type[Exception]
) -> Tensor:
    """Apply a batched, shape-preserving function; each row at which it raises becomes NaN."""
    try:
        return function(rows)
    except errors:
        if len(rows) == 1:
            return torch.full_like(rows, torch.nan)
    return torch.cat([isolate_failures(function, half, errors) for half in rows.chunk(2)])

"""Large states as users hold them: shaped, and perhaps complex."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import UserError


class Shaped(Protocol):
    """A grid, or the modes of a mesh: whatever knows the form of the user's states."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def is_complex(self) -> bool: ...

    @property
    def dim(self) -> int: ...


def unflattened(form: Shaped, x: Any) -> Any:
    """Flat states `[..., dim]` as `[..., *shape]` ones of this `form`, real or complex."""
    half = form.dim // 2
    x = x[..., :half] + 1j * x[..., half:] if form.is_complex else x
    return x.reshape(*x.shape[:-1], *form.shape)


def flattened(grid: Shaped | None, u: Any) -> tuple[Any, Callable[[Any], Any]]:
    """States as flat `[..., dim]` ones, and the function that gives results their form back.

    Args:
        grid: None leaves the states as they are.
        u: Flat states, or `[..., *shape]` ones, as an array or a tensor. Complex fields may also
            be given by their parts, as `[..., 2, *shape]`.
    """
    if grid is None:
        return u, lambda x: x
    try:
        u = u if isinstance(u, Tensor) else np.asarray(u)
    except ValueError as error:
        raise UserError(f"A state must be a rectangular array of numbers: {error}") from None
    if 0 in u.shape:
        raise UserError(f"An array of shape {list(u.shape)} holds no state. Give one or more.")
    is_complex = u.is_complex() if isinstance(u, Tensor) else np.iscomplexobj(u)
    shape = (2,) * (grid.is_complex and not is_complex) + grid.shape
    if is_complex and not grid.is_complex:
        raise UserError("The state is complex, and this model's fields are real.")
    if tuple(u.shape[-len(shape) :]) != shape:
        if is_complex or u.shape[-1:] != (grid.dim,):
            raise UserError(
                f"This model takes {'complex ' * grid.is_complex}states of shape "
                f"{list(grid.shape)}, or flat real ones of {grid.dim} numbers, with any axes "
                f"before those. It was given {list(u.shape)}."
            )
        return u, lambda x: x
    flat = u.reshape(*u.shape[: -len(shape)], -1)
    if not is_complex:
        return flat, lambda x: x.reshape(*x.shape[:-1], *shape)
    flat = (torch.cat if isinstance(u, Tensor) else np.concatenate)([flat.real, flat.imag], -1)
    return flat, lambda x: unflattened(grid, x)

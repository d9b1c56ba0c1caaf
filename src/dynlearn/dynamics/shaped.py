"""States on a grid as users hold them: shaped, and perhaps complex."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.grid import Grid
from dynlearn.errors import UserError


def flattened(grid: Grid | None, u: Any) -> tuple[Any, Callable[[Any], Any]]:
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
    flat, half = u.reshape(*u.shape[: -len(shape)], -1), grid.dim // 2
    if is_complex:
        flat = (torch.cat if isinstance(u, Tensor) else np.concatenate)([flat.real, flat.imag], -1)

    def restored(x: Any) -> Any:
        x = x[..., :half] + 1j * x[..., half:] if is_complex else x
        return x.reshape(*x.shape[:-1], *shape)

    return flat, restored

"""The leading modes of a large state: the way to their coefficients, and back."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.dynamics.space import States

MODES = "modes/"  # begins the names of their stored tensors


def _like(values: ndarray, states: Any) -> Any:
    """An array in the kind, the precision and the place of these `states`."""
    if isinstance(states, Tensor):
        return torch.from_numpy(values).to(states)
    return values.astype(states.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Modes:
    """A proper orthogonal decomposition (POD): a flat state is about `mean + z @ basis`.

    Attributes:
        shape: Of the user's states.
        is_complex: Whether they are. A flat one then has all its real parts first.
        field_count: How many fields a state holds, each at the same points.
        fields_last: Whether the last axis counts them, and not the first.
        mean: `[dim]`. It is NaN at the points of a mask, such as land.
        basis: `[count, dim]`, orthonormal under the `weights`.
        weights: Of the inner product, `[dim]`. They give each field an equal share of a total
            variance of one, and are zero on the mask.
        left_out: `[1 + tried]`: the share of the held-out variance that 0, 1, 2, … modes miss.
        nodes: Where the points lie, `[points, 2]`; or `[0, 2]` if that is not known.
    """

    shape: tuple[int, ...]
    is_complex: bool
    field_count: int
    fields_last: bool
    mean: ndarray
    basis: ndarray
    weights: ndarray
    left_out: ndarray
    nodes: ndarray

    @property
    def dim(self) -> int:
        """The length of a flat state."""
        return len(self.mean)

    @property
    def count(self) -> int:
        """How many modes there are."""
        return len(self.basis)

    @property
    def mask(self) -> ndarray:
        """Which of the `[dim]` numbers of a state are never known."""
        return np.isnan(self.mean)

    def encode(self, u: States) -> States:
        """The coefficients `[..., count]` of flat states `[..., dim]`. The mask is not read."""
        anomaly = u - _like(self.mean, u)
        anomaly[..., np.flatnonzero(self.mask)] = 0
        return (anomaly * _like(self.weights, u)) @ _like(self.basis, u).T

    def decode(self, z: States) -> States:
        """The flat states `[..., dim]` of coefficients `[..., count]`, with NaN on the mask."""
        states = z @ _like(self.basis, z)
        states += _like(self.mean, z)
        states[..., np.flatnonzero(self.mask)] = np.nan  # so that no gradient comes from there
        return states

    def first_field(self, u: ndarray) -> ndarray:
        """Of flat states `[n, dim]`, as `[n, *points]`. Of a complex one, its real part."""
        x = u[:, : math.prod(self.shape)].reshape(len(u), *self.shape)
        if self.field_count == 1:
            return x
        if len(self.shape) == 1:
            return x[:, : self.shape[0] // self.field_count]
        return x[..., 0] if self.fields_last else x[:, 0]

    def tensors(self) -> dict[str, Tensor]:
        """What a run folder stores of it."""
        own = {x.name: np.asarray(getattr(self, x.name), float) for x in fields(self)}
        return {MODES + key: torch.from_numpy(np.ascontiguousarray(x)) for key, x in own.items()}

    @classmethod
    def among(cls, tensors: dict[str, Tensor]) -> "Modes":
        """Take back what `tensors` gave. Raises a `RuntimeError` if these hold no modes."""
        own = {key.removeprefix(MODES): x for key, x in tensors.items() if key.startswith(MODES)}
        found: dict[str, Any] = {key: x.double().numpy() for key, x in own.items()}
        try:
            found["shape"] = tuple(int(n) for n in found["shape"])
            for key, kind in {"is_complex": bool, "field_count": int, "fields_last": bool}.items():
                found[key] = kind(found[key].item())
            modes = cls(**found)
        except (KeyError, TypeError, ValueError) as error:
            raise RuntimeError("the modes are incomplete") from error
        dim = math.prod(modes.shape) * (1 + modes.is_complex)
        if {modes.mean.shape, modes.weights.shape, modes.basis.shape[1:]} != {(dim,)}:
            raise RuntimeError("the modes are another state's")
        return modes

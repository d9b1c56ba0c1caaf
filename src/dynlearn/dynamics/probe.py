"""The form in which the derivatives of two fields are compared."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.stencil import StencilField, window_index


@dataclass(frozen=True)
class Probe:
    """Bands of a common `radius` where both fields are stencils, else dense tensors.

    With a `basis` (a symmetric matrix), derivatives are taken along its rows and not along the
    coordinates. Sums of squares are the same in the banded form as in the dense one. With a
    `size`, they are of and along that many leading coordinates.
    """

    radius: int | None = None
    basis: Tensor | None = None
    size: int | None = None

    @classmethod
    def between(
        cls, a: Field, b: Field, basis: Tensor | None = None, size: int | None = None
    ) -> "Probe":
        if basis is None and isinstance(a, StencilField) and isinstance(b, StencilField):
            return cls(max(a.radius, b.radius))
        return cls(None, basis, size)

    def width(self, d: int) -> int:
        """Entries in one row of a Jacobian."""
        return d if self.radius is None else 2 * self.radius + 1

    def along(self, tensor: Tensor) -> Tensor:
        """Weigh the last axis by the basis. Any parameters after the state stay as they are."""
        if self.basis is None:
            return tensor
        extras = torch.eye(tensor.shape[-1] - len(self.basis)).to(self.basis)
        return tensor @ torch.block_diag(self.basis, extras).to(tensor)

    def actions(self, field: Field, u: Tensor, w: Tensor) -> Tensor:
        """J·w for `[batch, k, size]` directions."""
        missing = u.shape[1] - w.shape[2]
        if not missing:
            return field.actions(u, w)
        return field.actions(u, pad(w, (0, missing)))[..., :-missing]

    def derivatives(self, field: Field, u: Tensor, order: int) -> list[Tensor]:
        if self.radius is not None and isinstance(field, StencilField):
            margin = self.radius - field.radius
            bands = field.bands(u, order)
            return [pad(x, (margin,) * 2 * (x.ndim - 2)) for x in bands] if margin else bands
        jacobian, *higher = field.derivatives(u, order)
        if (n := self.size) is not None and n < u.shape[1]:
            jacobian, higher = jacobian[:, :n, :n], [x[:, :n, :n, :n] for x in higher]
        return [self.along(jacobian), *(self.along(self.along(x).mT) for x in higher)]

    def standardise(self, tensor: Tensor, scale: Tensor) -> Tensor:
        """A Jacobian or Hessian in coordinates that are divided by `scale`."""
        scale = scale[: self.size]
        inputs = (
            scale[None] if self.radius is None else scale[window_index(len(scale), self.radius)]
        )
        factor = inputs / scale[:, None]
        return tensor * (factor if tensor.ndim == 3 else factor[..., None] * inputs[:, None])

"""A field with a small constant added to it, which is as quick as the field itself."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.numerics.fields import Field
from dynlearn.numerics.formula import ONE, Formula
from dynlearn.numerics.jit import Kernel
from dynlearn.numerics.wrapped import Wrapped


class Disturbed(Wrapped):
    """`field(u) + offset`, for an offset `[full]`."""

    def __init__(self, field: Field, offset: Tensor) -> None:
        super().__init__(field)
        self.offset, self.dim = offset, len(offset)

    def forward(self, u: Tensor) -> Tensor:
        return self.inner.forward(u) + self.offset.to(u)

    def jvp(self, z: Tensor) -> Tensor:
        found = self.inner.jvp(z)
        return torch.cat([found[:, :1] + self.offset.to(z), found[:, 1:]], 1)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        if (undisturbed := self.inner.kernel(dtype)) is None:
            return None
        offset = self.offset.to("cpu", dtype).numpy()

        def run(z: np.ndarray, out: np.ndarray) -> None:
            undisturbed(z, out)
            out[:, 0] += offset

        return run

    def compiled(self, states: Tensor) -> bool:
        return self.inner.compiled(states)

    def formula(self) -> Formula | None:
        terms = [(i, ONE, ONE, x) for i, x in enumerate(self.offset.tolist())]
        own = self.inner.formula()
        return own and own.plus(Formula.polynomial(0, terms))

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        split = self.inner.stiff_split()
        return split and (split[0], Disturbed(split[1], self.offset))

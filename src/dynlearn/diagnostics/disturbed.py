"""A field with a small constant added to it, which is as quick as the field itself."""

import numpy as np
import torch
from torch import Tensor

from dynlearn.numerics.fields import Field
from dynlearn.numerics.formula import ONE, Formula
from dynlearn.numerics.jit import Kernel


class Disturbed(Field):
    """`field(u) + offset`, for an offset `[full]`."""

    def __init__(self, field: Field, offset: Tensor) -> None:
        super().__init__()
        self.field, self.offset, self.dim = field, offset, len(offset)

    def forward(self, u: Tensor) -> Tensor:
        return self.field.forward(u) + self.offset.to(u)

    def jvp(self, z: Tensor) -> Tensor:
        found = self.field.jvp(z)
        return torch.cat([found[:, :1] + self.offset.to(z), found[:, 1:]], 1)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        if (inner := self.field.kernel(dtype)) is None:
            return None
        offset = self.offset.to("cpu", dtype).numpy()

        def run(z: np.ndarray, out: np.ndarray) -> None:
            inner(z, out)
            out[:, 0] += offset

        return run

    def compiled(self, states: Tensor) -> bool:
        return self.field.compiled(states)

    def formula(self) -> Formula | None:
        terms = [(i, ONE, ONE, x) for i, x in enumerate(self.offset.tolist())]
        own = self.field.formula()
        return own and own.plus(Formula.polynomial(0, terms))

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        split = self.field.stiff_split()
        return split and (split[0], Disturbed(split[1], self.offset))

    def project(self, w: Tensor) -> Tensor:
        return self.field.project(w)

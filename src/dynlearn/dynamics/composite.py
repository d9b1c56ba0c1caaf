"""Fields made of other fields."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics._kernels.jit import Kernel, array, jit
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import Formula


class Hybrid(Field):
    """Known physics plus a part that reads and drives the first `size` of `dim` coordinates."""

    def __init__(self, known: Field | None, part: Field, dim: int, size: int) -> None:
        super().__init__()
        self.known, self.part, self.dim, self.size = known, part, dim, size
        self.beyond = dim - size
        self.solver = Field.solver if known is None else known.solver

    @property
    def learned(self) -> Any:
        """The model inside, which owns the weights."""
        return self.part.learned

    @property
    def device(self) -> torch.device:
        return next((x.device for x in self.parameters()), torch.device("cpu"))

    def at(self, u: np.ndarray) -> np.ndarray:
        return self.part.at(u) if self.known is None else super().at(u)

    def _sum(self, known: Tensor, part: Tensor) -> Tensor:
        return known + (pad(part, (0, self.beyond)) if self.beyond else part)

    def forward(self, u: Tensor) -> Tensor:
        if self.known is None:
            return self.part.forward(u)
        return self._sum(self.known.forward(u), self.part.forward(u[..., : self.size]))

    def jvp(self, z: Tensor) -> Tensor:
        if self.known is None:
            return self.part.jvp(z)
        return self._sum(self.known.jvp(z), self.part.jvp(z[..., : self.size]))

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        if self.known is None:
            return self.part.derivatives(u, order)
        return super().derivatives(u, order)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        part = self.part.kernel(dtype)
        if self.known is None or part is None:
            return part
        known, size = self.known.kernel(dtype), self.size
        if known is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            block = np.ascontiguousarray(z[..., :size])
            extra = np.empty_like(block)
            known(z, out)
            part(block, extra)
            _add_block(extra, out)

        return run

    def formula(self) -> Formula | None:
        part = self.part.formula()
        if self.known is None or part is None:
            return part
        if isinstance(self.known, Linear):
            return part.plus_linear(array(self.known.matrix.cpu().double()))
        known = self.known.formula()
        return known and part.plus(known)

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        if self.known is None:
            return self.part.stiff_split()
        if isinstance(self.known, Linear):
            return self.known.matrix, self.part
        split = self.known.stiff_split()
        return split and (split[0], Hybrid(split[1], self.part, self.size + self.beyond, self.size))

    def project(self, w: Tensor) -> Tensor:
        return w if self.beyond else self.part.project(w)


@jit
def _add_block(block: np.ndarray, out: np.ndarray) -> None:
    """out[..., :size] += block, for which NumPy takes as long as a small network does."""
    for member in range(block.shape[0]):
        for row in range(block.shape[1]):
            for i in range(block.shape[2]):
                out[member, row, i] += block[member, row, i]


class Linear(Field):
    """f(u) = matrix·u."""

    def __init__(self, matrix: Tensor, solver: str = Field.solver) -> None:
        super().__init__()
        self.matrix, self.solver, self.dim = matrix, solver, len(matrix)

    def forward(self, u: Tensor) -> Tensor:
        return u @ self.matrix.to(u).T

    def jvp(self, z: Tensor) -> Tensor:
        return self.forward(z)


class Difference(Field):
    """What is left of `whole` once `known` is taken away."""

    def __init__(self, whole: Field, known: Field) -> None:
        super().__init__()
        self.whole, self.known = whole, known

    def forward(self, u: Tensor) -> Tensor:
        return self.whole.forward(u) - self.known.forward(u)

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        return self.whole.actions(u, w) - self.known.actions(u, w)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        pairs = zip(self.whole.derivatives(u, order), self.known.derivatives(u, order), strict=True)
        return [whole - known for whole, known in pairs]


class Filtered(Field):
    """P·g(P·u) for a symmetric projection P, which keeps a field out of forbidden modes."""

    def __init__(self, inner: Field, projection: Tensor) -> None:
        super().__init__()
        self.inner, self.projection, self.dim = inner, projection, len(projection)

    @property
    def learned(self) -> Any:
        return self.inner.learned

    def project(self, w: Tensor) -> Tensor:
        return w @ self.projection.to(w)

    def forward(self, u: Tensor) -> Tensor:
        return self.project(self.inner.forward(self.project(u)))

    def jvp(self, z: Tensor) -> Tensor:
        return self.project(self.inner.jvp(self.project(z)))

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        filtered = []
        for tensor in self.inner.derivatives(self.project(u), order):
            for _ in range(tensor.ndim - 1):
                tensor = self.project(tensor.movedim(1, -1))
            filtered.append(tensor)
        return filtered

    def formula(self) -> Formula | None:
        inner, projection = self.inner.formula(), array(self.projection.cpu().double())
        return inner and inner.projected(projection, projection)

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        """The linear part commutes with the projection, and so keeps to the allowed modes."""
        split = self.inner.stiff_split()
        return split and (split[0], Filtered(split[1], self.projection))


class Crossed(Field):
    """States follow `driver`, while tangents follow the Jacobian of `tangent` at those states."""

    def __init__(self, driver: Field, tangent: Field) -> None:
        super().__init__()
        self.driver, self.tangent = driver, tangent

    def forward(self, u: Tensor) -> Tensor:
        return self.driver.forward(u)

    def jvp(self, z: Tensor) -> Tensor:
        return torch.cat([self.driver.jvp(z[:, :1]), self.tangent.jvp(z)[:, 1:]], 1)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        driver, tangent = self.driver.kernel(dtype), self.tangent.kernel(dtype)
        if driver is None or tangent is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            states = z[:, :1].copy()
            values = np.empty_like(states)
            tangent(z, out)
            driver(states, values)
            out[:, :1] = values

        return run

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        driver, tangent = self.driver.stiff_split(), self.tangent.stiff_split()
        if driver is None or tangent is None:
            return None
        matrices = isinstance(driver[0], Tensor) and isinstance(tangent[0], Tensor)
        if not (matrices and torch.equal(driver[0], tangent[0])):
            return None
        return driver[0], Crossed(driver[1], tangent[1])

    def project(self, w: Tensor) -> Tensor:
        return self.tangent.project(w)

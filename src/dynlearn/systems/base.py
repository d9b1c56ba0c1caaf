"""A reference system: a field, and all that is particular to it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.composite import Hybrid
from dynlearn.numerics.fields import Field
from dynlearn.numerics.jit import Kernel


@dataclass(frozen=True)
class PublishedLimits:
    """What counts as a failed rollout of this `duration`, where a paper has said so."""

    duration: float
    max_abs: float
    min_std: float  # of the lobe coordinate
    lobe_fraction: float
    lambda1: float


@dataclass(frozen=True)
class CaptureProtocol:
    """Displace states whose `coordinate` is `below` a level further down that coordinate."""

    coordinate: int
    below: float
    displacements: tuple[float, ...]
    localised_radius: float
    support_distance: float


class System(Field):
    """The field `known + target`, where a model learns `target`.

    `target` reads and drives the first `size` coordinates, which are also the ones that are
    perturbed, compared and plotted.
    """

    # Parameters that the learned part does not depend on: a stored model may run at other values.
    known_parameters: ClassVar[tuple[str, ...]] = ()
    lattice = False  # the coordinates are equivalent sites of a ring
    lobe_coordinate: int | None = None  # its sign tells which lobe a state is on
    limits: PublishedLimits | None = None
    capture: CaptureProtocol | None = None
    basis: Tensor | None = None  # shapes white noise into perturbations and probing directions
    has_field = True
    reproducible = True  # its parameters determine it, so its rollouts may be cached
    dim: int

    def __init__(
        self,
        target: Field,
        dim: int,
        known: Field | None = None,
        size: int | None = None,
        whole: Field | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.size = dim, size or dim
        self.target, self.known = target, known
        self.whole = Hybrid(known, target, dim, self.size) if whole is None else whole
        self.solver = self.whole.solver
        self.names = [f"u{i + 1}" for i in range(self.size)]

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """Float64 states from which the attractor is reached."""
        raise NotImplementedError

    def surrogate(self, learned: Field) -> Hybrid:
        """This system with `learned` in the place of `target`."""
        return Hybrid(self.known, learned, self.dim, self.size)

    def cost(self) -> dict[str, int]:
        """Calls spent so far, for a system whose calls are counted."""
        return {}

    def forward(self, u: Tensor) -> Tensor:
        return self.whole.forward(u)

    def rhs(self, t: float, u: np.ndarray) -> np.ndarray:
        return self.whole.rhs(t, u)

    def push(self, z: Tensor) -> Tensor:
        return self.whole.push(z)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        return self.whole.derivatives(u, order)

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        return self.whole.kernel(dtype)

    def stiff_split(self) -> tuple[Tensor, Field] | None:
        return self.whole.stiff_split()

    def project(self, w: Tensor) -> Tensor:
        return self.whole.project(w)


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise UserError(f"system.{name}={value}: use a whole number, {least} or more.")

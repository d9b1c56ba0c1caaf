"""Single-scale Lorenz 96, with nothing of the field known."""

import torch
from torch import Tensor

from dynlearn.systems.advection import Advection
from dynlearn.systems.base import System, normal, require_count


class Lorenz96Single(System):
    lattice = True

    def __init__(self, N: int = 40, F: float = 8.0) -> None:
        require_count("N", N, 5)
        super().__init__(Advection(N, damping=1, forcing=F), dim=N)
        self.forcing = F
        self.names = [f"X{k}" for k in range(N)]

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return self.forcing + normal(generator, count, self.dim)

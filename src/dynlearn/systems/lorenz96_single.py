"""Single-scale Lorenz 96, with nothing of the field known."""

import torch
from torch import Tensor

from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.systems.advection import Advection
from dynlearn.systems.base import System, normal, require_count


class Lorenz96Single(System):
    def __init__(self, N: int = 40, F: float = 8.0) -> None:
        require_count("N", N, 5)
        space = Space.of(N, names=[f"X{k}" for k in range(N)], lattice=True)
        super().__init__(Advection(N, damping=1, forcing=F), N, space=space)
        self.forcing, self.integrator = F, Integrator("rk4", 0.02)

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return self.forcing + normal(generator, count, self.dim)

"""A method is data: a few weights, and how states are perturbed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dynlearn.errors import UserError

# Each branch's terms, by the order of derivative that they compare.
TERMS = {"nominal": ("data", "jac", "hes"), "perturbed": ("mc", "mcjac", "mches")}


@dataclass(frozen=True)
class Method:
    """The size η of the perturbations, and the weight α of each term beside the data term."""

    eta: float = 0
    alpha_mc: float = 0
    alpha_mcjac: float = 0
    alpha_jac: float = 0
    alpha_hes: float = 0
    alpha_mches: float = 0
    directions: int | None = None  # Jacobian actions a state; None is the full Jacobian
    noise: str = "gaussian"
    mean_over: str | None = None  # "stencil" leaves the zeros outside a band out of the means

    def weight(self, term: str) -> float:
        """The weight of a `term` of `TERMS`."""
        return 1.0 if term == "data" else getattr(self, f"alpha_{term}")

    def order(self, branch: str) -> int:
        """The highest derivative that the branch compares, or -1 if it is not used."""
        return max((i for i, term in enumerate(TERMS[branch]) if self.weight(term)), default=-1)

    @property
    def highest_order(self) -> int:
        """The highest derivative that any term compares."""
        return max(map(self.order, TERMS))


def draw_noise(kind: str, count: int, size: int, generator: torch.Generator) -> Tensor:
    """Standard normal rows. Antithetic ones come in opposite pairs; Sobol ones cover evenly."""
    if kind == "sobol":
        if size > torch.quasirandom.SobolEngine.MAXDIM:
            raise UserError(f"method.noise=sobol cannot fill {size} dimensions. Use gaussian.")
        seed = int(torch.randint(2**31, (), generator=generator))
        engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
        return torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(1e-10, 1 - 1e-10))
    if kind == "antithetic":
        half = draw_noise("gaussian", math.ceil(count / 2), size, generator)
        return torch.stack([half, -half], 1).flatten(0, 1)[:count]
    return torch.randn(count, size, generator=generator).double()


def draw_directions(shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Random signs w: the mean of ‖A·w‖² is ‖A‖², with less variance than Gaussian ones give."""
    return 2.0 * torch.randint(2, shape, generator=generator) - 1

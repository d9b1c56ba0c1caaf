"""A method is data: a few weights, and how states are perturbed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.losses.paper import PAPER
from dynlearn.losses.term import BRANCHES, LossTerm

# The names of the paper's terms, on each branch.
TERMS = {x: tuple(name for name, kind in PAPER.items() if kind.branch == x) for x in BRANCHES}


class Weighted(NamedTuple):
    """A term, and what it is multiplied by in the loss."""

    weight: float
    term: LossTerm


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
    terms: Mapping[str, Weighted] = field(default_factory=dict, hash=False)  # beyond the paper's

    def weight(self, term: str) -> float:
        """The weight of the `term` of this name."""
        if term in self.terms:
            return self.terms[term].weight
        return 1.0 if term == "data" else getattr(self, f"alpha_{term}")

    @cached_property
    def weighted(self) -> dict[str, Weighted]:
        """The terms that have a weight, by name."""
        paper = {name: Weighted(self.weight(name), kind()) for name, kind in PAPER.items()}
        return {name: x for name, x in (paper | dict(self.terms)).items() if x.weight}

    def order(self, branch: str) -> int:
        """The highest derivative that the branch compares, or -1 if it is not used."""
        terms = (x.term for x in self.weighted.values())
        return max((term.order for term in terms if term.branch == branch), default=-1)

    @property
    def highest_order(self) -> int:
        """The highest derivative that any term compares."""
        return max(map(self.order, BRANCHES))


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

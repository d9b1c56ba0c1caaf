"""Constant, linear and quadratic terms by least squares, and a network for what they leave."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics.formula import TERM, Formula, plain_inputs
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.errors import UserError
from dynlearn.models.base import Model, ScalingData
from dynlearn.models.mlp import MLP

MOST_INPUTS = 80  # 3,321 terms for each output
MOST_NUMBERS, ROWS_A_TERM = (
    6_000_000,
    4,
)  # of the samples' terms; many samples are thinned to so few
NEGLIGIBLE = 1e-6  # a remainder below this share of the rates is rounding, and gets no network


def term_count(inputs: int) -> int:
    """How many constant, linear and quadratic terms one output has."""
    return (inputs + 1) * (inputs + 2) // 2


class Quadratic(Model):
    """Output o is xᵀ·form[:, :, o]·x, where x is a one followed by the scaled inputs."""

    dense = linear_in_weights = True
    degree: ClassVar[int] = 2
    form: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, dim: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        if dim > MOST_INPUTS:
            raise UserError(
                f"model={type(self).__name__.lower()} takes up to {MOST_INPUTS} inputs, and this "
                f"system has {dim}. Use model=stencil, model=spectral or model=mlp."
            )
        self.dim, self.rest = dim, MLP(dim, width, max(depth, 1), outputs)
        self.bare = depth == 0  # it never gets a network
        self.register_buffer("form", torch.zeros(1 + dim, 1 + dim, outputs))
        self.register_buffer("shift", torch.zeros(dim))
        self.register_buffer("scale", torch.ones(dim))
        self._rate_scale, self._has_rest = torch.ones(outputs), True

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        return cls(inputs, keys["width"], keys["depth"], outputs)

    @property
    def trainable(self) -> bool:
        return self._has_rest

    def load_tensors(self, tensors: dict[str, Tensor]) -> None:
        super().load_tensors(tensors)
        self._has_rest = bool(self.rest.network.output_scale.any())

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        self.rest.adapt(sample, input_scale)
        network = self.rest.network
        for part in (network.weights[-1], network.biases[-1], network.output_shift, self.form):
            part.zero_()
        self.shift.copy_(sample.states.mean(0))
        self.scale.copy_(sample.scale)
        self._rate_scale = sample.rate_scale
        self.absorb(sample.states, sample.rates)

    @torch.no_grad()
    def absorb(self, states: Tensor, missing: Tensor) -> bool:
        i, j = map(torch.from_numpy, self._factors())
        most = max(MOST_NUMBERS // len(i), ROWS_A_TERM * len(i))
        x, missing = (
            self._inputs(spread_evenly(states, most).double()),
            spread_evenly(missing, most),
        )
        terms = x[:, i].mul_(x[:, j])
        sizes = terms.norm(dim=0).clamp(min=1e-300)
        found = torch.linalg.lstsq(
            terms.div_(sizes), missing.double(), 1e-11, driver="gelsd"
        ).solution
        half = torch.zeros_like(self.form, dtype=torch.float64)
        half[i, j] = found / sizes[:, None] / 2
        self.form += (half + half.transpose(0, 1)).to(self.form)
        left = (missing - terms @ found).square().mean(0).sqrt()
        self._has_rest = bool((left > NEGLIGIBLE * self._rate_scale).any()) or len(x) < 2 * len(i)
        self._has_rest &= not self.bare
        least = NEGLIGIBLE * self._rate_scale
        self.rest.network.output_scale.copy_(2 * left.maximum(least) * self._has_rest)
        return True

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """For each term, the places in x of its two factors."""
        i, j = np.triu_indices(len(self.form))
        return (i, j) if self.degree == 2 else (i[i == 0], j[i == 0])

    def _inputs(self, u: Tensor) -> Tensor:
        x = (u - self.shift.to(u)) / self.scale.to(u)
        return torch.cat([torch.ones_like(x[..., :1]), x], -1)

    def _halves(self, x: Tensor) -> Tensor:
        """Half of each output's derivative in x: `[..., 1 + n, outputs]`."""
        return (x @ self.form.to(x).flatten(1)).unflatten(-1, self.form.shape[1:])

    def forward(self, u: Tensor) -> Tensor:
        x = self._inputs(u)
        values = (x[..., None] * self._halves(x)).sum(-2)
        return values + self.rest.forward(u) if self._has_rest else values

    def jvp(self, z: Tensor) -> Tensor:
        x = self._inputs(z[:, 0])
        tangents = torch.nn.functional.pad(2 * z[:, 1:] / self.scale.to(z), (1, 0))
        of_terms = torch.cat([x[:, None], tangents], 1) @ self._halves(x)
        return of_terms + self.rest.jvp(z) if self._has_rest else of_terms

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        scale = self.scale.to(u)
        found = [2 * self._halves(self._inputs(u))[:, 1:].mT / scale]
        if order == 2:
            hessian = 2 * self.form.to(u)[1:, 1:].permute(2, 0, 1) / scale / scale[:, None]
            found.append(hessian.expand(len(u), -1, -1, -1))
        if not self._has_rest:
            return found
        return [a + b for a, b in zip(found, self.rest.derivatives(u, order), strict=True)]

    def formula(self) -> Formula | None:
        if not compilable(self.form):
            return None
        form, shift, scale = (array(x.double()) for x in (self.form, self.shift, self.scale))
        a, b = (x[:, None] for x in self._factors())
        terms = np.empty((len(a), form.shape[2]), TERM)
        terms["target"], terms["a"], terms["b"] = np.arange(form.shape[2]), a - 1, b - 1
        terms["weight"] = (form[a, b] + form[b, a])[:, 0] / (1 + (a == b))
        own = Formula(plain_inputs(len(shift), shift, 1 / scale), terms.ravel())
        rest = self.rest.formula() if self._has_rest else None
        return own if rest is None else rest.plus(own)


class Semilinear(Quadratic):
    """Without the quadratic terms.

    A network levels off beyond its samples, where noise may take a rollout. The linear terms that
    fit a bounded path are stable, and go on pulling it back.
    """

    degree = 1

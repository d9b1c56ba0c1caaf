"""Linear terms, and products of three linear forms of which one passes through a tanh."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics.formula import Formula, gated_layers, plain_inputs
from dynlearn.models.base import Model, ScalingData

QUIET = 0.02  # the products start this small, beside the linear terms that least squares gives
OPEN = 20.0  # the tanh of this is one, to the last bit


class Products(Model):
    """rates = L·x + Σⱼ wⱼ (aⱼ·x + αⱼ)(bⱼ·x + βⱼ) tanh(cⱼ·x + γⱼ), for scaled inputs x.

    A projection of a PDE onto its modes is a sum of products of linear forms, each the value of a
    field at some point. A unit with an open gate is quadratic, and one with a faint gate cubic.

    Args:
        inputs: How many numbers it reads.
        width: How many products.
        outputs: How many rates it gives.
    """

    first_order_steps = 4000
    twice_differentiable = True
    input_shift: Tensor
    input_scale: Tensor
    output_shift: Tensor
    output_scale: Tensor

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.dim = inputs
        # The first column of the forms and of the matrix is the constant term.
        self.forms = nn.Parameter(torch.zeros(3, width, 1 + inputs))
        self.weights = nn.Parameter(torch.zeros(outputs, width))
        self.matrix = nn.Parameter(torch.zeros(outputs, 1 + inputs))
        for side, size in (("input", inputs), ("output", outputs)):
            self.register_buffer(f"{side}_shift", torch.zeros(size))
            self.register_buffer(f"{side}_scale", torch.ones(size))

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        return cls(inputs, keys["width"], outputs)

    @torch.no_grad()
    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        for weight, size in ((self.forms, 1), (self.weights, QUIET)):
            bound = size * weight.shape[-1] ** -0.5
            weight.uniform_(-bound, bound, generator=generator)

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        sample.scale_(self, input_scale, sample.alike)
        # Coefficients share one unit, and the leading ones matter most to every product.
        own = self.input_scale[: len(self.matrix)]
        own.fill_(own.square().mean().sqrt())
        x = self._scaled(sample.states)
        y = (sample.rates - self.output_shift) / self.output_scale
        self.matrix.copy_(torch.linalg.lstsq(x.double(), y.double(), 1e-6, driver="gelsd")[0].T)

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.input_shift, self.input_scale

    def _scaled(self, u: Tensor) -> Tensor:
        """A one, and then the scaled inputs."""
        return pad((u - self.input_shift.to(u)) / self.input_scale.to(u), (1, 0), value=1.0)

    def _forms(self, x: Tensor) -> tuple[Tensor, ...]:
        return linear(x, self.forms.flatten(0, 1).to(x)).chunk(3, -1)

    def _changes(self, x: Tensor, products: Tensor) -> Tensor:
        """The part of the rates that is linear in the scaled inputs and in their products."""
        sums = linear(x, self.matrix.to(x)) + linear(products, self.weights.to(x))
        return sums * self.output_scale.to(x)

    def forward(self, u: Tensor) -> Tensor:
        a, b, c = self._forms(x := self._scaled(u))
        return self._changes(x, a * b * c.tanh()) + self.output_shift.to(u)

    def jvp(self, z: Tensor) -> Tensor:
        if z.shape[1] == 1:
            return self.forward(z[:, 0])[:, None]
        x, w = self._scaled(z[:, :1]), pad(z[:, 1:] / self.input_scale.to(z), (1, 0))
        (a, b, c), (da, db, dc) = self._forms(x), self._forms(w)
        gate = c.tanh()
        tangents = da * (b * gate) + db * (a * gate) + dc * (a * b * (1 - gate**2))
        values = self._changes(x, a * b * gate) + self.output_shift.to(z)
        return torch.cat([values, self._changes(w, tangents)], 1)

    def working_numbers(self, columns: int, order: int) -> int:
        return 6 * columns * self.weights.shape[1]

    def formula(self) -> Formula | None:
        """The linear terms are further products, each of an input, a one and an open gate."""
        if not compilable(self.forms):
            return None
        own, size = array(self.forms.double()), self.forms.shape[2]
        plain = np.zeros((3, size - 1, size))
        plain[0, :, 1:], plain[1, :, 0], plain[2, :, 0] = np.eye(size - 1), 1, OPEN
        both = torch.cat([self.matrix[:, :1], self.weights, self.matrix[:, 1:]], 1).double()
        weights = array(both * self.output_scale[:, None])
        constant = weights[:, 0] + array(self.output_shift.double())
        layers = gated_layers(np.concatenate([own, plain], 1), weights[:, 1:], constant)
        shift, scale = (array(x.double()) for x in self.extent())
        return Formula(plain_inputs(size - 1, shift, 1 / scale), layers=layers)

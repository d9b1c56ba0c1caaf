"""Linear terms, and products of three linear forms of which one passes through a tanh."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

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
    input_shift: Tensor
    input_scale: Tensor
    output_shift: Tensor
    output_scale: Tensor

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.dim = inputs
        self.forms = nn.Parameter(torch.zeros(3 * width, inputs))
        self.offsets = nn.Parameter(torch.zeros(3 * width))
        self.weights = nn.Parameter(torch.zeros(outputs, width))
        self.matrix = nn.Parameter(torch.zeros(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs))
        for side, size in (("input", inputs), ("output", outputs)):
            self.register_buffer(f"{side}_shift", torch.zeros(size))
            self.register_buffer(f"{side}_scale", torch.ones(size))

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        return cls(inputs, keys["width"], outputs)

    @torch.no_grad()
    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        inputs, width = self.forms.shape[1], self.weights.shape[1]
        bounds = inputs**-0.5, inputs**-0.5, QUIET * width**-0.5
        for weight, bound in zip((self.forms, self.offsets, self.weights), bounds, strict=True):
            weight.uniform_(-bound, bound, generator=generator)

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        sample.scale_(self, input_scale, sample.alike)
        # Coefficients share one unit, and the leading ones matter most to every product.
        own = self.input_scale[: len(self.bias)]
        own.fill_(own.square().mean().sqrt())
        x = (sample.states - self.input_shift) / self.input_scale
        y = (sample.rates - self.output_shift) / self.output_scale
        self.matrix.copy_(torch.linalg.lstsq(x.double(), y.double(), 1e-6, driver="gelsd")[0].T)

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.input_shift, self.input_scale

    def _scaled(self, u: Tensor) -> Tensor:
        return (u - self.input_shift.to(u)) / self.input_scale.to(u)

    def _rates(self, x: Tensor, products: Tensor) -> Tensor:
        """What is linear in the scaled inputs and in their products."""
        sums = linear(x, self.matrix.to(x)) + linear(products, self.weights.to(x))
        return sums * self.output_scale.to(x)

    def _constant(self, like: Tensor) -> Tensor:
        return (self.bias * self.output_scale + self.output_shift).to(like)

    def forward(self, u: Tensor) -> Tensor:
        x = self._scaled(u)
        a, b, c = linear(x, self.forms.to(x), self.offsets.to(x)).chunk(3, -1)
        return self._rates(x, a * b * c.tanh()) + self._constant(x)

    def jvp(self, z: Tensor) -> Tensor:
        if z.shape[1] == 1:
            return self.forward(z)
        x, w = self._scaled(z[:, :1]), z[:, 1:] / self.input_scale.to(z)
        a, b, c = linear(x, self.forms.to(x), self.offsets.to(x)).chunk(3, -1)
        da, db, dc = linear(w, self.forms.to(x)).chunk(3, -1)
        gate = c.tanh()
        changes = da * (b * gate) + db * (a * gate) + dc * (a * b * (1 - gate**2))
        values = self._rates(x, a * b * gate) + self._constant(x)
        return torch.cat([values, self._rates(w, changes)], 1)

    def working_numbers(self, columns: int, order: int) -> int:
        return 2 * columns * len(self.forms)

    def formula(self) -> Formula | None:
        """The linear terms are further products, each of an input, a one and an open gate."""
        if not compilable(self.forms):
            return None
        forms = array(torch.cat([self.offsets[:, None], self.forms], 1).double())
        inputs = forms.shape[1] - 1
        own, plain = forms.reshape(3, -1, 1 + inputs), np.zeros((3, inputs, 1 + inputs))
        plain[0, :, 1:], plain[1, :, 0], plain[2, :, 0] = np.eye(inputs), 1, OPEN
        weights = torch.cat([self.weights, self.matrix], 1).double() * self.output_scale[:, None]
        layers = gated_layers(
            np.concatenate([own, plain], 1), array(weights), array(self._constant(weights))
        )
        shift, scale = (array(x.double()) for x in self.extent())
        return Formula(plain_inputs(inputs, shift, 1 / scale), layers=layers)

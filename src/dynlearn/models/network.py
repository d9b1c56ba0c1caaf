"""A tanh network with fixed input and output scaling, applied at one site or at many."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.dynamics._kernels.jets import NO_PAIRS, Net
from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics._kernels.product import panels_beat_blas
from dynlearn.dynamics.formula import Formula, Layers, plain_inputs
from dynlearn.errors import UserError
from dynlearn.models.autograd import Bands, Jet, Sensitivities


def _upper_triangle(inputs: int) -> np.ndarray:
    """The pairs that give each second derivative a column, after the value and the tangents."""
    a, b = np.triu_indices(inputs)
    return 1 + np.stack([a, b, inputs + np.arange(len(a))], 1)


class Network(nn.Module):
    """`forward` is plain PyTorch. `jet` gives the same numbers, and derivatives, by compiled code.

    Args:
        index: `[sites, inputs]`: the coordinates that are the network's inputs at each site.
        width: Units in a hidden layer.
        depth: Hidden layers.
        outputs: Numbers that it gives at each site.
    """

    input_shift: Tensor
    input_scale: Tensor
    output_shift: Tensor
    output_scale: Tensor

    def __init__(self, index: Tensor, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        inputs = index.shape[1]
        self.index = index.numpy().astype(np.uint32)
        self.sizes = np.array([inputs, *[width] * depth, outputs])
        shapes = [(int(n_out), int(n_in)) for n_in, n_out in pairwise(self.sizes)]
        self.weights = nn.ParameterList(torch.zeros(shape) for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(shape[0]) for shape in shapes)
        for side, size in (("input", inputs), ("output", outputs)):
            self.register_buffer(f"{side}_shift", torch.zeros(size))
            self.register_buffer(f"{side}_scale", torch.ones(size))
        self._shared: tuple[Tensor, tuple[Any, ...]] | None = None
        self._wanted = Sensitivities()

    @torch.no_grad()
    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        """`he`: He-normal weights and zero biases. `uniform`: both within ±1/√inputs."""
        for weight, bias in zip(self.weights, self.biases, strict=True):
            bound = weight.shape[1] ** -0.5
            if scheme == "he":
                weight.normal_(0, math.sqrt(2) * bound, generator=generator)
            else:
                weight.uniform_(-bound, bound, generator=generator)
                bias.uniform_(-bound, bound, generator=generator)

    def forward(self, inputs: Tensor) -> Tensor:
        x = (inputs - self.input_shift) / self.input_scale
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = nn.functional.linear(x.tanh() if layer else x, weight.to(x.dtype), bias.to(x.dtype))
        return (x * self.output_scale + self.output_shift).to(inputs.dtype)

    def _in_order(self) -> list[Tensor]:
        return [x for layer in zip(self.weights, self.biases, strict=True) for x in layer]

    def vector(self) -> Tensor:
        """Each layer's weights, then its biases."""
        return torch.cat([x.flatten() for x in self._in_order()])

    @torch.no_grad()
    def assign(self, vector: Tensor) -> None:
        parts = self._in_order()
        for part, values in zip(parts, vector.split([x.numel() for x in parts]), strict=True):
            part.copy_(values.view_as(part))

    def sensitivities(self, outputs: Tensor, out: np.ndarray) -> None:
        """Add the derivatives of `[rows, k]` outputs in `vector()` to `out[k, weight, row]`.

        The outputs may be any function of `jet`s, taken with gradients on, in which a row depends
        on its own states alone. It costs k backward passes.
        """
        if not compilable(outputs):
            raise UserError(
                "Gauss–Newton and shooting need the compiled kernels, which run on a CPU and not "
                "under NUMBA_DISABLE_JIT=1. Unset it, or use optimizer.name=soap."
            )
        try:
            for k, rows in enumerate(out):
                self._wanted.rows, seed = rows, torch.zeros_like(outputs)
                seed[:, k] = 1
                torch.autograd.grad(outputs, self.biases[-1], seed, retain_graph=True)
        finally:
            self._wanted.rows = None

    def _pack(self, dtype: torch.dtype) -> tuple[Tensor, tuple[Any, ...]]:
        """The weights as one vector, and the kernels' other constant arguments."""
        if self._shared is not None and self._shared[0].dtype == dtype:
            return self._shared
        theta = self.vector()
        inputs = torch.stack([self.input_shift, 1 / self.input_scale]).to(dtype)
        outputs = torch.stack([self.output_shift, self.output_scale]).to(dtype)
        constants = self.sizes, panels_beat_blas(), self.index, array(inputs), array(outputs)
        return theta.to(dtype), constants

    @contextmanager
    def packed(self) -> Iterator[None]:
        """Pack the weights once for all the calls inside. They must not change meanwhile."""
        weight = self.weights[0]
        self._shared = self._pack(weight.dtype) if weight.is_cpu else None
        try:
            yield
        finally:
            self._shared = None

    def jet(self, z: Tensor, order: int = 0) -> Tensor:
        """`Field.jvp` for a CPU tensor, differentiable once.

        With an `order`, z is `[batch, 1, d]`, and the rows returned are the value, the derivative
        in each input and, at order 2, the upper triangle of second derivatives.
        """
        theta, constants = self._pack(z.dtype)
        sites, inputs = self.index.shape
        pairs = _upper_triangle(inputs) if order == 2 else NO_PAIRS
        net = Net._make((array(theta), *constants, pairs))
        if order and sites > 1:
            return Bands.apply(z, theta, net[1:], partial(net.stores, len(z)))
        keep = torch.is_grad_enabled() and (theta.requires_grad or z.requires_grad)
        if not order and not keep:
            out = z.new_empty(*z.shape[:2], sites * int(self.sizes[-1]))
            net.jvp(array(z), out.numpy())
            return out
        stores = net.stores(len(z), 1 + inputs + len(pairs) if order else z.shape[1], keep)
        return Jet.apply(z, theta, (*net[1:], stores), self._wanted)

    def formula(self) -> Formula | None:
        """The sites' outputs, in order, are the rates of the first coordinates."""
        if not compilable(self.weights[0]):
            return None
        shifts = torch.cat([self.input_shift, self.output_shift]).double()
        factors = torch.cat([1 / self.input_scale.double(), self.output_scale.double()])
        pairs = zip(self.weights, self.biases, strict=True)
        layers = Layers(
            reads=self.index.astype(int),
            targets=np.arange(len(self.index) * self.sizes[-1]).reshape(len(self.index), -1),
            scaling=array(torch.stack([shifts, factors], 1)),
            matrices=[array(torch.cat([bias[None], weight.T])) for weight, bias in pairs],
        )
        return Formula(plain_inputs(int(self.index.max()) + 1), layers=layers)

"""A dense network as a field: it assumes no structure."""

from typing import Any

import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import compilable
from dynlearn.dynamics.fields import unpack_symmetric
from dynlearn.models.base import Model, NetworkModel
from dynlearn.models.delayed import Delayed
from dynlearn.models.network import Network


class MLP(NetworkModel):
    """A tanh network from `dim` inputs, through `depth` hidden layers of `width`, to `outputs`."""

    dense = takes_kinks = True
    first_order_steps = 10_000

    def __init__(self, dim: int, width: int, depth: int, outputs: int | None = None) -> None:
        super().__init__()
        self.dim = dim
        self.network = Network(torch.arange(dim)[None], width, depth, outputs or dim)

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        width, depth = keys["width"], keys["depth"]
        if delays := keys.get("delays"):
            given, dt, spacing = inputs - outputs, keys.get("dt", 1.0), keys.get("spacing", 1.0)
            # A record's inputs are part of each row. A path's parameters, and any time, come last.
            each = 0 if keys.get("along_path") or not given else len(keys["space"].parameters)
            extras = given - each
            columns = (inputs - extras) // delays - each
            return Delayed(columns, delays, width, depth, dt, spacing, each, extras)
        return cls(inputs, width, depth, outputs)

    def forward(self, u: Tensor) -> Tensor:
        return self.network(u)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        if not compilable(u):
            return super().derivatives(u, order)
        return split_jet(self.network.jet(u[:, None], order), u.shape[1])


def split_jet(jet: Tensor, inputs: int) -> list[Tensor]:
    """The first derivatives in a `Network.jet` and, if it has them, the second."""
    first, second = jet[:, 1 : 1 + inputs].mT, jet[:, 1 + inputs :]
    return [first, unpack_symmetric(second, inputs)] if second.shape[1] else [first]

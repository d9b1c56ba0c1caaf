"""One small network shared by all the sites of a ring: local and translation-equivariant."""

from typing import Any

import torch
from torch import Tensor
from torch.func import grad, hessian, vmap

from dynlearn.dynamics._kernels.jit import compilable
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stencil import StencilField, as_dense, window_index
from dynlearn.errors import UserError
from dynlearn.models.base import Model, NetworkModel, ScalingData
from dynlearn.models.embedded import Features
from dynlearn.models.mlp import split_jet
from dynlearn.models.network import Network


class StencilNetwork(StencilField, NetworkModel):
    """The rate at each of `sites` is one network of the `radius` neighbours on either side."""

    local = True
    first_order_steps = 4000
    index: Tensor

    def __init__(self, sites: int, radius: int, width: int, depth: int) -> None:
        super().__init__(sites, radius)
        self.register_buffer("index", window_index(sites, radius), persistent=False)
        self.network = Network(self.index, width, depth, outputs=1)

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        size = keys["radius"], keys["width"], keys["depth"]
        if keys["features"] is None:
            return cls(inputs, *size)
        return FeatureStencil(keys["space"], keys["features"], *size)

    def forward(self, u: Tensor) -> Tensor:
        return self.network(u[..., self.index])[..., 0]

    def bands(self, u: Tensor, order: int) -> list[Tensor]:
        if compilable(u):
            return split_jet(self.network.jet(u[:, None], order), self.index.shape[1])
        return self.bands_by_autodiff(u, order)

    def bands_by_autodiff(self, u: Tensor, order: int) -> list[Tensor]:
        """`bands` in plain PyTorch, for a device that the kernels do not run on."""

        def value(window: Tensor) -> Tensor:
            return self.network(window)[0]

        functions = (grad(value), hessian(value))[:order]
        return [vmap(vmap(function))(u[:, self.index]) for function in functions]


class FeatureStencil(NetworkModel):
    """A stencil whose sites read features: their neighbours', and those that all of them share."""

    index: Tensor

    def __init__(
        self, space: Space, features: Features, radius: int, width: int, depth: int
    ) -> None:
        super().__init__()
        StencilField(space.dim, radius)  # refuses a ring that is too small
        if 0 < len(space.angles) < space.dim:
            raise UserError(
                f"system.angles={list(space.angles)}: the sites of model=stencil are all alike. "
                "List every coordinate, or use model=mlp."
            )
        sources = torch.from_numpy(features.sources)
        own = (sources < space.dim).nonzero().view(-1, space.dim)
        shared = (sources >= space.dim).nonzero().view(1, -1).expand(space.dim, -1)
        index = torch.cat([*own[:, window_index(space.dim, radius)], shared], 1)
        self.register_buffer("index", index, persistent=False)
        self.dim, self.network = len(features), Network(index, width, depth, outputs=1)

    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        super().adapt(sample, input_scale)
        self.network.input_shift.copy_(sample.states.mean(0)[self.index].mean(0))
        self.network.input_scale.copy_(input_scale * sample.scale[self.index].mean(0))

    def forward(self, u: Tensor) -> Tensor:
        return self.network(u[..., self.index])[..., 0]

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        if not compilable(u):
            return super().derivatives(u, order)
        bands = split_jet(self.network.jet(u[:, None], order), self.index.shape[1])
        sites = len(self.index)  # a jet has room for every feature
        return as_dense([x[:, :sites] for x in bands], self.index, u.shape[1])

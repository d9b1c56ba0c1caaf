"""One small network shared by all the sites of a ring: local and translation-equivariant."""

import torch
from torch import Tensor
from torch.func import grad, hessian, vmap

from dynlearn.models.mlp import split_jet
from dynlearn.models.network import Network
from dynlearn.numerics.jit import Kernel, compilable
from dynlearn.numerics.stencil import StencilField, window_index


class StencilNetwork(StencilField):
    index: Tensor

    def __init__(self, sites: int, radius: int, width: int, depth: int) -> None:
        super().__init__(sites, radius)
        self.register_buffer("index", window_index(sites, radius), persistent=False)
        self.network = Network(self.index, width, depth, outputs=1)

    def forward(self, u: Tensor) -> Tensor:
        return self.network(u[..., self.index])[..., 0]

    def push(self, z: Tensor) -> Tensor:
        if compilable(z) and torch.is_grad_enabled():
            return self.network.jet(z)
        return super().push(z)

    def bands(self, u: Tensor, order: int) -> list[Tensor]:
        if compilable(u):
            return split_jet(self.network.jet(u[:, None], order), self.index.shape[1])
        return self.bands_by_autodiff(u, order)

    def bands_by_autodiff(self, u: Tensor, order: int) -> list[Tensor]:
        def value(window: Tensor) -> Tensor:
            return self.network(window)[0]

        functions = (grad(value), hessian(value))[:order]
        return [vmap(vmap(function))(u[:, self.index]) for function in functions]

    def kernel(self, dtype: torch.dtype) -> Kernel:
        return self.network.kernel(dtype)

"""The user's own `nn.Module`, between our scaling of its inputs and of its outputs."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from dynlearn.errors import UserError
from dynlearn.models.base import Model, ScalingData
from dynlearn.simulators.code import describe, load_function

KEY = "model.factory"


def _built(factory: Any, dim: int, seed: int) -> nn.Module:
    if isinstance(factory, nn.Module):
        return copy.deepcopy(factory)
    build = load_function(KEY, factory, instantiate=False)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            module = build(dim)
    except Exception as error:
        raise UserError(f"{KEY} failed when called as build({dim}).\n{describe(error)}") from None
    if not isinstance(module, nn.Module):
        raise UserError(f"{KEY} returned a {type(module).__name__}. Return an nn.Module.")
    return module


class UsersModel(Model):
    """With angles or a forcing the module gets their features, and its spare outputs go unused."""

    user_defined = True
    input_shift: Tensor
    input_scale: Tensor
    output_shift: Tensor
    output_scale: Tensor

    def __init__(self, factory: Any, dim: int, outputs: int, seed: int) -> None:
        super().__init__()
        self.dim, self.outputs = dim, outputs
        # A field is a function of its state alone: no dropout, and no statistics of a batch.
        self.module = _built(factory, dim, seed).cpu().eval()
        for side, size in (("input", dim), ("output", outputs)):
            self.register_buffer(f"{side}_shift", torch.zeros(size))
            self.register_buffer(f"{side}_scale", torch.ones(size))
        self.float()._check(dim)

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        return cls(keys["factory"], inputs, outputs, keys["seed"])

    def _check(self, dim: int) -> None:
        rows = torch.linspace(-1, 1, (dim + 1) * dim).reshape(-1, dim)
        try:
            with torch.no_grad():
                shape = list(self.module(rows).shape)
            torch.func.jvp(self.module, (rows,), (rows,))
        except Exception as error:
            raise UserError(
                f"The module of {KEY} must take a tensor {list(rows.shape)}, and allow "
                f"forward-mode derivatives.\n{describe(error)}"
            ) from None
        if shape != list(rows.shape):
            raise UserError(
                f"The module of {KEY} maps {list(rows.shape)} to {shape}. Keep the shape."
            )
        if not any(True for _ in self.module.parameters()):
            raise UserError(f"The module of {KEY} has no parameters. Give it some to learn.")
        if not any(x.requires_grad for x in self.module.parameters()):
            self.module.requires_grad_()

    def train(self, mode: bool = True) -> "UsersModel":
        return super().train(False)

    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        sample.scale_(self, input_scale, sample.alike)

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.input_shift, self.input_scale

    def forward(self, u: Tensor) -> Tensor:
        x = ((u - self.input_shift) / self.input_scale).to(self.input_shift)
        y = self.module(x.reshape(-1, x.shape[-1])).reshape(x.shape)[..., : self.outputs]
        return (y * self.output_scale + self.output_shift).to(u.dtype)

"""The user's own `nn.Module`, between our scaling of its inputs and of its outputs."""

import copy
import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from dynlearn.dynamics.grid import Grid
from dynlearn.errors import UserError
from dynlearn.models.base import Model, ScalingData
from dynlearn.systems.simulators.code import describe, load_function

KEY = "model.factory"


def _built(factory: Any, dim: int, seed: int, args: dict[str, Any]) -> nn.Module:
    if isinstance(factory, nn.Module):
        if args:
            raise UserError("model.args needs a function that builds the module, as build(dim).")
        return copy.deepcopy(factory)
    build = load_function(KEY, factory, instantiate=False)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            module = build(dim, **args)
    except Exception as error:
        call = ", ".join([str(dim), *(f"{name}={x!r}" for name, x in args.items())])
        raise UserError(f"{KEY} failed when called as build({call}).\n{describe(error)}") from None
    if not isinstance(module, nn.Module):
        raise UserError(f"{KEY} returned a {type(module).__name__}. Return an nn.Module.")
    return module


class UsersModel(Model):
    """With angles or a forcing the module gets their features, and its spare outputs go unused."""

    user_defined = on_grids = True
    input_shift: Tensor
    input_scale: Tensor
    output_shift: Tensor
    output_scale: Tensor

    def __init__(
        self,
        factory: Any,
        dim: int,
        outputs: int,
        seed: int,
        grid: Grid | None = None,
        args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.outputs, self.grid = dim, outputs, grid
        # A field is a function of its state alone: no dropout, and no statistics of a batch.
        self.module = _built(factory, dim, seed, args or {}).cpu().eval()
        for side, size in (("input", dim), ("output", outputs)):
            self.register_buffer(f"{side}_shift", torch.zeros(size))
            self.register_buffer(f"{side}_scale", torch.ones(size))
        self.shape = self.float()._accepted_shape(dim)

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        return cls(
            keys["factory"], inputs, outputs, keys["seed"], keys["space"].grid, keys.get("args")
        )

    def _accepted_shape(self, dim: int) -> tuple[int, ...]:
        """On a grid `[fields, *points]`; or, for one field, the points alone if it wants that."""
        grid = self.grid
        usual = (dim,) if grid is None else (grid.fields, *grid.points)
        if grid is not None and grid.fields == 1 and grid.shape == grid.points:
            with suppress(UserError):
                self._check(grid.shape)
                return grid.shape
        self._check(usual)
        return usual

    def _check(self, state: tuple[int, ...]) -> None:
        count = min({3, 4, 5, 6, 7} - set(state))  # unlike any axis, so that a mix-up shows
        rows = torch.linspace(-1, 1, count * math.prod(state)).reshape(count, *state)
        try:
            with torch.no_grad():
                shape = list(self.module(rows).shape)
            if self.grid is None:  # on a grid no Jacobian is matched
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
        sample.scale_(self, input_scale, sample.alike and self.grid is None)
        for buffer in self.buffers(recurse=False) if self.grid else ():
            by_field = buffer.view(self.grid.fields, -1)  # type: ignore[union-attr]
            by_field.copy_(by_field.mean(1, keepdim=True))

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.input_shift, self.input_scale

    def forward(self, u: Tensor) -> Tensor:
        x = ((u - self.input_shift) / self.input_scale).to(self.input_shift)
        y = self.module(x.reshape(-1, *self.shape)).reshape(x.shape)[..., : self.outputs]
        return (y * self.output_scale + self.output_shift).to(u.dtype)

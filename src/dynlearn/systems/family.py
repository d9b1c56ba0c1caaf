"""A built-in system over ranges of its parameters, each of which its field is linear in."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.errors import UserError
from dynlearn.numerics.fields import Field
from dynlearn.numerics.jit import Kernel, jit
from dynlearn.systems.base import System

MOST_VARIED = 6


def ranges_of(vary: Any) -> dict[str, tuple[float, float]]:
    """`system.vary`, checked."""
    if vary is None:
        return {}

    def is_range(ends: Any) -> bool:
        pair = isinstance(ends, list | tuple) and len(ends) == 2
        finite = pair and all(isinstance(x, Real) and math.isfinite(x) for x in ends)
        return finite and ends[0] < ends[1]

    if (
        not isinstance(vary, Mapping)
        or len(vary) > MOST_VARIED
        or not all(map(is_range, vary.values()))
    ):
        raise UserError(
            f"system.vary={vary}: give up to {MOST_VARIED} names, each with its least and its "
            "greatest value, as system.vary={rho:[20,45]}."
        )
    return {str(name): (float(low), float(high)) for name, (low, high) in vary.items()}


@jit
def _add_change(
    z: np.ndarray,
    base: np.ndarray,
    moved: np.ndarray,
    out: np.ndarray,
    at: int,
    low: float,
    high: float,
) -> None:
    for m in range(len(z)):
        share = (z[m, 0, at] - low) / (high - low)
        for row in range(z.shape[1]):
            along = z[m, row, at] / (high - low) if row else 0.0
            for i in range(base.shape[2]):
                change = share * (moved[m, row, i] - base[m, row, i])
                out[m, row, i] += change + along * (moved[m, 0, i] - base[m, 0, i])


class Interpolated(Field):
    """From the field at all the least values, and with each parameter in turn at its greatest."""

    def __init__(
        self, base: System, moved: list[System], ranges: list[tuple[float, float]]
    ) -> None:
        super().__init__()
        self.base, self.moved, self.ranges = base, nn.ModuleList(moved), ranges

    def forward(self, u: Tensor) -> Tensor:
        d = self.base.dim
        total = base = self.base.forward(u[..., :d])
        for i, (field, (low, high)) in enumerate(zip(self.moved, self.ranges, strict=True), d):
            total = total + (u[..., i, None] - low) / (high - low) * (
                field.forward(u[..., :d]) - base
            )
        return pad(total, (0, len(self.ranges)))

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        systems: list[Any] = [self.base, *self.moved]
        (first, *others), d = (x.kernel(dtype) for x in systems), self.base.dim
        if first is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            states = np.ascontiguousarray(z[..., :d])
            base, moved = np.empty_like(states), np.empty_like(states)
            first(states, base)
            out[..., :d], out[..., d:] = base, 0
            for i, (kernel, ends) in enumerate(zip(others, self.ranges, strict=True), d):
                kernel(states, moved)
                _add_change(z, base, moved, out, i, *ends)

        return run


class Family(System):
    def __init__(self, make: Callable[..., System], ranges: dict[str, tuple[float, float]]) -> None:
        """`make` takes the varied parameters by name."""
        least = {name: low for name, (low, _) in ranges.items()}
        middles = {name: sum(ends) / 2 for name, ends in ranges.items()}
        base, middle = make(**least), make(**middles)
        if base.known is not None or base.space.basis is not None:
            free = ", ".join(base.known_parameters)
            raise UserError(
                "system.vary is not offered for this system."
                + f" Its models take other values of {free} as they are, in load and evaluate."
                * bool(free)
            )
        moved = [make(**least | {name: high}) for name, (_, high) in ranges.items()]
        field = Interpolated(base, moved, list(ranges.values()))
        space = replace(base.space, parameters=ranges)
        super().__init__(field, base.dim, space=space)
        self.middle, self.integrator = middle, base.integrator
        self.middles = torch.tensor(list(middles.values()), dtype=torch.float64)

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return self.space.extend(self.middle.initial_states(count, generator), 0.0, self.middles)

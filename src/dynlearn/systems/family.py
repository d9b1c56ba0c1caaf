"""A built-in system over ranges of its parameters."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics._kernels.jit import Kernel, jit
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import ONE, Formula
from dynlearn.errors import UserError
from dynlearn.systems.base import System

MOST_VARIED = 6
Ranges = dict[str, tuple[float, float]]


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
    """A field that is linear in some parameters, which follow the state as further coordinates.

    Args:
        base: The field with all of them at their least values.
        moved: The field with each in turn at its greatest.
        ranges: Their least and greatest values.
    """

    def __init__(self, base: Field, moved: list[Field], ranges: list[tuple[float, float]]) -> None:
        super().__init__()
        self.base, self.moved, self.ranges = base, nn.ModuleList(moved), ranges

    def forward(self, u: Tensor) -> Tensor:
        return self._combined(u, lambda field, states: field.forward(states))

    def jvp(self, z: Tensor) -> Tensor:
        if z.shape[1] == 1 and z.requires_grad:  # the fields may have a quicker backward pass
            return self._combined(z, lambda field, states: field.jvp(states.contiguous()))
        return super().jvp(z)

    def _combined(self, u: Tensor, value: Callable[[Any, Tensor], Tensor]) -> Tensor:
        d = u.shape[-1] - len(self.ranges)
        total = base = value(self.base, u[..., :d])
        for i, (field, (low, high)) in enumerate(zip(self.moved, self.ranges, strict=True), d):
            total = total + (u[..., i, None] - low) / (high - low) * (
                value(field, u[..., :d]) - base
            )
        return pad(total, (0, len(self.ranges)))

    def kernel(self, dtype: torch.dtype) -> Kernel | None:
        systems: list[Any] = [self.base, *self.moved]
        first, *others = (x.kernel(dtype) for x in systems)
        if first is None:
            return None

        def run(z: np.ndarray, out: np.ndarray) -> None:
            d = z.shape[2] - len(self.ranges)
            states = np.ascontiguousarray(z[..., :d])
            base, moved = np.empty_like(states), np.empty_like(states)
            first(states, base)
            out[..., :d], out[..., d:] = base, 0
            for i, (kernel, ends) in enumerate(zip(others, self.ranges, strict=True), d):
                kernel(states, moved)
                _add_change(z, base, moved, out, i, *ends)

        return run

    def formula(self) -> Formula | None:
        """Each parameter times the terms that it changes, if those are at most linear."""
        fields: list[Any] = [self.base, *self.moved]
        (base, *moved), d = (x.formula() for x in fields), self.base.dim
        if not isinstance(self.base, System) or d is None or base is None:
            return None
        terms = base.terms.tolist()
        for i, (other, (low, high)) in enumerate(zip(moved, self.ranges, strict=True), d):
            changes: Counter[tuple[int, ...]] = Counter()
            for sign, formula in ((1, other), (-1, base)):
                for *term, weight in formula.terms.tolist():
                    changes[tuple(term)] += sign * weight
            for (target, a, b), change in changes.items():
                if change and b != ONE:
                    return None
                slope = change / (high - low)
                terms += [(target, a, i, slope), (target, a, ONE, -low * slope)]
        return Formula.polynomial(d + len(self.ranges), terms)


def _known_part(make: Callable[..., System], ranges: Ranges, **values: float) -> Field:
    """The known part, interpolated in one parameter after another, since they may multiply."""
    if not ranges:
        known = make(**values).known
        assert known is not None
        return known
    *others, (name, ends) = ranges.items()
    base, moved = (_known_part(make, dict(others), **values, **{name: x}) for x in ends)
    return Interpolated(base, [moved], [ends])


class Family(System):
    """A built-in system over ranges of parameters, in each of which its field is linear.

    Parameters of the known physics stay in the known part, and the learned part does not see them.

    Args:
        make: Builds the system, given the varied parameters by name.
        ranges: The least and greatest value of each.
    """

    def __init__(self, make: Callable[..., System], ranges: Ranges) -> None:
        middles = {name: sum(ends) / 2 for name, ends in ranges.items()}
        middle = make(**middles)
        learned = not set(ranges) <= set(middle.known_parameters)
        space = replace(middle.space, parameters=ranges, learns_parameters=learned)
        if learned:
            target, known = self._fields(make, ranges)
        else:
            target, known = middle.target, _known_part(make, ranges)
        super().__init__(target, middle.dim, known, space=space)
        self.middle, self.integrator = middle, middle.integrator
        self.middles = torch.tensor(list(middles.values()), dtype=torch.float64)

    def _fields(self, make: Callable[..., System], ranges: Ranges) -> tuple[Field, Field | None]:
        """The part that is learned and the known part, both of full states."""
        least = {name: low for name, (low, _) in ranges.items()}
        moved: list[Field] = [make(**least | {name: high}) for name, (_, high) in ranges.items()]
        if (base := make(**least)).known is not None:
            free = ", ".join(base.known_parameters) or "none"
            raise UserError(f"system.vary takes the parameters of the known part here: {free}.")
        return Interpolated(base, moved, list(ranges.values())), None

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return self.space.extend(self.middle.initial_states(count, generator), 0.0, self.middles)

    def excused(self, states: np.ndarray) -> np.ndarray:
        return self.middle.excused(states[:, : self.dim])

"""The flow: whatever advances states and tangents by a step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field, hessian_by_differences
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space


@dataclass(frozen=True)
class Flow:
    """A field together with an integrator, acting on the space's full states.

    A learned map is a field under one Euler step, and a user's stepper is a field that is iterated.
    """

    field: Field
    integrator: Integrator
    space: Space

    @classmethod
    def plain(cls, field: Field, integrator: Integrator, dim: int) -> "Flow":
        """The flow of a field whose `dim` coordinates have no further meaning."""
        return cls(field, integrator, Space.of(dim))

    @property
    def dt(self) -> float:
        return self.integrator.dt

    def advance(self, z: Tensor) -> Tensor:
        """One step of `[batch, 1 + k, full]` rows: a state and k tangents."""
        return self.integrator.advance(self.field, z)

    def rollout(self, u: Tensor, steps: int) -> Tensor:
        """The start and the next `steps` states, `[batch, steps + 1, full]`."""
        return self.integrator.rollout(self.field, u, steps)

    def stepper(self, z: Tensor) -> Callable[[], None]:
        """A function that advances the contiguous `z` by one step, in place."""
        return self.integrator.stepper(self.field, z)

    def refined(self) -> "Flow":
        """With solver steps half as long. A map has none, and stays as it is."""
        own = self.integrator
        return self if own.is_map else replace(self, integrator=own.over(own.dt, 2))

    def compiled(self, states: Tensor) -> bool:
        """Whether compiled code advances such `[batch, full]` states, so that threads may."""
        return not self.integrator.implicit and self.field.compiled(states)


class Step(Field):
    """A flow's step as a function of the state, so that it has derivatives as a field does.

    `scale` holds the coordinates' spreads, which set the differences for a Hessian.
    """

    def __init__(self, flow: Flow, scale: Tensor | None = None) -> None:
        super().__init__()
        self.flow, self.dim = flow, flow.space.full
        self.scale = torch.ones(self.dim, dtype=torch.float64) if scale is None else scale

    def forward(self, u: Tensor) -> Tensor:
        return self.flow.advance(u.reshape(-1, 1, u.shape[-1])).reshape(u.shape)

    def jvp(self, z: Tensor) -> Tensor:
        return self.flow.advance(z)

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        single = self.flow.integrator.iterates and self.flow.integrator.substeps == 1
        return self.flow.field.actions(u, w) if single else super().actions(u, w)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        integrator = self.flow.integrator
        if integrator.is_map and integrator.substeps == 1:
            found = self.flow.field.derivatives(u, order)
            if integrator.iterates:
                return found
            jacobian, *higher = (integrator.dt * x for x in found)
            return [jacobian + torch.eye(u.shape[1]).to(u), *higher]
        found = super().derivatives(u, 1)
        if order == 2:
            found.append(hessian_by_differences(self, u, 1e-3 * self.scale.to(u.device)))
        return found

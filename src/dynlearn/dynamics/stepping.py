"""Stepping: whether dynamics are known by their time derivative, or by their steps alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from dynlearn.dynamics.composite import Crossed
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.flow import Flow, Step
from dynlearn.dynamics.integrator import Integrator

if TYPE_CHECKING:
    from dynlearn.dynamics.base import Dynamics


@dataclass(frozen=True)
class Stepping(ABC):
    """Says what a sample is, and so which function the losses and the diagnostics compare.

    A sample is a state with a value: du/dt for a field, and the next state for a map.
    """

    discrete: ClassVar[bool]  # whether a value is the next state

    @abstractmethod
    def function(
        self,
        dynamics: "Dynamics",
        integrator: Integrator | None = None,
        scale: Tensor | None = None,
    ) -> Field:
        """Return the function whose values and derivatives a model must match.

        Args:
            dynamics: A system or a model.
            integrator: Takes a step; by default the dynamics' own.
            scale: Each coordinate's spread, `[full]`, for any finite differences.
        """

    @abstractmethod
    def values(self, dynamics: "Dynamics", states: Tensor) -> Tensor:
        """Return the values `[n, full]` of the samples at `[n, full]` states of `dynamics`."""

    @abstractmethod
    def rates(self, dynamics: "Dynamics", states: Tensor, values: Tensor) -> Tensor:
        """Return du/dt, or its mean over a step, from `[n, full]` states and their values."""

    @abstractmethod
    def segments(self, samples: Tensor, h: float) -> Tensor:
        """Return `[n, 2, full]` samples as segments of one step, which for a field lasts `h`."""

    @abstractmethod
    def time_span(self, dt: float) -> float:
        """Return what the derivatives of `function` are divided by to be rates, for steps of dt."""

    @abstractmethod
    def change_jacobians(self, jacobians: Tensor) -> Tensor:
        """Return the Jacobians of du/dt or of a step's increment, from `function`'s `[n, d, d]`."""

    @abstractmethod
    def growth(self, eigenvalues: Tensor, least: float) -> Tensor:
        """Return eigenvalues of `function` as rates of growth. No multiplier is below `least`."""

    @abstractmethod
    def crossed(self, driver: Flow, tangent: Flow) -> Flow:
        """Return the flow whose states follow `driver`, and whose tangents follow `tangent`."""

    @abstractmethod
    def integrator(self, own: Integrator, asked: Integrator) -> Integrator:
        """Return what advances dynamics that have their `own` integrator, when one is `asked`."""


class FieldStepping(Stepping):
    """A vector field, which any solver can advance. Its known part cancels in J − Ĵ."""

    discrete = False

    def function(
        self,
        dynamics: "Dynamics",
        integrator: Integrator | None = None,
        scale: Tensor | None = None,
    ) -> Field:
        return dynamics.target

    def values(self, dynamics: "Dynamics", states: Tensor) -> Tensor:
        return dynamics.forward(states)

    def rates(self, dynamics: "Dynamics", states: Tensor, values: Tensor) -> Tensor:
        return values

    def segments(self, samples: Tensor, h: float) -> Tensor:
        """One Euler step, which the model then takes too."""
        states, rates = samples.unbind(1)
        return torch.stack([states, states + h * rates], 1)

    def time_span(self, dt: float) -> float:
        return 1

    def change_jacobians(self, jacobians: Tensor) -> Tensor:
        return jacobians

    def growth(self, eigenvalues: Tensor, least: float) -> Tensor:
        return eigenvalues

    def crossed(self, driver: Flow, tangent: Flow) -> Flow:
        return replace(driver, field=Crossed(driver.field, tangent.field))

    def integrator(self, own: Integrator, asked: Integrator) -> Integrator:
        return asked


class MapStepping(Stepping):
    """Steps of one length: those of a stepper, of a map, or of a stiff field's implicit solver."""

    discrete = True

    def function(
        self,
        dynamics: "Dynamics",
        integrator: Integrator | None = None,
        scale: Tensor | None = None,
    ) -> Field:
        return Step(dynamics.flow(integrator) if integrator else self._flow(dynamics), scale)

    def values(self, dynamics: "Dynamics", states: Tensor) -> Tensor:
        return self._flow(dynamics).rollout(states, 1)[:, 1]

    def rates(self, dynamics: "Dynamics", states: Tensor, values: Tensor) -> Tensor:
        return dynamics.difference(values, states) / self._flow(dynamics).dt

    def segments(self, samples: Tensor, h: float) -> Tensor:
        return samples

    def time_span(self, dt: float) -> float:
        return dt

    def change_jacobians(self, jacobians: Tensor) -> Tensor:
        return jacobians - torch.eye(jacobians.shape[-1]).to(jacobians)

    def growth(self, eigenvalues: Tensor, least: float) -> Tensor:
        return eigenvalues.abs().clamp(min=least).log()

    def crossed(self, driver: Flow, tangent: Flow) -> Flow:
        steps = Crossed(Step(driver), Step(tangent))
        return Flow(steps, Integrator("iterate", driver.dt), driver.space)

    def integrator(self, own: Integrator, asked: Integrator) -> Integrator:
        return own.over(asked.dt)

    def _flow(self, dynamics: "Dynamics") -> Flow:
        return dynamics.flow_over(None, torch.empty(0))

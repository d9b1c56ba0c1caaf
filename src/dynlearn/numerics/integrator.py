"""A solver together with its step: what turns a field into a flow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dynlearn.errors import UserError, notice
from dynlearn.numerics import adaptive, exponential, implicit, runge_kutta
from dynlearn.numerics.fields import Field
from dynlearn.numerics.jit import compilable

SOLVERS = ("rk4", "tsit5", "etdrk4", *adaptive.METHODS)
# For references alone. Under `iterate`, the field's value is the next state.
BLACK_BOX_SOLVERS = ("lsoda", "iterate")
NO_LINEAR_PART = (
    "solver=etdrk4 has no linear part to treat exactly here, so its steps are those of rk4, which "
    "a stiff system does not survive. model=spectral learns a linear part."
)


@dataclass(frozen=True)
class Integrator:
    """Advances by the sampling interval `dt`, in `substeps` steps of the solver."""

    solver: str
    dt: float
    substeps: int = 1
    rtol: float = 1e-6
    atol: float | tuple[float, ...] = 1e-8  # `lsoda` takes one for each coordinate

    def __post_init__(self) -> None:
        if self.solver not in (*SOLVERS, *BLACK_BOX_SOLVERS, "increment"):
            raise UserError(f"Unknown solver {self.solver!r}. Choose from {', '.join(SOLVERS)}.")

    @property
    def is_map(self) -> bool:
        """Whether the steps define the motion, and approximate no field's."""
        return self.solver in ("increment", "iterate")

    def over(self, dt: float, finer: int = 1) -> "Integrator":
        """For another interval, with solver steps that are no longer."""
        count = dt / self.dt * self.substeps
        if self.is_map and (abs(count - round(count)) > 1e-6 * count or round(count) < 1):
            raise UserError(
                f"dt={dt:g}: a map only takes whole multiples of its step, "
                f"{self.dt / self.substeps:g}."
            )
        whole = round(count) if self.is_map else max(math.ceil(count - 1e-9), 1)
        return replace(self, dt=dt, substeps=finer * whole)

    def advance(self, field: Field, z: Tensor) -> Tensor:
        """One interval for the `[batch, 1 + k, d]` rows of `Field.jvp`. Differentiable."""
        if self.solver == "lsoda":
            return implicit.step(field, z, self.dt, self.substeps, (self.rtol, self.atol))
        h = self.dt / self.substeps
        split = field.stiff_split() if self.solver == "etdrk4" else None
        for _ in range(self.substeps):
            if split is not None:
                z = exponential.step(split[0], split[1].jvp, z, h)
            elif self.solver == "iterate":
                z = field.jvp(z)
            elif self.solver in adaptive.METHODS:
                assert not isinstance(self.atol, tuple)
                z = adaptive.step(self.solver, field.jvp, z, h, self.rtol, self.atol)
            else:
                if self.solver == "etdrk4":
                    notice(NO_LINEAR_PART)
                tableau = runge_kutta.TABLEAUS.get(self.solver, runge_kutta.TABLEAUS["rk4"])
                z = runge_kutta.step(tableau, field.jvp, z, h)
        return z

    def rollout(self, field: Field, u: Tensor, steps: int) -> Tensor:
        """The start and the next `steps` states, `[batch, steps + 1, d]`. Differentiable."""
        states = [u[:, None]]
        if torch.is_grad_enabled():
            for _ in range(steps):
                states.append(self.advance(field, states[-1]))
        else:
            z = states[0].clone(memory_format=torch.contiguous_format)
            advance = self.stepper(field, z)
            for _ in range(steps):
                advance()
                states.append(z.clone())
        return torch.cat(states, 1)

    def stepper(self, field: Field, z: Tensor) -> Callable[[], None]:
        """A function that advances the contiguous `z` by one interval, in place."""
        if self.solver == "lsoda":
            return implicit.stepper(field, z, self.dt, self.substeps, (self.rtol, self.atol))
        tableau = runge_kutta.TABLEAUS.get(self.solver)
        kernel = field.kernel(z.dtype) if tableau and compilable(z) else None
        if tableau is None or kernel is None:

            @torch.no_grad()
            def plain() -> None:
                z.copy_(self.advance(field, z))

            return plain

        substep = runge_kutta.InPlaceStep(tableau, kernel, z.numpy(), self.dt / self.substeps)

        def compiled() -> None:
            for _ in range(self.substeps):
                substep()

        return compiled

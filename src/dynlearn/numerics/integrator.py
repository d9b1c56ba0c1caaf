"""A solver together with its step: what turns a field into a flow."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics import adaptive, exponential, runge_kutta
from dynlearn.numerics.fields import Field
from dynlearn.numerics.jit import compilable

SOLVERS = (*runge_kutta.TABLEAUS, "etdrk4", *adaptive.METHODS)


@dataclass(frozen=True)
class Integrator:
    """Advances by the sampling interval `dt`, in `substeps` steps of the solver."""

    solver: str
    dt: float
    substeps: int = 1
    rtol: float = 1e-6
    atol: float = 1e-8

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise UserError(f"Unknown solver {self.solver!r}. Choose from {', '.join(SOLVERS)}.")

    def advance(self, field: Field, z: Tensor) -> Tensor:
        """One interval for the `[batch, 1 + k, d]` rows of `Field.push`. Differentiable."""
        h = self.dt / self.substeps
        split = field.stiff_split() if self.solver == "etdrk4" else None
        for _ in range(self.substeps):
            if split is not None:
                z = exponential.step(split[0], split[1].push, z, h)
            elif self.solver in adaptive.METHODS:
                z = adaptive.step(self.solver, field.push, z, h, self.rtol, self.atol)
            else:
                # With no linear part, ETDRK4 is RK4.
                tableau = runge_kutta.TABLEAUS.get(self.solver, runge_kutta.TABLEAUS["rk4"])
                z = runge_kutta.step(tableau, field.push, z, h)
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

"""The solvers by name, and the `Integrator`: a solver with its step, which makes a field a flow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from dynlearn.dynamics import adaptive, exponential, implicit, runge_kutta
from dynlearn.dynamics._kernels.jit import compilable
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.runge_kutta import TABLEAUS, Tableau
from dynlearn.errors import UserError, notice

Substep = Callable[[Tensor], Tensor]  # takes rows of states and tangents one solver step on

UNKNOWN_STAGES = 14  # what budgets allow a solver without a tableau: dopri8's, the most of any
NO_LINEAR_PART = (
    "solver=etdrk4 has no linear part to treat exactly here, so its steps are those of rk4, which "
    "a stiff system does not survive. model=spectral learns a linear part."
)


def _explicit(own: "Integrator", field: Field) -> Substep:
    assert own.tableau is not None
    return partial(runge_kutta.step, own.tableau, field.jvp, h=own.h)


def _exponential(own: "Integrator", field: Field) -> Substep:
    if (split := field.stiff_split()) is None:
        notice(NO_LINEAR_PART)
        return _explicit(replace(own, solver="rk4"), field)
    linear, rest = split
    return partial(exponential.step, linear, rest.jvp, h=own.h)


def _adaptive(own: "Integrator", field: Field) -> Substep:
    assert not isinstance(own.atol, tuple)
    return partial(adaptive.step, own.solver, field.jvp, h=own.h, rtol=own.rtol, atol=own.atol)


def _iterate(own: "Integrator", field: Field) -> Substep:
    return field.jvp


@dataclass(frozen=True)
class Solver:
    """A way to advance a field, and its traits, which `Integrator` explains."""

    # An implicit solver has none, since it takes a whole interval at once.
    substep_of: Callable[["Integrator", Field], Substep] | None
    tableau: Tableau | None = None
    is_map: bool = False
    iterates: bool = False
    implicit: bool = False
    exponential: bool = False


REGISTRY = {
    "rk4": Solver(_explicit, TABLEAUS["rk4"]),
    "tsit5": Solver(_explicit, TABLEAUS["tsit5"]),
    "etdrk4": Solver(_exponential, exponential=True),
    **dict.fromkeys(adaptive.METHODS, Solver(_adaptive)),
    "increment": Solver(_explicit, TABLEAUS["increment"], is_map=True),
    "iterate": Solver(_iterate, is_map=True, iterates=True),
    "lsoda": Solver(None, implicit=True),
}
# Those that a user may choose. The others follow from the kind of system.
SOLVERS = tuple(name for name, x in REGISTRY.items() if not (x.is_map or x.implicit))


@dataclass(frozen=True)
class Integrator:
    """Advances a field by one sampling interval.

    Args:
        solver: A name in `REGISTRY`.
        dt: The sampling interval.
        substeps: How many equal steps of the solver make one interval.
        rtol: The relative tolerance of a solver that chooses its own steps.
        atol: Its absolute tolerance. An implicit solver takes one for each coordinate.
    """

    solver: str
    dt: float
    substeps: int = 1
    rtol: float = 1e-6
    atol: float | tuple[float, ...] = 1e-8

    def __post_init__(self) -> None:
        if self.solver not in REGISTRY:
            raise UserError(f"Unknown solver {self.solver!r}. Choose from {', '.join(SOLVERS)}.")

    @property
    def h(self) -> float:
        """The length of one step of the solver."""
        return self.dt / self.substeps

    @property
    def tableau(self) -> Tableau | None:
        """The coefficients of an explicit fixed-step method. Only those have compiled steps."""
        return REGISTRY[self.solver].tableau

    @property
    def is_map(self) -> bool:
        """Whether the steps define the motion, and approximate no field's."""
        return REGISTRY[self.solver].is_map

    @property
    def iterates(self) -> bool:
        """Whether the field's value is the next state itself, as with a user's stepper."""
        return REGISTRY[self.solver].iterates

    @property
    def implicit(self) -> bool:
        """Whether SciPy's stiff solvers take the steps: a state at a time, with no gradients."""
        return REGISTRY[self.solver].implicit

    @property
    def exponential(self) -> bool:
        """Whether the field's stiff linear part is integrated exactly."""
        return REGISTRY[self.solver].exponential

    @property
    def stages(self) -> int:
        """The evaluations of the field to allow for one step of the solver."""
        return 1 if self.is_map else len(self.tableau or ()) or UNKNOWN_STAGES

    def over(self, dt: float, finer: int = 1) -> "Integrator":
        """The same solver for the interval `dt`, with steps at least `finer` times shorter."""
        count = dt / self.dt * self.substeps
        if self.is_map and (abs(count - round(count)) > 1e-6 * count or round(count) < 1):
            raise UserError(f"dt={dt:g}: a map only takes whole multiples of its step, {self.h:g}.")
        whole = round(count) if self.is_map else max(math.ceil(count - 1e-9), 1)
        return replace(self, dt=dt, substeps=finer * whole)

    def advance(self, field: Field, z: Tensor) -> Tensor:
        """One interval for the `[batch, 1 + k, d]` rows of `Field.jvp`. Differentiable."""
        if (substep_of := REGISTRY[self.solver].substep_of) is None:
            return implicit.step(field, z, self.dt, self.substeps, (self.rtol, self.atol))
        substep = substep_of(self, field)
        for _ in range(self.substeps):
            z = substep(z)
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
        if self.implicit:
            return implicit.stepper(field, z, self.dt, self.substeps, (self.rtol, self.atol))
        substep = self._in_place(field, z) if compilable(z) else None
        if substep is None:

            @torch.no_grad()
            def plain() -> None:
                z.copy_(self.advance(field, z))

            return plain

        def compiled() -> None:
            for _ in range(self.substeps):
                substep()

        return compiled

    def _in_place(self, field: Field, z: Tensor) -> Callable[[], None] | None:
        """One step of the solver in `z`, if the field has a kernel that it can use."""
        if self.exponential and (split := field.stiff_split()) is not None:
            return exponential.in_place(*split, z, self.h)
        if self.tableau is None or (kernel := field.kernel(z.dtype)) is None:
            return None
        return runge_kutta.in_place(self.tableau, kernel, z.numpy(), self.h)

"""What systems and models have in common, for their users."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field, as_states, beside
from dynlearn.dynamics.flow import Flow, Step
from dynlearn.dynamics.given import positive_number
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.labels import Labels
from dynlearn.dynamics.loop import Loop
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.noise import Noise
from dynlearn.dynamics.shaped import flattened
from dynlearn.dynamics.snapshot import SNAPSHOTS, Snapshot
from dynlearn.dynamics.space import Space, States
from dynlearn.dynamics.stepping import FieldStepping, Stepping
from dynlearn.errors import UserError

PRECISIONS = {np.dtype(np.float32), np.dtype(np.float64)}


class Dynamics(Field):
    """A system or a model, with its space, its stepping and its default integrator.

    `forward`, `jvp` and `derivatives` take the space's full states. `step`, `step_jacobian`, `rhs`,
    `jacobian`, `hessian` and calling it take the user's own coordinates and time.
    """

    space: Space
    integrator: Integrator | None = None  # what `step` does by default
    stepping: Stepping = FieldStepping()
    insists_on_solver = False  # it has a stiff linear part that the reference need not have
    region: Tensor | None = None  # [2, compared]: the least and greatest values that were learned
    fixed: Mapping[str, float] = MappingProxyType({})  # values of its varied parameters
    wraps = False  # its steps jump by whole turns, to keep the angles in a range
    pasts: Tensor | None = None  # [n, delays, d]: states seen in training, if it has memory
    state_error: Tensor | None = None  # [columns]: that noisy data have left in its states
    noise: Noise | None = None  # stands for what the state does not determine
    modes: Modes | None = None  # if its state is the coefficients of some
    labels: Labels | None = None  # the names, coordinates and dates of the data that it is from
    target: Field  # the part that is learned
    dim: int

    @property
    def is_map(self) -> bool:
        """Whether it has steps alone, and no field."""
        return self.integrator is not None and self.integrator.is_map

    @property
    def dt(self) -> float | None:
        """The length of a default step."""
        return None if self.integrator is None else self.integrator.dt

    def driven(self) -> "Dynamics":
        """These dynamics with their noise, if they have any, as further varied parameters."""
        return self

    def unfolded(self, starts: Tensor, seed: int | None = None) -> tuple["Dynamics", Tensor]:
        """The dynamics that rollouts follow, whose last coordinates are these, and their starts.

        They differ from these dynamics only for a model with memory.

        Args:
            starts: `[batch, d]`.
            seed: Draws among the likely pasts. None takes the likeliest.
        """
        return self, starts

    def flow(self, integrator: Integrator) -> Flow:
        """The flow under an integrator. Dynamics that need their own solver take only its `dt`."""
        if (own := self.integrator) is not None:
            if self.insists_on_solver and not integrator.is_map:
                integrator = replace(integrator, solver=own.solver)
            integrator = self.stepping.integrator(own, integrator)
        return Flow(self, integrator, self.space)

    def flow_over(self, dt: float | None, u: Tensor) -> Flow:
        """The flow that `step` uses.

        Args:
            dt: The length of a step; None is the default one.
            u: Full states `[n, full]`, from which an uncalibrated system chooses its solver.
        """
        dt = self.dt if dt is None else dt
        if dt is None:
            raise UserError("dt is missing. Give the length of the step, as dt=0.01.")
        return Flow(self, self._integrator_over(positive_number("dt", dt), u), self.space)

    def difference(self, a: States, b: States) -> States:
        """a − b for `[..., full]` states, without the whole turns that a wrapping step adds."""
        return self.space.difference(a, b) if self.wraps else a - b

    def rates(self, states: Tensor) -> Tensor:
        """du/dt `[n, d]` at `[n, full]` states or, where steps are known, its mean over one."""
        return self.stepping.rates(self, states, self.stepping.values(self, states))[:, : self.dim]

    def needs_implicit_solver(self, h: float, u: Tensor) -> bool:
        """Whether explicit steps of length `h` cost too much at the `[n, full]` states `u`."""
        return False

    def last_error(self) -> str:
        """For the end of a message: what the user's code last raised, if anything."""
        return ""

    def _integrator_over(self, dt: float, u: Tensor) -> Integrator:
        return (self.integrator or Integrator(self.solver, dt)).over(dt)

    def loop(self, dtype: np.dtype, dt: float | None = None, rates: bool = False) -> Loop | None:
        """The compiled loop, if the field has a formula. It is kept until the weights change.

        Args:
            dtype: Of the states.
            dt: The length of a step; None is the default one.
            rates: Whether the loop is to give du/dt, in the place of the next state.
        """
        snapshot = SNAPSHOTS.get(self)
        if snapshot is None or not snapshot.holds():
            SNAPSHOTS.pop(self, None)
            on_cpu = all(x.is_cpu for x in (*self.parameters(), *self.buffers()))
            if not on_cpu or (formula := self.formula()) is None:
                return None
            snapshot = SNAPSHOTS[self] = Snapshot(self)
            snapshot.notes["formula"] = formula
        notes = snapshot.notes
        last = notes.get((dtype, rates))
        if last is None or type(last[0]) is not type(dt) or last[0] != dt:
            tables = notes.get(dtype) or notes.setdefault(dtype, notes["formula"].tables(dtype))
            if rates:
                last = dt, Loop.of_rates(tables)
            else:
                last = dt, Loop.of(tables, self.flow_over(dt, torch.empty(0)).integrator)
            notes[dtype, rates] = last
        return last[1]

    def _by_loop(self, u: Any, t: Any, dt: float | None, rates: bool) -> np.ndarray | None:
        """`step` or `rhs` without PyTorch. None leaves the work, or the refusal, to that."""
        space, d = self.space, self.dim
        if type(u) is not np.ndarray or u.dtype not in PRECISIONS or u.shape[-1:] != (d,):
            return None
        if space.forced and not isinstance(t, float | int):
            return None
        if (loop := self.loop(u.dtype, dt, rates)) is None:
            return None
        if space.full == d:
            z = u.copy()
            loop.run(z.reshape(-1, 1, d))
            return z
        if any(name not in self.fixed for name in space.parameters):
            return None
        z = np.empty((*u.shape[:-1], space.full), u.dtype)
        phase = [] if space.period is None else [t % space.period]
        z[..., :d], z[..., d:] = u, [self.fixed[name] for name in space.parameters] + phase
        loop.run(z.reshape(-1, 1, space.full))
        return z[..., :d].copy()

    def full_states(self, u: Any, t: Any) -> Tensor:
        """Check the user's `[..., d]` states `u`, and append the parameters and the time `t`."""
        states = as_states(u)
        if not torch.jit.is_tracing() and states.shape[-1:] != (self.dim,):
            raise UserError(f"This field takes [..., {self.dim}] states, not {list(states.shape)}.")
        if self.space.forced and t is None:
            raise UserError(
                f"This system is forced, with period {self.space.period:g}, so it needs the time: "
                "call it as f(t, u), and give t= to its methods."
            )
        if not self.space.parameters:
            return self.space.extend(states, t)
        if missing := [name for name in self.space.parameters if name not in self.fixed]:
            raise UserError(
                f"{missing[0]} is varied, and has no value here. Give one, as "
                f"load(folder, {missing[0]}={sum(self.space.parameters[missing[0]]) / 2:g})."
            )
        values = torch.tensor(
            [self.fixed[name] for name in self.space.parameters], dtype=torch.float64
        )
        return self.space.extend(states, t, values)

    def _require_field(self) -> None:
        if self.is_map:
            raise UserError(
                "This is a map, which has steps and no du/dt. Use step(u) and step_jacobian(u)."
            )

    def __call__(self, *args: Any) -> Tensor:
        """du/dt `[..., d]` from `(u)`, or from `(t, u)` as torchdiffeq passes it."""
        self._require_field()
        states = self.full_states(args[-1], args[0] if len(args) > 1 else None)
        values = torch.nn.Module.__call__(self, states)
        return values if self.space.full == self.dim else values[..., : self.dim]

    def rhs(self, t: float, u: np.ndarray) -> np.ndarray:
        """The field in the form that `scipy.integrate.solve_ivp` calls.

        Args:
            t: The time, which only a forced field uses.
            u: One state `[d]`, or several `[n, d]`.

        Returns:
            du/dt, in the shape of `u`.

        Raises:
            UserError: If this is a map, or `u` has another length.
        """
        self._require_field()
        if (found := self._by_loop(u, t, None, rates=True)) is not None:
            return found
        states = self.full_states(u, t).detach()
        if states.ndim == 1:
            return self.at(states.numpy(force=True))[: self.dim]
        with torch.no_grad():
            return self.forward(beside(self, states))[..., : self.dim].numpy(force=True)

    def _derivative(self, u: Any, t: Any, order: int) -> Tensor:
        self._require_field()
        states = self.full_states(u, t)
        rows = beside(self, states).reshape(-1, self.space.full)
        found = self.derivatives(rows, order)[-1].to(states.device)
        found = found[(slice(None), *[slice(self.dim)] * (order + 1))]
        return found.reshape(*states.shape[:-1], *found.shape[1:])

    def jacobian(self, u: Tensor, t: float | None = None) -> Tensor:
        """The field's first derivatives.

        Args:
            u: States, `[batch, d]`.
            t: The time, which a forced field needs.

        Returns:
            The derivative of component i in coordinate j, as `[batch, i, j]`.

        Raises:
            UserError: If this is a map, or is forced and `t` is missing.
        """
        return self._derivative(u, t, 1)

    def hessian(self, u: Tensor, t: float | None = None) -> Tensor:
        """The field's second derivatives.

        Args:
            u: States, `[batch, d]`.
            t: The time, which a forced field needs.

        Returns:
            The derivative of component i in coordinates j and k, as `[batch, i, j, k]`.

        Raises:
            UserError: If this is a map, or is forced and `t` is missing.
        """
        return self._derivative(u, t, 2)

    def _of_step(self, u: Any, t: Any, dt: float | None, jacobian: bool) -> Any:
        states = self.full_states(u, t)
        rows = beside(self, states).reshape(-1, self.space.full)
        with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(u, Tensor)):
            flow = self.flow_over(dt, rows)
            if jacobian:
                found = Step(flow).derivatives(rows, 1)[0][:, : self.dim, : self.dim]
            else:
                found = flow.advance(rows[:, None])[:, 0, : self.dim]
        found = found.to(states.device).reshape(*states.shape[:-1], *found.shape[1:])
        return found if isinstance(u, Tensor) else found.numpy()

    def step(self, u: Any, t: float = 0.0, dt: float | None = None) -> Any:
        """Advance by one step, without any noise. Angles are not wrapped.

        Args:
            u: One state `[d]` or several `[n, d]`, as a NumPy array or a tensor. On a grid they
                may also be shaped.
            t: The time at the start of the step, which only a forced system uses.
            dt: The step's length; by default the run's `system.dt`. A map takes its multiples.

        Returns:
            The states after the step, in the shape, kind and dtype of `u`.

        Raises:
            UserError: If `u` has another length, or `dt` is not allowed.
        """
        if self.space.grid is not None:
            u, restored = flattened(self.space.grid, u)
            return restored(self._of_step(u, t, dt, jacobian=False))
        found = self._by_loop(u, t, dt, rates=False)
        return self._of_step(u, t, dt, jacobian=False) if found is None else found

    def step_jacobian(self, u: Any, t: float = 0.0, dt: float | None = None) -> Any:
        """The derivative of `step` in the state.

        Args:
            u: One state `[d]` or several `[n, d]`, as a NumPy array or a tensor.
            t: The time at the start of the step.
            dt: The step's length, as for `step`.

        Returns:
            `[d, d]` or `[n, d, d]`, in the kind and dtype of `u`.

        Raises:
            UserError: As `step` does.
        """
        return self._of_step(flattened(self.space.grid, u)[0], t, dt, jacobian=True)

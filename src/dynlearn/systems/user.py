"""A system that is made of a user's simulator."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.composite import Difference
from dynlearn.dynamics.given import positive_number
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import TURN, Space
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.errors import UserError
from dynlearn.systems.base import Absent, System, normal
from dynlearn.systems.family import ranges_of
from dynlearn.systems.simulators import states
from dynlearn.systems.simulators.base import Simulator
from dynlearn.systems.simulators.black_box import BlackBox
from dynlearn.systems.simulators.call_count import CallCount
from dynlearn.systems.simulators.caller import Caller
from dynlearn.systems.simulators.counted import DOUBLE, CountedField, generic_state
from dynlearn.systems.simulators.torch_code import known_part

STIFF_STEPS = 50  # explicit steps in one interval, beyond which an implicit solver is the quicker
ASSUMED_STEP = 0.01  # sets the times that the first calls try, where no step is given


def user_space(
    dim: int,
    names: Any = None,
    angles: Any = None,
    period: Any = None,
    vary: Any = None,
    shape: tuple[int, ...] = (),
    **others: Any,
) -> Space:
    """The space of `dim` coordinates that these `system` keys describe. Other keys are ignored."""
    if names is not None and (not isinstance(names, list | tuple) or len(names) != dim):
        raise UserError(f"system.names={names}: list {dim} names, as [x,y,z].")
    listed = angles if isinstance(angles, list | tuple | np.ndarray) else [angles]
    listed = [] if angles is None else listed
    if not all(
        isinstance(i, Integral) and not isinstance(i, bool) and 0 <= int(i) < dim for i in listed
    ):
        raise UserError(f"system.angles={angles}: list coordinates from 0 to {dim - 1}, as [0].")
    number = isinstance(period, Real) and not isinstance(period, bool)
    if period is not None and not (number and 0 < period < math.inf):
        raise UserError(f"system.period={period}: use a positive number, or null.")
    return Space.of(
        dim,
        names=names and map(str, names),
        angles=tuple(sorted(set(map(int, listed)))),
        period=None if period is None else float(period),
        parameters=ranges_of(vary),
        shape=shape,
    )


class UserSystem(System):
    """A subclass names its `simulator_class`. Making one checks the simulator's first calls.

    Args:
        u0: A start state of any shape, real or complex, or a file that holds one.
        dt: The length of a step.
        known: A part of the field in PyTorch, which is not learned.
        names: A name for each flat coordinate.
        max_calls: The cap on the simulator's calls.
        period: Of the forcing, if the simulator depends on t.
        angles: The coordinates that are in radians and may wind.
        vary: The range of each parameter that is learned over, as `{"rho": [20, 45]}`.
        stochastic: Whether the step draws its own noise.
        **keys: The simulator's own keys.
    """

    simulator_class: ClassVar[type[Simulator]]
    field_class: ClassVar[Any] = BlackBox  # the `CountedField` that wraps it
    simulator: CountedField
    reproducible, user_defined = False, True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        kind = getattr(cls, "simulator_class", Simulator)
        cls.steps, cls.whole_times = kind.steps, kind.whole_times

    def __init__(
        self,
        *,
        u0: Any = None,
        dt: Any = None,
        known: Any = None,
        names: Any = None,
        max_calls: int | None = None,
        period: Any = None,
        angles: Any = None,
        vary: Any = None,
        stochastic: bool = False,
        **keys: Any,
    ) -> None:
        kind, (flat, layout) = self.simulator_class, states.start_state(u0)
        dt = _step_of_a_map(dt, period) if kind.whole_times else dt
        dt = None if dt is None and not kind.steps else require_step(dt)
        names = names or layout.names()
        space = user_space(layout.dim, names, angles, period, vary, layout.real_shape)
        code = kind(layout, dt, tuple(space.parameters), space.period, **keys)
        if code.steps and known is not None:
            raise UserError("system.known is a part of a field, and this is a step. Leave it out.")
        if stochastic and not code.steps:
            raise UserError(
                "system.stochastic is for a stepper or a map, since no solver can follow a field "
                "that draws noise. Write the step, and use system=stepper."
            )
        self.stochastic = code.stochastic = bool(stochastic)
        field = self.field_class(Caller(code, CallCount(max_calls)), space)
        start = full_start(flat, space)
        try:
            field.inspect(start, dt or ASSUMED_STEP)
            self._set_up(field, torch.from_numpy(start), known, layout)
        except BaseException:
            code.close()
            raise
        if code.steps:
            self.stepping = MapStepping()
        if dt is not None:
            self.integrator = Integrator("iterate" if code.steps else self.solver, dt)

    def _set_up(self, field: CountedField, u0: Tensor, known: Any, layout: states.Layout) -> None:
        part = known_part(known, field.space, u0)
        target = field if part is None else Difference(field, part)
        super().__init__(target, field.space.dim, part, whole=field, space=field.space)
        self.simulator, self.u0, self.start, self.layout = field, u0, u0.numpy(), layout
        angles = [] if self.stochastic else list(self.space.angles)
        if angles and (changed := self.turned(generic_state(self.start, self.space), angles)).any():
            raise UserError(
                f"system.angles={angles}: {field.key} is not the same after coordinate "
                f"{angles[int(changed.argmax())]} has made a turn of 2π. List only angles in "
                "radians, counting from 0."
            )

    @classmethod
    def for_stored_model(cls, parameters: Mapping[str, Any], dim: int, known: Any) -> System:
        u0 = parameters.get("u0")  # a file that it names is not read
        shape = states.start_state(u0)[1].real_shape if isinstance(u0, list) else ()
        space = user_space(dim, **{**parameters, "shape": shape})
        return System(Absent(), dim, known_part(known, space), space=space)

    def start_as_plain(self) -> Any:
        """`system.u0`, as YAML can hold it."""
        return states.as_plain(self.start[: self.dim], self.layout)

    def turned(self, state: np.ndarray, coordinates: list[int], by: float = TURN) -> np.ndarray:
        """For each of these coordinates, whether adding `by` changes the value at a full state."""
        rows = np.tile(state, (1 + len(coordinates), 1))
        rows[1 + np.arange(len(coordinates)), coordinates] += by
        values = self.simulator.forward(torch.from_numpy(rows)).numpy()[:, : self.dim]
        if self.simulator.steps:
            values = values - rows[:, : self.dim]
        change = values[1:] - values[0]
        rounding = self.simulator.rounding
        tolerance = 1e-7 if rounding == DOUBLE else max(1e-3, 2 * rounding)
        slack = tolerance * (abs(values[0]) + self.simulator.steps * abs(rows).max(0)[: self.dim])
        if self.simulator.steps:  # a step that wraps its result undoes the turn
            own = np.arange(len(coordinates)), coordinates
            undone = abs(change[own] + by) <= slack[coordinates]
            self.wraps |= bool(by == TURN and undone.any())
            change[own] *= ~undone
        return ~(abs(change) <= slack + 1e-12).all(1)

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """The user's start, then copies that are moved by a hundredth of each scale."""
        moves = 0.01 * self.simulator.scale * normal(generator, count, self.space.full)
        moves[0], moves[:, self.dim :] = 0, 0
        return self.u0 + moves

    def fastest_rate(self, u: Tensor) -> float:
        """The largest spectral radius of the Jacobian at a few of these `[n, full]` states."""
        if self.dim > 128:
            return 0.0
        jacobians = self.derivatives(u[:8].double(), 1)[0].cpu().nan_to_num(0, 0, 0)
        return float(torch.linalg.eigvals(jacobians).abs().max())

    def needs_implicit_solver(self, h: float, u: Tensor) -> bool:
        return h * self.fastest_rate(u) > STIFF_STEPS

    def _integrator_over(self, dt: float, u: Tensor) -> Integrator:
        """Before any calibration, the Jacobian at the states themselves must set the step."""
        if self.stepping.discrete or self.calibrated:
            return super()._integrator_over(dt, u)
        needed = dt * self.fastest_rate(u)
        if needed > STIFF_STEPS:
            return Integrator("lsoda", dt, 2, 1e-9, 1e-11 * float(u.abs().max().clamp(min=1e-30)))
        return Integrator(self.solver, dt, max(math.ceil(4 * needed), 1))


def require_no_counts(system: System, observe: Any) -> None:
    """Refuse to learn whole numbers, whose perturbed states would be rounded or meaningless.

    Args:
        system: The simulator's own.
        observe: `system.observe`, or the function that it names.
    """
    seen = observe if isinstance(observe, list) else range(system.dim * (observe is None))
    simulator = system.simulator
    if simulator is not None and (counts := [i for i in simulator.counts if i in seen]):
        raise UserError(
            f"{simulator.key} moves {system.space.names[counts[0]]} in whole numbers, and "
            "counts are not supported: a model's states and noise are real numbers, and the "
            "simulator would be asked at fractional states. Give a step in real numbers, such as "
            "a Langevin approximation."
        )


def _step_of_a_map(dt: Any, period: Any) -> int:
    if dt not in (None, 1):
        raise UserError(f"system.dt={dt}: a map's step is 1. For a time step, use system=stepper.")
    if isinstance(period, float) and not period.is_integer():
        raise UserError(f"system.period={period}: a map's period is a whole number of steps.")
    return 1


def require_step(dt: Any) -> float:
    """`system.dt`, checked."""
    if dt is None:
        raise UserError("system.dt is missing. Give the step's length, as system.dt=0.05.")
    return positive_number("system.dt", dt)


def full_start(flat: np.ndarray, space: Space) -> np.ndarray:
    """The user's start as a full state, at t = 0 and in the middle of each parameter's range."""
    middles = [sum(ends) / 2 for ends in space.parameters.values()]
    return np.concatenate([flat, middles, [0.0] * space.forced])

"""What the systems that users bring have in common."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.composite import Difference
from dynlearn.numerics.given import positive_number
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.space import TURN, Space
from dynlearn.simulators import states
from dynlearn.simulators.call_count import CallCount
from dynlearn.simulators.counted import DOUBLE, CountedField, generic_state
from dynlearn.simulators.states import Layout, as_plain
from dynlearn.simulators.torch_code import known_part
from dynlearn.systems.base import Absent, System, normal
from dynlearn.systems.family import ranges_of

STIFF_STEPS = 50  # explicit steps in one interval, beyond which an implicit solver is the quicker
CallLog = CallCount  # release 0.1's name


def user_space(
    dim: int,
    names: Any = None,
    angles: Any = None,
    period: Any = None,
    vary: Any = None,
    **others: Any,
) -> Space:
    """From the `system` keys that give the coordinates a meaning."""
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
    )


class UserSystem(System):
    simulator: CountedField
    reproducible = False

    def __init__(
        self,
        field: CountedField,
        u0: Tensor,
        known: Any = None,
        names: Any = None,
        layout: Layout | None = None,
    ) -> None:
        """`u0` is a full state. `names` replace those of the field's space."""
        space, self.start = field.space, u0.numpy()
        self.layout = layout or Layout((space.dim,), np.dtype(float))
        part = known_part(known, space, u0)
        target = field if part is None else Difference(field, part)
        super().__init__(target, space.dim, part, whole=field, space=space)
        self.simulator, self.u0 = field, u0
        if names is not None:
            self.names = user_space(space.dim, names).names
        self._check_angles()

    @classmethod
    def for_stored_model(cls, parameters: Mapping[str, Any], dim: int, known: Any) -> System:
        space = user_space(dim, **parameters)
        return System(Absent(), dim, known_part(known, space), space=space)

    def start_as_plain(self) -> Any:
        return as_plain(self.start[: self.dim], self.layout)

    def turned(self, state: np.ndarray, coordinates: list[int], by: float = TURN) -> np.ndarray:
        """How the value at a full state changes when each of these is turned, in its own size."""
        rows = np.tile(state, (1 + len(coordinates), 1))
        rows[1 + np.arange(len(coordinates)), coordinates] += by
        values = self.simulator.forward(torch.from_numpy(rows)).numpy()[:, : self.dim]
        if self.simulator.steps:
            values = values - rows[:, : self.dim]
        change = values[1:] - values[0]
        tolerance = 1e-7 if self.simulator.rounding == DOUBLE else 1e-3
        slack = tolerance * (abs(values[0]) + self.simulator.steps * abs(rows).max(0)[: self.dim])
        if self.simulator.steps:  # a step that wraps its result undoes the turn
            own = np.arange(len(coordinates)), coordinates
            undone = abs(change[own] + by) <= slack[coordinates]
            self.wraps |= bool(by == TURN and undone.any())
            change[own] *= ~undone
        return ~(abs(change) <= slack + 1e-12).all(1)

    def _check_angles(self) -> None:
        angles = list(self.space.angles)
        if not angles:
            return
        changed = self.turned(generic_state(self.start, self.space), angles)
        if changed.any():
            raise UserError(
                f"system.angles={angles}: {self.simulator.key} is not the same after coordinate "
                f"{angles[int(changed.argmax())]} has made a turn of 2π. List only angles in "
                "radians, counting from 0."
            )

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        """The user's start, then copies that are moved by a hundredth of each scale."""
        moves = 0.01 * self.simulator.scale * normal(generator, count, self.space.full)
        moves[0], moves[:, self.dim :] = 0, 0
        return self.u0 + moves

    def fastest_rate(self, u: Tensor) -> float:
        """The Jacobian's spectral radius, at most, over a few of these full states."""
        if self.dim > 128:
            return 0.0
        jacobians = self.derivatives(u[:8].double(), 1)[0].cpu().nan_to_num(0, 0, 0)
        return float(torch.linalg.eigvals(jacobians).abs().max())

    def _integrator_over(self, dt: float, u: Tensor) -> Integrator:
        """Before any calibration, the Jacobian at the states themselves must set the step."""
        if self.stepped or self.calibrated:
            return super()._integrator_over(dt, u)
        needed = dt * self.fastest_rate(u)
        if needed > STIFF_STEPS:
            return Integrator("lsoda", dt, 2, 1e-9, 1e-11 * float(u.abs().max().clamp(min=1e-30)))
        return Integrator(self.solver, dt, max(math.ceil(4 * needed), 1))


def require_step(dt: Any) -> float:
    if dt is None:
        raise UserError("system.dt is missing. Give the step's length, as system.dt=0.05.")
    return positive_number("system.dt", dt)


def full_start(flat: np.ndarray, space: Space) -> np.ndarray:
    """The user's start as a full state, at t = 0 and in the middle of each parameter's range."""
    middles = [sum(ends) / 2 for ends in space.parameters.values()]
    return np.concatenate([flat, middles, [0.0] * space.forced])


def start_state(u0: Any) -> Tensor:
    """Release 0.1's `states.start_state`: the flat state alone."""
    return torch.from_numpy(states.start_state(u0)[0])

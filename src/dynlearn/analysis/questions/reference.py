"""The simulator on which a model's periodic orbits are polished."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from dynlearn.analysis.questions.shooting import Cycle, Shooter
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError
from dynlearn.systems.registry import make_system
from dynlearn.systems.simulators.counted import DOUBLE

# Relative errors of one step's move: the function is surely understood, or surely not.
AGREES, DIFFERS = 0.05, 0.5
CLOSED = 1e-8  # the gap, in scales, within which an orbit of the simulator is verified
CLOSED_IN_FLOAT32 = 1e-4
STIFF = 100  # decay rate times a segment's duration, beyond which an implicit solver is quicker


def at_values(dynamics: Dynamics, values: dict[str, float]) -> Dynamics:
    """A copy that shares the weights, with its varied parameters at these `values`."""
    dynamics = copy.copy(dynamics)
    dynamics.fixed = {**dynamics.fixed, **values}
    return dynamics


def readings(
    f: Any, model: Dynamics, u0: np.ndarray, dt: float, steps_first: bool
) -> Iterator[Callable[[], Any]]:
    """The ways to make a system of `f`, the likelier first. Nothing says if it is a step."""
    space: Space = model.space
    values = {name: model.fixed[name] for name in space.parameters}
    if isinstance(f, Dynamics):
        yield lambda: f
    elif isinstance(f, str):
        yield partial(make_system, f, **values)
    else:
        keys: dict[str, Any] = {"u0": u0, "period": space.period}
        keys |= {"angles": list(space.angles), "dt": model.dt or dt}
        kinds = [{"kind": "scipy", "field": f}, {"kind": "custom", "field": f}]
        kinds.insert(0 if steps_first else 2, {"kind": "stepper", "step": f})
        for vary in [space.parameters, None] if values else [None]:
            for own in map(dict, kinds):
                yield partial(make_system, own.pop("kind"), **own, **keys, vary=vary)


class Reference:
    """The user's simulator, called in the way that agrees with the model.

    Args:
        f: Whatever `fit` takes as `f`, or a system.
        shooter: The model's.
        states: A few states of the model's attractor at t = 0, `[n, d]`.

    Raises:
        UserError: If `f` cannot be called, or is not the system that the model learned.
    """

    agrees = AGREES

    def __init__(self, f: Any, shooter: Shooter, states: np.ndarray) -> None:
        self.shooter, model = shooter, shooter.dynamics
        found, refusals = [], []
        for reading in self._readings(f, states[0]):
            try:
                system = at_values(reading(), dict(model.fixed))
                found.append((self._disagreement(system, states), system))
            except UserError as refusal:
                refusals.append(refusal)
            if found and found[-1][0] < self.agrees:
                break
        if not found:
            raise UserError(f"reference cannot be called. {refusals[0]}")
        error, self.system = min(found, key=lambda x: x[0])
        if not error < DIFFERS:
            raise UserError(
                f"reference differs from the model by {error:.0%} in one step. Give the simulator "
                "that was learned. If it needs keys, such as args, give make_system(...) of it."
            )
        self.simulator = getattr(self.system, "simulator", None)
        single = self.simulator is not None and self.simulator.rounding > DOUBLE
        self.tolerance = CLOSED_IN_FLOAT32 if single else CLOSED

    def _readings(self, f: Any, state: np.ndarray) -> Iterator[Callable[[], Any]]:
        model = self.shooter.dynamics
        return readings(f, model, model.space.shaped(state), self.shooter.dt, model.is_map)

    def _disagreement(self, system: Dynamics, states: np.ndarray) -> float:
        model, scale = self.shooter.dynamics, self.shooter.scale
        if system.dim != model.dim:
            raise UserError(f"It has {system.dim} coordinates, and the model has {model.dim}.")
        dt = system.dt if system.is_map else self.shooter.dt
        with np.errstate(all="ignore"):
            ours, true = (x.step(states, 0.0, dt) for x in (model, system))
            error, move = (model.space.difference(x, true) / scale for x in (ours, states))
            # On a fixed point nothing moves.
            share = np.linalg.norm(error) / np.maximum(np.linalg.norm(move), 1e-2)
        return float(np.nan_to_num(share, nan=np.inf))

    @property
    def calls(self) -> int:
        """The calls so far, where they are counted."""
        return 0 if self.simulator is None else self.simulator.call_count.asked

    def polish(self, cycle: Cycle) -> Cycle | None:
        """The simulator's orbit beside the model's, or None if Newton's method finds none."""
        shooter, error = self.shooter, 0.0
        if self.system.is_map:
            run = self._by_steps
            error = shooter.interpolation_error(cycle) if shooter.dynamics.is_map else 0.0
        else:
            jacobians = shooter.dynamics.step_jacobian(cycle.nodes, 0, shooter.dt)
            least = abs(np.linalg.eigvals(jacobians)).min()
            stiff = least < max(np.exp(-STIFF * shooter.dt / cycle.duration), 1e-3)
            method = "LSODA" if stiff else "DOP853"
            run = partial(solved_ends, self.system, method, self.tolerance, shooter.scale)
        polished, gap = shooter.close(cycle, self.tolerance / 10, run)
        return polished if gap <= self.tolerance and error <= CLOSED_IN_FLOAT32 else None

    def _by_steps(self, cycle: Cycle) -> np.ndarray:
        shooter, dt = self.shooter, self.system.dt or 0.0
        ends = replace(shooter, dynamics=self.system, dt=dt).end_states(cycle)
        if dt > shooter.dt:  # the model's shorter steps show what the interpolation misses
            ends += shooter.end_states(cycle) - replace(shooter, dt=dt).end_states(cycle)
        return ends


def solved_ends(
    system: Dynamics, method: str, tolerance: float, scale: np.ndarray, cycle: Cycle
) -> np.ndarray:
    """Where a field ends a cycle's segments, by SciPy, well within the `tolerance` in scales."""
    ends, accuracy = np.full(cycle.nodes.shape, np.nan), tolerance / 30

    def rate(t: float, change: np.ndarray, node: np.ndarray) -> np.ndarray:
        if not np.isfinite(found := system.rhs(t, node + change)).all():
            raise FloatingPointError  # SciPy would shorten its step for ever
        return found

    # The change from the node is integrated, so that an offset does not loosen the tolerance.
    keys = {"rtol": accuracy, "atol": accuracy * scale, "method": method}
    keys |= {"first_step": cycle.duration / 4} if method == "DOP853" else {}
    with suppress(FloatingPointError):
        for i, node in enumerate(cycle.nodes):
            span = (i * cycle.duration, (i + 1) * cycle.duration)
            solution = solve_ivp(rate, span, 0 * node, args=(node,), **keys)
            ends[i] = node + solution.y[:, -1] if solution.success else np.nan
    return ends

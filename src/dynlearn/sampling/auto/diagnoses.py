"""What a pilot run can reveal: winding angles, conserved volume, and stiffness beyond our means."""

from itertools import compress

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.space import TURN
from dynlearn.errors import UserError, notice
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.sampling.auto.trajectory import Trajectory
from dynlearn.systems.problem import Problem
from dynlearn.systems.simulators.counted import generic_state

BLOW_UP = 10  # times over, in the last hundredth of the pilot's time
CONSERVATIVE = (
    "The system conserves volume, as one that conserves energy does, so it has no attractor to "
    "keep: a model's orbits will drift from one level to another."
)
WIDEST_TIME_SCALES = 5000  # a period, over the fastest jump or over a step
VOLUME_UP_TO = 64  # dimensions; each Jacobian takes twice as many calls


class AngleWatch:
    """Refuses a system with angles that wind and were not declared.

    It tests each coordinate once, when that has gone farther than two turns.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cleared = problem, set(problem.space.angles)

    def __call__(self, trajectory: Trajectory, states: np.ndarray | None = None) -> None:
        """Look at the pilot's `trajectory`, and at any further `[n, full]` states."""
        problem, space = self.problem, self.problem.space
        path = np.array(trajectory.path) if states is None else np.vstack([trajectory.path, states])
        far = np.ptp(path[:, : space.dim], axis=0) > 2 * TURN
        suspects = [i for i in np.flatnonzero(far).tolist() if i not in self.cleared]
        if not suspects or problem.simulator is None:
            return
        self.cleared |= set(suspects)
        state = generic_state(trajectory.path[-1], space)
        if not self._angles(state, suspects):
            return
        angles = self._angles(state, list(range(space.dim)))
        listed = ",".join(map(str, sorted({*angles, *space.angles})))
        jacobians = affordable_jacobians(problem, 4)
        conserved = conserves_volume(problem.reference, trajectory, jacobians)
        caution = f" {CONSERVATIVE}" if conserved else ""
        raise UserError(
            f"{problem.simulator.key} has angles that wind: it repeats after 2π in them, and they "
            f"keep turning. Add system.angles=[{listed}].{caution}"
        )

    def _angles(self, state: np.ndarray, coordinates: list[int]) -> list[int]:
        turned = self.problem.reference.turned
        periodic = list(compress(coordinates, ~turned(state, coordinates)))
        return periodic and list(compress(periodic, turned(state, periodic, by=1.0)))


def affordable_jacobians(problem: Problem, wanted: int) -> int:
    """How many of the `wanted` Jacobians a tenth of the `problem`'s cap pays for."""
    each = 1 if problem.simulator is None else problem.simulator.calls_per_jvp(problem.space.dim)
    return int(min(wanted, problem.max_calls / 10 / each))


def _growth_rates(dynamics: Dynamics, states: np.ndarray) -> tuple[np.ndarray, float]:
    """Of volume at each state; and the typical rate of the fastest direction."""
    d, integrator = dynamics.dim, dynamics.integrator
    jacobians = dynamics.derivatives(torch.from_numpy(states), 1)[0][:, :d, :d].nan_to_num().numpy()
    rates = np.linalg.eigvals(jacobians).astype(complex)
    if integrator is not None and integrator.is_map:
        multipliers = rates if integrator.iterates else 1 + integrator.dt * rates
        rates = np.log(multipliers + 1e-300) / integrator.dt
    return rates.real.sum(1), float(np.median(abs(rates).max(1)))


def conserves_volume(
    dynamics: Dynamics, trajectory: Trajectory, most: int, accuracy: float = 1e-4
) -> bool:
    """Whether volume is conserved: at each state or, as in most coordinates, on average.

    Args:
        dynamics: A system or a model.
        trajectory: One of its own.
        most: How many Jacobians may be taken.
        accuracy: Their relative error.
    """
    times, path = np.array(trajectory.times), np.array(trajectory.path)
    if dynamics.dim > VOLUME_UP_TO or most < 3:
        return False
    few = np.linspace(len(path) // 2, len(path) - 1, min(8, most)).astype(int)
    rates, fastest = _growth_rates(dynamics, path[few])
    if abs(rates).max() <= accuracy * fastest:
        return fastest > 0
    if abs(rates.mean()) > 0.9 * abs(rates).mean() or min(most, len(path)) < 100:
        return False
    most = min(most, 2_000_000 // dynamics.dim**2)
    rates, times = _growth_rates(dynamics, path[-most:])[0], times[-most:]
    if trajectory.iterated:
        volume, swing = np.cumsum(rates), abs(rates).sum()
    else:
        volume = cumulative_trapezoid(rates, times, initial=0)
        swing = np.trapezoid(abs(rates), times)
    return bool(abs(np.polyfit(times, volume, 1)[0]) * np.ptp(times) < 0.03 * swing)


def require_bounded(pilot: Pilot) -> None:
    """Refuse a system whose `pilot` run reached no attractor."""
    times, path = pilot.trajectory.times, pilot.trajectory.path
    time, middle = times[-1], len(path) // 2
    if pilot.growing is not None:
        i = pilot.growing
        before, now = path[middle][i], path[-1][i]
        steps_have_vanished = times[middle] > 0.99 * time
        if abs(now) > BLOW_UP * abs(before) and steps_have_vanished:
            raise pilot.trajectory.blew_up(time)
        raise UserError(
            f"From system.u0, coordinate {i} still {'rises' if now > before else 'falls'} at "
            f"t = {time:.4g}, so no attractor was reached. If it is an angle, add "
            f"system.angles=[{i}]; if it is a clock, use t and system.period. Otherwise start "
            "nearer the attractor, or raise system.max_calls."
        )
    if not pilot.settled:
        notice(
            f"The pilot run ended at t = {time:.4g} before its statistics had settled. The scales "
            "and durations that were chosen may be rough; see config.yaml."
        )


def require_no_jumps(trajectory: Trajectory) -> None:
    """Refuse a stiff `trajectory` that creeps and then jumps, since its step is no smooth map."""
    if trajectory.explicit_step is None:
        return
    late = slice(len(trajectory.times) // 4, None)
    times = np.array(trajectory.times[late])
    path = np.array(trajectory.path[late])[:, : trajectory.space.dim]
    moves = (abs(np.diff(path, axis=0)) / trajectory.size[: trajectory.space.dim]).max(1)
    speeds = moves / np.diff(times).clip(min=1e-300)
    jump = 1 / speeds.max()
    fast = speeds > speeds.max() / 10
    gaps = np.diff(times[1:][fast])
    pauses = gaps[gaps > WIDEST_TIME_SCALES * jump / 2]
    if len(pauses) >= 2 and moves[fast].sum() > 0.2 * len(pauses):
        raise UserError(
            f"system.field is too stiff to learn. It is a relaxation cycle, which creeps for about "
            f"{np.median(pauses):.3g} time units and then jumps within {jump:.1g}, so its step is "
            "all but discontinuous. Keep to an implicit solver for it, or make the time scales "
            f"less than {WIDEST_TIME_SCALES:,} times apart."
        )


def is_stiff(pilot: Pilot, dt: float) -> bool:
    """Whether an interval of `dt` needs an implicit solver: it spans over four explicit steps."""
    explicit = pilot.trajectory.explicit_step
    if explicit is None:
        return False
    if pilot.period > WIDEST_TIME_SCALES * dt and not pilot.at_rest:
        raise UserError(
            f"system.field is stiff: explicit solvers need steps of {explicit:.1g}, and an "
            f"oscillation lasts about {pilot.period:.3g}. Its step is learned, and "
            f"system.dt={dt:g} is too short for that to pay. Use system.dt={pilot.period / 60:.1g}."
        )
    return bool(dt > 4 * explicit)

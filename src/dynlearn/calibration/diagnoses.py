"""What a pilot run can reveal: winding angles, conserved volume, and stiffness beyond our means."""

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

from dynlearn.calibration.pilot import Pilot
from dynlearn.calibration.walk import Walk
from dynlearn.errors import UserError, notice
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.space import TURN
from dynlearn.simulators.counted import generic_state
from dynlearn.systems.base import System
from dynlearn.systems.user import UserSystem

BLOW_UP = 10  # times over, in the last hundredth of the pilot's time
CONSERVATIVE = (
    "The system conserves volume, as one that conserves energy does, so it has no attractor to "
    "keep: a model's orbits will drift from one level to another."
)
WIDEST_TIME_SCALES = 5000  # a period, over the fastest jump or over a step
VOLUME_UP_TO = 64  # dimensions


class AngleWatch:
    """Looks at each coordinate once, when it has gone farther than two turns."""

    def __init__(self, system: System) -> None:
        self.system, self.cleared = system, set(system.space.angles)

    def __call__(self, walk: Walk, states: np.ndarray | None = None) -> None:
        system = self.system
        states = np.array(walk.path) if states is None else np.vstack([walk.path, states])
        far = np.ptp(states[:, : system.dim], axis=0) > 2 * TURN
        suspects = [i for i in np.flatnonzero(far).tolist() if i not in self.cleared]
        if not suspects or not isinstance(system, UserSystem):
            return
        self.cleared |= set(suspects)
        state = generic_state(walk.path[-1], system.space)
        if not self._angles(system, state, suspects):
            return
        angles = self._angles(system, state, list(range(system.dim)))
        listed = ",".join(map(str, sorted({*angles, *system.space.angles})))
        conserved = _seems_conservative(system, walk)
        raise UserError(
            f"{system.simulator.key} has angles that wind: it repeats after 2π in them, and they "
            f"keep turning. Add system.angles=[{listed}]." + f" {CONSERVATIVE}" * conserved
        )

    @staticmethod
    def _angles(system: UserSystem, state: np.ndarray, coordinates: list[int]) -> list[int]:
        repeats = ~system.turned(state, coordinates)
        periodic = [i for i, x in zip(coordinates, repeats, strict=True) if x]
        matters = system.turned(state, periodic, by=1.0) if periodic else np.empty(0)
        return [i for i, x in zip(periodic, matters, strict=True) if x]


def _seems_conservative(system: UserSystem, walk: Walk) -> bool:
    """Only a message depends on it, so an accurate path is paid for where that is quick."""
    calls = 500 * (8 + system.simulator.calls_per_jvp(system.dim))
    quick = (
        calls * (system.simulator.call_count.seconds_a_call or 0) < 10 and calls < system.calls_left
    )
    if not quick:
        return conserves_volume(system, walk, affordable_jacobians(system, 4))
    accurate = Walk(system, walk.path[-1])
    accurate.size = walk.size
    accurate.extend(500)
    return conserves_volume(system, accurate, 500)


def affordable_jacobians(system: System, wanted: int) -> int:
    """How many a tenth of the cap pays for."""
    simulator = system.simulator
    if simulator is None or simulator.call_count.max_calls is None:
        return wanted
    return min(
        wanted, int(simulator.call_count.max_calls / 10 / simulator.calls_per_jvp(system.dim))
    )


def _growth_rates(dynamics: Dynamics, states: np.ndarray) -> tuple[np.ndarray, float]:
    """Of volume at each state; and the typical rate of the fastest direction."""
    d, integrator = dynamics.dim, dynamics.integrator
    jacobians = dynamics.derivatives(torch.from_numpy(states), 1)[0][:, :d, :d].nan_to_num().numpy()
    rates = np.linalg.eigvals(jacobians).astype(complex)
    if integrator is not None and integrator.is_map:
        multipliers = rates if integrator.solver == "iterate" else 1 + integrator.dt * rates
        rates = np.log(multipliers + 1e-300) / integrator.dt
    return rates.real.sum(1), float(np.median(abs(rates).max(1)))


def conserves_volume(dynamics: Dynamics, walk: Walk, most: int, accuracy: float = 1e-4) -> bool:
    """From at most this many Jacobians, whose relative error is `accuracy`.

    In other than canonical coordinates volume swells and shrinks, and only its mean rate is zero.
    """
    times, path = np.array(walk.times), np.array(walk.path)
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
    if walk.iterated:
        volume, swing = np.cumsum(rates), abs(rates).sum()
    else:
        volume = cumulative_trapezoid(rates, times, initial=0)
        swing = np.trapezoid(abs(rates), times)
    return bool(abs(np.polyfit(times, volume, 1)[0]) * np.ptp(times) < 0.03 * swing)


def require_bounded(pilot: Pilot) -> None:
    time = pilot.walk.times[-1]
    if pilot.growing is not None:
        i = pilot.growing
        before, now = (pilot.walk.path[x][i] for x in (len(pilot.walk.path) // 2, -1))
        if (
            abs(now) > BLOW_UP * abs(before)
            and pilot.walk.times[len(pilot.walk.path) // 2] > 0.99 * time
        ):
            raise pilot.walk.blew_up(time)  # the solver's steps have shrunk to nothing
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


def require_no_jumps(walk: Walk) -> None:
    """A stiff field may creep, and then cross its range at once. Its step is no smooth map."""
    if walk.explicit_step is None:
        return
    late = slice(len(walk.times) // 4, None)
    times, path = np.array(walk.times[late]), np.array(walk.path[late])[:, : walk.space.dim]
    moves = (abs(np.diff(path, axis=0)) / walk.size[: walk.space.dim]).max(1)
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
    """Whether an interval of `dt` needs an implicit solver."""
    explicit = pilot.walk.explicit_step
    if explicit is None:
        return False
    if pilot.period > WIDEST_TIME_SCALES * dt and not pilot.at_rest:
        raise UserError(
            f"system.field is stiff: explicit solvers need steps of {explicit:.1g}, and an "
            f"oscillation lasts about {pilot.period:.3g}. Its step is learned, and "
            f"system.dt={dt:g} is too short for that to pay. Use system.dt={pilot.period / 60:.1g}."
        )
    return bool(dt > 4 * explicit)

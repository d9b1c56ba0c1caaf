"""A first, adaptive run from the start state, which shows the attractor's size and pace.

Every test here is a ratio of like quantities, so none depends on the user's units or offsets.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from dynlearn.errors import UserError, notice
from dynlearn.progress import Progress
from dynlearn.systems.base import System
from dynlearn.systems.user import UserSystem
from dynlearn.systems.user_code import describe

MOST_STEPS = 60_000
TOLERANCE = 1e-7  # of each coordinate's range so far
FLAT = 1e-4  # a coordinate that moves less than this share of its range has come to rest
TURNS = 60  # oscillations that the second half should hold
SAMPLES = 8000


@dataclass(frozen=True)
class Pilot:
    states: np.ndarray  # evenly spaced in time, on the attractor
    scale: np.ndarray
    period: float  # of a typical oscillation
    settling: float  # time until the attractor was reached
    at_rest: bool  # the attractor is a fixed point, and `states` are the way there


def count_turns(states: np.ndarray) -> np.ndarray:
    """Each coordinate's oscillations: half its crossings of its mean."""
    return np.count_nonzero(np.diff(states > states.mean(0), axis=0), axis=0) / 2


def typical_period(turns: np.ndarray, duration: float) -> float:
    """That of the median coordinate, lengthened if another is far slower."""
    return duration / max(min(float(np.median(turns)), 4 * turns.min()), 1)


def _resample(times: np.ndarray, path: np.ndarray, begin: float, end: float) -> np.ndarray:
    """The solver's own states, which lie on the attractor, nearest to evenly spaced times."""
    return path[np.searchsorted(times, np.linspace(begin, end, SAMPLES)).clip(max=len(times) - 1)]


def _drift(states: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """How much each coordinate's mean and spread differ between halves, in its own spreads."""
    early, late = np.array_split(states, 2)
    change = np.maximum(abs(early.mean(0) - late.mean(0)), 2 * abs(early.std(0) - late.std(0)))
    return np.where(moving, change / np.where(moving, states.std(0), 1), 0)


def _blew_up(system: System, time: float) -> UserError:
    error = system.simulator.log.last_error if isinstance(system, UserSystem) else None
    cause = "blows up or turns NaN" if error is None else "fails"
    return UserError(
        f"From system.u0, the simulator {cause} at t = {time:.4g}. Start nearer the attractor, "
        "and check the equations." + ("" if error is None else f"\n{describe(error)}")
    )


def _extend(
    system: System, times: list[float], path: list[np.ndarray], size: np.ndarray, steps: int
) -> None:
    origin = path[0]  # measuring from the start keeps an offset out of the error control
    first_step = times[-1] - times[-2] if len(times) > 1 else None
    solver = RK45(
        lambda t, x: system.rhs(t, origin + x),
        times[-1],
        path[-1] - origin,
        np.inf,
        rtol=1e-9,
        atol=TOLERANCE * size + 1e-14 * abs(origin),
        first_step=first_step,
    )
    for _ in range(steps):
        solver.step()
        if solver.status == "failed" or not abs(solver.y).max() < 1e100 or solver.t > 1e100:
            raise _blew_up(system, solver.t)
        times.append(solver.t)
        path.append(origin + solver.y)


def explore(system: System, u0: np.ndarray, most_steps: int, progress: Progress) -> Pilot:
    slope = system.rhs(0, u0)
    if not np.isfinite(slope).all():
        raise _blew_up(system, 0)
    if not slope.any():
        raise UserError(
            "system.u0 is an equilibrium, so nothing moves. Start a little away from it."
        )
    times, path = [0.0], [u0]
    size = np.where(u0 != 0, abs(u0), abs(u0[u0 != 0]).min(initial=1.0))
    with progress("Pilot run", most_steps) as tick, np.errstate(all="ignore"):
        while True:
            steps = min(max(len(times) // 3, 20), most_steps + 1 - len(times))
            _extend(system, times, path, size, steps)
            tick(steps)
            clock, states = np.array(times), np.array(path)
            extent = np.ptp(states, axis=0)
            size = np.where(extent > 0, extent, size)
            late = _resample(clock, states, clock[-1] / 2, clock[-1])
            moving = np.ptp(late, axis=0) > FLAT * extent
            turns = count_turns(late)[moving]
            settled = not moving.any() or (
                np.median(turns) >= TURNS and turns.min() >= 8 and _drift(late, moving).max() < 0.5
            )
            if (settled and len(times) > 200) or len(times) > most_steps:
                tick(most_steps + 1 - len(times))
                break
    if not moving.any():
        away = (abs(states - states[-1]) > 0.01 * size).any(1)
        settling = float(clock[np.flatnonzero(away)[-1] + 1])
        way = _resample(clock, states, 0, settling)
        period = settling / max(float(np.median(count_turns(way))), 2)
        return Pilot(way, size / 4, period, settling, at_rest=True)
    if not settled:
        _report_unsettled(system, late, moving, clock[-1])
    margin = np.where(moving, 0.1 * np.ptp(late, axis=0), 0.01 * size)
    inside = ((states >= late.min(0) - margin) & (states <= late.max(0) + margin)).all(1)
    scale = np.where(moving, late.std(0), size / 4)
    period = typical_period(turns, clock[-1] / 2)
    return Pilot(late, scale, period, float(clock[inside.argmax()]), at_rest=False)


def _report_unsettled(system: System, late: np.ndarray, moving: np.ndarray, time: float) -> None:
    drift = _drift(late, moving)
    worst = int(drift.argmax())
    early, later = np.array_split(late[:, worst], 2)
    one_way = count_turns(late)[worst] < 1 and np.ptp(later) > 0.7 * np.ptp(early)
    if one_way or later.std() > 3 * early.std():
        raise UserError(
            f"From system.u0, coordinate {worst + 1} still grows at t = {time:.4g}, so no "
            "attractor was reached. Replace an angle or a clock by its sine and cosine, or start "
            "nearer the attractor. A very stiff system, or a small system.max_calls, can also be "
            "the cause."
        )
    notice(
        f"The pilot run ended at t = {time:.4g} before its statistics had settled. The scales "
        "and durations that were chosen may be rough; see config.yaml."
    )

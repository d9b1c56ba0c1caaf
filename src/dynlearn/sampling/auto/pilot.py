"""A first run from the start state, which shows the attractor's size and pace.

Every test here is a ratio of like quantities, so none depends on the user's units or offsets.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynlearn.progress import AtMost, Progress
from dynlearn.sampling.auto.trajectory import Trajectory

MOST_STEPS = 60_000
FLAT = 1e-4  # a coordinate that moves less than this share of its range has come to rest
TURNS = 60  # oscillations that the second half should hold
SAMPLES = 8000
FEWEST_ITERATIONS = 2000
SHORTEST_PERIOD = 10  # in a map's steps, since statistics need that many, however it jumps


@dataclass(frozen=True)
class Pilot:
    """What a pilot run shows of the attractor."""

    states: np.ndarray  # full states, evenly spaced in time, on the attractor
    scale: np.ndarray  # of the user's coordinates
    period: float  # of a typical oscillation
    settling: float  # time until the attractor was reached
    at_rest: bool  # the attractor is a fixed point, and `states` are the way there
    settled: bool  # its statistics have stopped changing
    growing: int | None  # a coordinate that shows no sign of a bound
    trajectory: Trajectory


def count_turns(states: np.ndarray) -> np.ndarray:
    """Each coordinate's oscillations in `[time, d]` states: half its crossings of its mean."""
    return np.count_nonzero(np.diff(states > states.mean(0), axis=0), axis=0) / 2


def typical_period(turns: np.ndarray, duration: float) -> float:
    """The median coordinate's period, from `[d]` `turns` in a `duration`; longer if one is slow."""
    return duration / max(min(float(np.median(turns)), 4 * turns.min()), 1)


def _resample(times: np.ndarray, path: np.ndarray, begin: float, end: float) -> np.ndarray:
    """The solver's own states, which lie on the attractor, nearest to evenly spaced times."""
    return path[np.searchsorted(times, np.linspace(begin, end, SAMPLES)).clip(max=len(times) - 1)]


def _drift(states: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """How much each coordinate's mean and spread differ between halves, in its own spreads."""
    early, late = np.array_split(states, 2)
    change = np.maximum(abs(early.mean(0) - late.mean(0)), 2 * abs(early.std(0) - late.std(0)))
    return np.where(moving, change / np.where(moving, states.std(0), 1), 0)


def _growing(first: np.ndarray, late: np.ndarray, moving: np.ndarray) -> int | None:
    """`first` is the path's first half, and `late` its second, at even times."""
    worst = int(_drift(late, moving).argmax())
    early, later = np.array_split(late[:, worst], 2)
    one_way = count_turns(late)[worst] < 1 and np.ptp(later) > 0.7 * np.ptp(early)
    before = first[:, worst]
    farther = max(later.max() - before.max(), before.min() - later.min()) > 0.1 * np.ptp(before)
    return worst if farther and (one_way or later.std() > 3 * early.std()) else None


def summarise(trajectory: Trajectory) -> Pilot:
    """What the `trajectory` shows so far."""
    space, clock = trajectory.space, np.array(trajectory.times)
    d, full = space.dim, space.wrap_(np.array(trajectory.path))
    states, size = space.centred(full[:, :d]), trajectory.size[:d]
    late = _resample(clock, states, clock[-1] / 2, clock[-1])
    solver_error = 0 if trajectory.iterated else 30 * trajectory.tolerance
    moving = np.ptp(late, axis=0) > max(FLAT, solver_error) * size
    stiff = trajectory.explicit_step is not None
    if stiff:  # an implicit solver's error goes with the value itself
        moving &= np.ptp(late, axis=0) > FLAT * abs(late[-1])
    shortest = SHORTEST_PERIOD * clock[1] if trajectory.iterated else 0
    if not moving.any():
        away = np.flatnonzero((abs(states - states[-1]) > 0.01 * size).any(1))
        settling = max(float(clock[away[-1] + 1 if len(away) else -1]), shortest)
        way = _resample(clock, full, 0, settling)
        period = settling / max(float(np.median(count_turns(way[:, :d]))), 2)
        return Pilot(way, size / 4, period, settling, True, True, None, trajectory)
    turns = count_turns(late)[moving]
    settled = np.median(turns) >= TURNS and turns.min() >= 8 and _drift(late, moving).max() < 0.5
    margin = np.where(moving, 0.1 * np.ptp(late, axis=0), 0.01 * size)
    inside = ((states >= late.min(0) - margin) & (states <= late.max(0) + margin)).all(1)
    if stiff:  # a slaved coordinate moves once others are perturbed
        size = np.where(moving, size, np.maximum(size, abs(states[-1])))
    return Pilot(
        _resample(clock, full, clock[-1] / 2, clock[-1]),
        np.where(moving, late.std(0), size / 4),
        max(typical_period(turns, clock[-1] / 2), shortest),
        float(clock[inside.argmax()]),
        at_rest=False,
        settled=bool(settled),
        growing=None if settled else _growing(states[clock <= clock[-1] / 2], late, moving),
        trajectory=trajectory,
    )


def explore(
    trajectory: Trajectory,
    most_steps: int,
    progress: Progress,
    watch: Callable[[Trajectory], int | None] = lambda trajectory: None,
) -> Pilot:
    """Extend a trajectory until its statistics settle.

    Args:
        trajectory: Is extended in place.
        most_steps: Its greatest length.
        progress: Shows the steps.
        watch: Sees it after each stretch. It may raise, or say how many more steps are affordable.
    """
    fewest = FEWEST_ITERATIONS if trajectory.iterated else 200
    affordable = watch(trajectory)
    with progress("Pilot run", AtMost(most_steps)) as tick, np.errstate(all="ignore"):
        while True:
            done = len(trajectory.times)
            shortest = 20 if trajectory.flow is None else 1000
            steps = min(max(done // 3, shortest), most_steps + 1 - done)
            trajectory.extend(steps if affordable is None else max(min(steps, affordable), 1))
            length = len(trajectory.times)
            tick(length - done)
            affordable, pilot = watch(trajectory), summarise(trajectory)
            spent = length > most_steps or (affordable is not None and affordable < 3)
            if (pilot.settled and length > fewest) or spent or trajectory.ended:
                return pilot

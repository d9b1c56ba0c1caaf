"""The pilot run of the reference, within a number of calls."""

import math

import torch

from dynlearn.progress import Progress
from dynlearn.sampling.auto import diagnoses
from dynlearn.sampling.auto.pilot import MOST_STEPS, Pilot, explore
from dynlearn.sampling.auto.trajectory import Trajectory
from dynlearn.systems.problem import Problem

LOOSE = 1e-4  # active learning's tolerance: its calls are samples, however inexact its path
CALLS_A_STEP = 8  # of the adaptive solver, with its rejected steps


def start_trajectory(
    problem: Problem, generator: torch.Generator, tolerance: float, keeps_calls: bool = False
) -> Trajectory:
    """A `Trajectory` of the `problem`'s reference, from a start that `generator` draws."""
    start = problem.reference.initial_states(1, generator)[0].numpy()
    return Trajectory(problem.reference, start, tolerance, keeps_calls=keeps_calls)


def run_pilot(
    problem: Problem,
    trajectory: Trajectory,
    calls: float,
    progress: Progress,
    calls_if_stiff: float = 0,
) -> Pilot:
    """Extend a trajectory until it settles, and refuse at once what cannot be learned.

    Args:
        problem: Whose calls are counted.
        trajectory: Of its reference.
        calls: About the most that may be spent.
        progress: Shows the steps.
        calls_if_stiff: A larger allowance, for a field that proves stiff.
    """
    watch_angles, first = diagnoses.AngleWatch(problem), problem.calls_asked

    def watch(trajectory: Trajectory) -> int | None:
        watch_angles(trajectory)
        diagnoses.require_no_jumps(trajectory)
        allowed = calls if trajectory.explicit_step is None else max(calls, calls_if_stiff)
        if math.isinf(allowed):
            return None
        left = allowed - (problem.calls_asked - first)
        return int(left / (1 if trajectory.iterated else CALLS_A_STEP))

    return explore(trajectory, MOST_STEPS, progress, watch)

"""States on the attractor, for training and, from separate trajectories, for validation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.tangents import Orbits
from dynlearn.errors import UserError
from dynlearn.progress import Progress
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.systems.base import System

VALIDATION_NUMBERS = 10_000_000  # validation trajectories are thinned to this size
FEWEST_SEGMENTS = 10
CHUNK = 500


@dataclass(frozen=True)
class StateSet:
    """Trajectories laid end to end: their `states`, `[n, full]`, and the `lengths` of each."""

    states: Tensor
    lengths: tuple[int, ...]

    @classmethod
    def of(cls, trajectories: list[Tensor]) -> "StateSet":
        """The set of these `[time, full]` trajectories."""
        return cls(torch.cat(trajectories), tuple(len(states) for states in trajectories))

    def segment_starts(self, m: int) -> Tensor:
        """The rows that have m more after them in their own trajectory."""
        rows = torch.arange(len(self.states)).split(self.lengths)
        return torch.cat([piece[: max(len(piece) - m, 0)] for piece in rows])

    def segments(self, rows: Tensor, m: int) -> Tensor:
        """The states at these `rows` and the m after each, `[rows, m + 1, full]`."""
        return self.states[rows[:, None] + torch.arange(m + 1)]


def reference_diverged(integrator: Integrator, field: Field | None = None) -> UserError:
    """The error for a reference `field` that diverged under this `integrator`."""
    error = field.last_error() if isinstance(field, Dynamics) else ""
    if error or integrator.implicit or integrator.iterates:
        return UserError(
            "The simulator itself diverged or failed on a long run from beside its attractor. "
            f"Check its parameters and its step; its chaos may be transient.{error}"
        )
    return UserError(
        f"The reference system itself diverged, with {integrator.solver} steps of "
        f"{integrator.dt / integrator.substeps:.3g}. Raise system.substeps (or lower "
        "system.rollout_dt, if that is set), and check the system's parameters. If no step helps, "
        "its own chaos may be transient."
    )


def start_states(
    system: System, pilot: Pilot | None, count: int, generator: torch.Generator
) -> Tensor:
    """`[count, full]` starts beside the `pilot`'s states or, with no pilot, the `system`'s own."""
    if pilot is None:
        return system.initial_states(count, generator)
    states = torch.from_numpy(pilot.states)
    chosen = spread_evenly(states, count)[torch.randperm(count, generator=generator) % len(states)]
    # A nudge that stays within the hull of the pilot's states stays within any sane domain.
    others = states[torch.randint(len(states), (count,), generator=generator)]
    return system.space.towards(chosen, others, 0.02 if pilot.at_rest else 1e-3)


def state_sets(
    flow: Flow, starts: Tensor, settings: Settings, progress: Progress
) -> tuple[StateSet, StateSet]:
    """Simulate the training trajectories and the validation ones.

    Args:
        flow: The reference's.
        starts: `[2n, full]`. The first half is for training.
        settings: Have the transient, the duration and the stride.
        progress: Shows the steps.
    """
    data, half, d = settings.data, len(starts) // 2, starts.shape[1]
    transient = math.ceil(settings.system.transient / flow.dt - 1e-9)
    kept = max(round(data.duration / flow.dt) // data.stride, 2)
    if half * kept * d > 1e9 or transient > 1e8:
        raise UserError(
            f"data.duration={data.duration:g} in steps of {flow.dt:g} is too many states to "
            "hold. Shorten it, raise data.stride, or raise system.dt."
        )
    thinning = math.ceil(half * kept * d / VALIDATION_NUMBERS)
    training = starts.new_empty(half, kept, d)
    validation = starts.new_empty(half, math.ceil(kept / thinning), d)
    orbits = Orbits(flow, starts)
    chunk = math.ceil(CHUNK / data.stride / thinning) * thinning
    with progress("Reference trajectories", transient + kept * data.stride) as tick:
        for first in range(0, transient, CHUNK):
            steps = min(CHUNK, transient - first)
            orbits.run(steps, stride=steps + 1)
            tick(steps)
        for first in range(0, kept, chunk):
            steps = min(chunk, kept - first) * data.stride
            states = orbits.run(steps, data.stride)[0].transpose(0, 1)
            if not states.abs().max() < 1e15 * (1 + starts.abs().max()):
                raise reference_diverged(flow.integrator, flow.field)
            training[:, first : first + chunk] = states[:half]
            validation[:, first // thinning :][:, : chunk // thinning] = states[half:, ::thinning]
            tick(steps)
    first_set, second_set = (
        StateSet(x.flatten(0, 1), (x.shape[1],) * half) for x in (training, validation)
    )
    return first_set, second_set


def hold_out(trajectories: list[Tensor], m: int, fifth: int = 5) -> tuple[StateSet, StateSet]:
    """Hold out one trajectory in five if they are many and alike in length, else a fifth of each.

    Args:
        trajectories: Each `[rows, d]`.
        m: The steps of a segment, of which enough must be held out.
        fifth: Which of the five is held out, from 1 to 5.

    Returns:
        The training states and the held-out ones.
    """
    lengths = [len(states) for states in trajectories]
    if len(lengths) >= 5 and max(lengths) <= 2 * min(lengths):
        kept = [x for i, x in enumerate(trajectories) if i % 5 != fifth - 1]
        held = trajectories[fifth - 1 :: 5]
    else:
        kept, held = [], []
        for x in trajectories:
            end = len(x) - (5 - fifth) * (len(x) // 5)
            before, inside, after = x.tensor_split([end - len(x) // 5, end])
            kept += [before, after] if len(after) else [before]
            held.append(inside)
    training, validation = StateSet.of(kept), StateSet.of(held)
    if len(validation.segment_starts(m)) < FEWEST_SEGMENTS:
        raise UserError(
            f"system.path has too few rows: {sum(lengths)}, in {len(lengths)} unbroken pieces. "
            f"With m={m}, give at least {5 * (FEWEST_SEGMENTS + m)} in one piece; thousands "
            "are better."
        )
    return training, validation

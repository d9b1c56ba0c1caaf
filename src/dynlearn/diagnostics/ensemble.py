"""Long rollouts, streamed: each member's statistics accumulate, and memory stays bounded."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from torch import Tensor

from dynlearn.diagnostics.workers import Workers
from dynlearn.numerics import schedule
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.jit import jit
from dynlearn.numerics.tangents import Orbits
from dynlearn.progress import Tick

BINS = 512
CHUNK_NUMBERS = 400_000
SAMPLE_NUMBERS = 4_000_000  # kept of the whole ensemble
MOST_SAMPLES = 3000  # kept of one member
SNAPSHOTS = 200
WINDOWS = 10  # in which a rollout is judged along the way
OF_BLOCKS = ("trace", "snapshots")


@dataclass(frozen=True)
class RolloutPlan:
    """The lengths of a rollout, in the flow's steps, and what is measured along it."""

    transient: int
    steps: int
    k: int  # Lyapunov exponents
    bounds: np.ndarray  # [2, n]: the histograms' range, for the first n coordinates
    scale: Tensor | None = None  # tangents are measured in coordinates divided by it
    members: int | None = None  # samples are thinned as for so many, and so alike in each ensemble
    watched: np.ndarray | None = None  # [n]: the coordinates to measure, if not the first n
    # Each is called with the numbers of some members. The first gives their noise or their inputs.
    drive: Callable[[np.ndarray], schedule.Schedule] | None = None
    # The second also gets the steps done since the transient, and the next states [time, them, d].
    listener: Callable[[np.ndarray, int, np.ndarray], None] | None = None


@dataclass(frozen=True)
class Ensemble:
    """The statistics of some rollouts: one row a member, over the first n coordinates.

    They are taken after the transient, unless a field says otherwise.
    """

    exponents: np.ndarray  # [members, k], largest first
    finite: np.ndarray  # whether the member stayed finite; if not, ignore its statistics
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    positive: np.ndarray  # share of the time above zero
    histogram: np.ndarray  # [members, n, BINS], each summing to one; end bins take the overflow
    overflow: np.ndarray  # [members, n, 2]: mean distance below and above the range
    samples: np.ndarray  # [members, time, n]: thinned, and including the transient
    times: np.ndarray  # [members, time], counted from the end of the transient
    # Of the first member of each block only:
    trace: np.ndarray  # [blocks, time, n]: its first states after the transient, unthinned
    snapshots: np.ndarray  # [blocks, time, d]: whole states, evenly spaced
    # Of every member again:
    stretches: np.ndarray  # [members, WINDOWS]: λ₁ in each window; no columns without exponents
    last: np.ndarray  # [members, d]: whole states, at the end

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields by name, as the cache stores them."""
        return {x.name: getattr(self, x.name) for x in fields(self)}

    def of_members(self, chosen: np.ndarray) -> "Ensemble":
        """Return the members that `chosen` selects, by a mask or by indices."""
        own = {key: x[chosen] for key, x in self.arrays().items() if key not in OF_BLOCKS}
        return replace(self, **own)

    def joined(self, other: "Ensemble") -> "Ensemble":
        """Return this ensemble with the members of `other` added. Exponents they lack are NaN."""
        missing = self.exponents.shape[1] - other.exponents.shape[1]
        exponents = np.pad(other.exponents, ((0, 0), (0, missing)), constant_values=np.nan)
        ours, theirs = self.arrays(), other.arrays() | {"exponents": exponents}
        both = {
            key: np.concatenate([ours[key], theirs[key]]) for key in ours if key not in OF_BLOCKS
        }
        return replace(self, **both)

    @cached_property
    def window_spreads(self) -> np.ndarray:
        """The standard deviations within each window of time, `[members, windows, n]`."""
        samples = self.samples[:, self.times[0] > 0, : self.mean.shape[1]].astype(float)
        windows = np.array_split(samples, max(min(WINDOWS, samples.shape[1] // 8), 1), axis=1)
        return np.stack([x.std(1) for x in windows], 1)

    def settled(self, members: np.ndarray, n: int | None = None) -> np.ndarray:
        """Return the samples of `members` after the transient, one after another: `[count, n]`."""
        n = n or self.mean.shape[1]
        return self.samples[members][:, self.times[0] > 0, :n].reshape(-1, n)


class _Tally:
    """Running sums and histograms of each member's coordinates."""

    def __init__(self, members: int, bounds: np.ndarray) -> None:
        self.bounds, self.count, n = bounds, 0, bounds.shape[1]
        self.histogram = np.zeros((members, n, BINS), np.int32)
        # Least, greatest, sum, sum of squares, count above zero, overflow below and above.
        self.sums = np.zeros((members, n, 7))
        self.sums[..., 0], self.sums[..., 1] = np.inf, -np.inf

    def add(self, states: np.ndarray) -> None:
        _accumulate(states, self.bounds, self.histogram, self.sums)
        self.count += len(states)

    def statistics(self) -> dict[str, np.ndarray]:
        means = self.sums / self.count
        with np.errstate(all="ignore"):
            variance = (means[..., 3] - means[..., 2] ** 2).clip(0)
        return {
            "low": self.sums[..., 0],
            "high": self.sums[..., 1],
            "mean": means[..., 2] + self.bounds[0],
            "std": np.sqrt(variance),
            "positive": means[..., 4],
            "histogram": self.histogram / np.float32(self.count),
            "overflow": means[..., 5:],
        }


@jit
def _accumulate(
    states: np.ndarray, bounds: np.ndarray, counts: np.ndarray, sums: np.ndarray
) -> None:
    for member in range(states.shape[1]):
        for i in range(bounds.shape[1]):
            width, total = bounds[1, i] - bounds[0, i], sums[member, i]
            for t in range(len(states)):
                value = np.float64(states[t, member, i])
                if not np.isfinite(value):
                    break
                x = value - bounds[0, i]  # keeps a large offset out of the squares
                total[0], total[1] = min(total[0], value), max(total[1], value)
                total[2] += x
                total[3] += x * x
                total[4] += value > 0
                total[5] += max(-x, 0.0)
                total[6] += max(x - width, 0.0)
                counts[member, i, int(min(max(x / width * BINS, 0.0), BINS - 1.0))] += 1


def chunks(flow: Orbits, steps: int, tick: Tick) -> Iterator[tuple[int, np.ndarray, Tensor]]:
    """Advance the orbits `flow` by `steps`, in chunks of bounded memory, reporting to `tick`.

    Yields:
        The steps done before the chunk, its states `[time, members, d]`, and the logarithmic
        growth of the tangents over it, `[members, k]`.
    """
    size = min(max(CHUNK_NUMBERS // flow.z[:, 0].numel(), 1), 1000)
    for done in range(0, steps, size):
        states, growth = flow.run(min(size, steps - done))
        yield done, states.cpu().numpy(), growth
        tick(len(states))


def thinned_paths(
    flow: Flow, starts: Tensor, steps: int, stride: int, n: int, tick: Tick
) -> np.ndarray:
    """Roll out, and return every `stride`-th state from the start on: `[members, time, n]`.

    Args:
        flow: What is rolled out.
        starts: `[members, d]`.
        steps: The length of a rollout.
        stride: The steps between two states that are kept.
        n: How many leading coordinates are kept.
        tick: Receives the progress.
    """
    kept = [flow.space.wrap_(starts.clone())[None, :, :n].cpu().numpy()]
    for done, states, _ in chunks(Orbits(flow, starts), steps, tick):
        kept.append(thinned(states[..., :n], done, stride))
    return np.concatenate(kept).swapaxes(0, 1)


def thinned(states: np.ndarray, done: int, stride: int) -> np.ndarray:
    """Return each `stride`-th of these `[time, ...]` `states`, which follow `done` steps."""
    return states[-(done + 1) % stride :: stride].copy()


def _run_block(
    flow: Flow, plan: RolloutPlan, stride: int, members: np.ndarray, starts: Tensor, tick: Tick
) -> Ensemble:
    orbits = Orbits(flow, starts, plan.k, plan.scale, plan.drive(members) if plan.drive else None)
    watched = slice(None) if plan.watched is None else plan.watched
    # Samples keep the time and the parameters too, so that a field can be evaluated at them.
    tally = _Tally(len(starts), plan.bounds)
    n = plan.bounds.shape[1] + flow.space.full - flow.space.dim
    samples, snapshots, trace = [starts.cpu().numpy()[None, :, watched][..., :n]], [], []
    for done, states, _ in chunks(orbits, plan.transient, tick):
        samples.append(thinned(states[..., watched][..., :n], done, stride))
    growth = np.zeros((len(starts), plan.k))
    trace_steps = min(10_000, 100_000 // n)
    edges = np.linspace(0, plan.steps, min(WINDOWS, plan.steps) + 1).astype(int).tolist()
    stretches = np.zeros((len(starts), len(edges) - 1, min(plan.k, 1)))
    for window, (first, end) in enumerate(pairwise(edges)):
        for since, whole, gained in chunks(orbits, end - first, tick):
            done, states = first + since, np.ascontiguousarray(whole[..., watched])
            if plan.listener is not None:
                plan.listener(members, done, whole)
            growth += gained.cpu().numpy()
            stretches[:, window] += gained[:, :1].cpu().numpy() / ((end - first) * flow.dt)
            tally.add(states)
            samples.append(thinned(states[..., :n], plan.transient + done, stride))
            snapshots.append(thinned(states[:, 0], done, max(plan.steps // SNAPSHOTS, 1)))
            trace.append(states[: max(trace_steps - done, 0), 0, :n].copy())
    kept = np.concatenate(samples).swapaxes(0, 1)
    times = (np.arange(kept.shape[1]) * stride - plan.transient) * flow.dt
    return Ensemble(
        exponents=-np.sort(-growth / (plan.steps * flow.dt), axis=1),
        finite=orbits.z[:, 0].isfinite().all(1).cpu().numpy() & np.isfinite(growth).all(1),
        samples=kept,
        times=np.tile(times.astype(np.float32), (len(starts), 1)),
        stretches=stretches.reshape(len(starts), -1),
        last=orbits.z[:, 0].cpu().numpy().copy(),
        trace=np.concatenate(trace)[None],
        snapshots=np.concatenate(snapshots)[None],
        **tally.statistics(),
    )


def roll_ensemble(
    flow: Flow, starts: Tensor, plan: RolloutPlan, workers: Workers, label: str = "Rollouts"
) -> Ensemble:
    """Roll out from each start, and return the statistics and Lyapunov exponents.

    Args:
        flow: What is rolled out.
        starts: `[members, d]`.
        plan: How long, and what is measured.
        workers: Share the members.
        label: Of the progress bar.
    """
    total = plan.transient + plan.steps
    room = max(SAMPLE_NUMBERS // ((plan.members or len(starts)) * plan.bounds.shape[1]), 20)
    stride = min(math.ceil(total / min(room, MOST_SAMPLES)), plan.steps)
    blocks = workers.split(flow, starts, plan.k)
    members = dict(zip(blocks, np.array_split(np.arange(len(starts)), len(blocks)), strict=True))

    def work(block: Tensor, tick: Tick) -> Ensemble:
        return _run_block(flow, plan, stride, members[block], block, tick)

    parts = [x.arrays() for x in workers.map(label, flow, work, blocks, total)]
    return Ensemble(**{key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def observed_ensemble(states: np.ndarray, bounds: np.ndarray, dt: float) -> Ensemble:
    """Return a recorded trajectory as an ensemble of one member, without exponents.

    Args:
        states: `[time, n]`.
        bounds: The histograms' range, `[2, n]`.
        dt: The time between two states.
    """
    tally = _Tally(1, bounds)
    tally.add(np.ascontiguousarray(states[:, None]))
    stride = math.ceil(len(states) / MOST_SAMPLES)
    samples = states[None, ::stride]
    return Ensemble(
        exponents=np.empty((1, 0)),
        finite=np.ones(1, bool),
        samples=samples,
        times=(1 + np.arange(samples.shape[1]))[None] * stride * dt,
        stretches=np.empty((1, 0)),
        last=states[-1:],
        trace=states[None, :10_000],
        snapshots=samples[:, :0],
        **tally.statistics(),
    )

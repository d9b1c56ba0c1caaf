"""What the diagnostics share: the reference, start states, and the ensembles."""

import inspect
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import InitVar, asdict, dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.run_folder.arrays import Arrays
from dynlearn.config.run_folder.cache import CacheEntry, digest
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.probe import Probe
from dynlearn.dynamics.sampling import generator_for, stacked
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.dynamics.time_series.agreement import FEWEST_ROLLOUTS
from dynlearn.evaluation.deadline import Deadline
from dynlearn.evaluation.reference import Reference, reference_for
from dynlearn.evaluation.shared_states import SharedStates, shared_states
from dynlearn.evaluation.statistics.blocks import Climate
from dynlearn.evaluation.statistics.differenced import by_differences
from dynlearn.evaluation.statistics.ensemble import (
    Ensemble,
    RolloutPlan,
    observed_ensemble,
    roll_ensemble,
)
from dynlearn.evaluation.statistics.failures import Limits, Tolerances, typical_half
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.models.delayed import Delayed
from dynlearn.optimizers.shooting.noise import estimate_noise
from dynlearn.optimizers.shooting.series import unwound
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.sampling.auto.budget import affords_long_run, long_run_calls
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.sampling.pipeline.run import Run
from dynlearn.sampling.trajectories import reference_diverged
from dynlearn.systems.base import System

STARTS, COLD_STARTS, NOISE, CAPTURE, HELDOUT, DISTURBANCE = range(10, 16)  # separate random streams
NUDGE, PROXY_NUDGE = 1e-3, 1e-5  # the share of the way to another state that a start is moved
WATCHED = 48  # rollouts of a model. A trap that takes one in ten gets past them once in 157 times


@cache
def _source_digest(system_file: str) -> str:
    """Of the code that computes a reference ensemble, so that editing it empties the cache."""
    files = sorted(Path(inspect.getfile(Flow)).parent.rglob("*.py"))
    files += sorted(Path(inspect.getfile(System)).parent.glob("*.py"))
    files += [Path(inspect.getfile(x)) for x in (Ensemble, Workers, by_differences)]
    return digest(*(file.read_bytes() for file in (*files, Path(system_file))))


@dataclass
class Context:
    """A model beside its reference, with the ensembles that are made once and then shared.

    Attributes:
        exact: Whether the model's state determines the true step, and nothing else drives it. The
            two sides' derivatives and exponents can then be compared, beside their statistics.
        measured: Whether such a reference makes long rollouts. If not, it is data, a stored run,
            or a simulator whose cap allows only single samples.
        has_statistics: Whether its distribution is known, from rollouts or from data.
        columns: How many numbers of a step are observed and predicted.
        delays: How many steps the model's state holds.
        newest: Where that state holds the latest of them.
        scale: The spread of each compared coordinate, `[n]`.
    """

    run: Run
    model: Surrogate
    workers: Workers
    long_run: InitVar[bool | None] = None  # make the reference's; by default, if it can be made
    values: Tensor | None = None  # [p]: of the varied parameters, at which it is evaluated
    deadline: Deadline = field(default_factory=lambda: Deadline(math.inf))
    fit: MultipleShooting | None = None  # of the true states behind a record, once it is known
    reserved: float = 0  # calls, for the parameters' values that are judged after these

    def __post_init__(self, long_run: bool | None) -> None:
        system, settings = self.run.system, self.run.settings
        self.system, self.space, self.problem = system, system.space, self.run.problem
        self.settings = settings.evaluation
        self.device = next(self.model.parameters(), torch.empty(0)).device
        self.scale = self.run.scale[: self.space.compared].numpy()
        self.has_inputs = system.recorded and bool(self.space.parameters)
        self.exact = not (system.along_path or self.has_inputs or settings.noise_drives_data)
        stored, delays = settings.system.reference is not None, settings.system.delays or 1
        inputs = len(self.space.parameters) * self.has_inputs
        self.columns = (self.space.compared + inputs) // delays - inputs
        # A model from elsewhere has a memory of its own.
        self.delays = self.model.dim // self.columns if system.along_path else delays
        first = (self.delays - 1) * (self.columns + inputs)
        self.newest = slice(first, first + self.columns)
        # A model is looked at when the rows that it is compared with were.
        by_rows = system.recorded or stored or not self.exact
        self.integrator = integrator_of(settings) if by_rows else self.run.rollout_integrator
        self.dt = self.integrator.dt
        self.settled_states = self.run.validation.states  # from which rollouts start
        if long_run is None:
            long_run = not by_rows and affords_long_run(self.problem, settings)
        self.measured = long_run and not by_rows
        self.has_statistics = self.measured or system.recorded

    @property
    def calls_left(self) -> float:
        """What the cap still allows for samples at these `values`."""
        return self.problem.calls_left - self.reserved

    @cached_property
    def learned_flow(self) -> Flow:
        """What advances the model by `dt`."""
        return self.model.flow(self.integrator)

    @cached_property
    def true_flow(self) -> Flow:
        """What advances the reference by `dt`."""
        return self.system.flow(self.integrator)

    @cached_property
    def compared(self) -> tuple[Field, Field]:
        """The model's and the reference's field, or step, whose derivatives are compared."""
        return self.run.objective(self.model).compared

    @cached_property
    def probe(self) -> Probe:
        """The form in which they are compared. Varied parameters stand still in an evaluation."""
        probe = self.run.objective(self.model).probe
        return replace(probe, size=self.space.compared) if self.space.parameters else probe

    @property
    def discrete(self) -> bool:
        """Whether the model or the reference has only steps, and no field."""
        return self.system.stepping.discrete or self.model.stepping.discrete

    @property
    def sides(self) -> dict[str, Dynamics]:
        """The model as "learned", and any "baseline" that it corrects."""
        baseline = self.problem.system.baseline
        return {"learned": self.model} | ({} if baseline is None else {"baseline": baseline})

    @cached_property
    def truth(self) -> Reference:
        """The true rows with which the statistics of the long run are compared."""
        return reference_for(self)

    @cached_property
    def shared(self) -> SharedStates | None:
        """The held-out states on which runs are ranked. A record's are its validation rows."""
        return None if self.system.recorded else shared_states(self)

    @cached_property
    def climate(self) -> Climate:
        """The same in blocks, each no longer than a rollout of the model."""
        truth, stored = self.truth, self.run.settings.system.reference is not None
        exact = self.exact and not stored
        longest = (self.watched.times[0] > 0).sum() if exact else math.inf
        interval = None if truth.every is None else truth.every * self.dt
        runs = [x[:, : self.columns] for x in truth.runs]
        return Climate(runs, self.space, interval, exact, longest, self.system.modes is not None)

    @property
    def long_run_dtype(self) -> torch.dtype:
        """On a grid single precision is twice as quick, and will do unless means dwarf spreads."""
        own = self.space.grid and not self.run.settings.judged and len(self.sides) == 1
        quick = own and float((self.run.training.states[-1].abs() / self.run.scale).max()) < 100
        return torch.float32 if quick else torch.float64

    @cached_property
    def row_noise(self) -> np.ndarray:
        """The standard deviation `[columns]` with which a record's rows were measured."""
        runs = [x[:, : self.columns] for x in self.truth.runs]
        return estimate_noise(unwound(runs, self.space.angles))

    def steps(self, time: float) -> int:
        """Return how many steps of `dt` take this `time`."""
        return round(time / self.dt)

    def stacked(self, rows: np.ndarray) -> np.ndarray:
        """Return the model's full states along `[..., time, row]` true `rows`."""
        if self.delays == 1:
            return rows
        own = rows.shape[-1] - self.space.forced if self.has_inputs else self.columns
        pasts, extras = stacked(rows[..., :own], self.delays), rows[..., self.delays - 1 :, own:]
        return np.concatenate([pasts, extras], -1)

    def clamp(self, count: int) -> np.ndarray | None:
        """Return `[2, count]` bounds to which a model with memory presses its rows, or None."""
        for part in self.model.modules():
            if isinstance(part, Delayed):
                return np.tile(part.limits.cpu().numpy(), count // self.columns)
        return None

    @property
    def has_hessians(self) -> bool:
        """Whether Hessians are affordable. That of a step takes d² passes through the solver."""
        return not self.system.stepping.discrete or self.space.dim <= 16

    def generator(self, stream: int) -> torch.Generator:
        """Return a random stream. It ignores the training seed, so all models meet one trial."""
        return generator_for(self.run.settings.data.seed, stream)

    def tensor(self, states: np.ndarray) -> Tensor:
        """Return an array as a tensor on the model's device."""
        return torch.from_numpy(np.ascontiguousarray(states)).to(self.device)

    def rollout_calls(self, members: int, k: int) -> float:
        """Return the simulator calls that so many long rollouts take, each with `k` exponents."""
        return long_run_calls(self.problem, self.run.settings, members, k)

    def attractor_states(self, count: int, second_set: bool = False, first: int = 0) -> Tensor:
        """Return random states of the attractor, each moved a little towards another.

        Unmoved, the reference would retrace its few validation trajectories bit for bit, and its
        members would not be independent. A proxy model's states are off those already, and a
        larger move could take them out of a narrow basin.

        Args:
            count: How many.
            second_set: Whether to draw from a second, independent sequence.
            first: How many states of the sequence to skip.
        """
        states = self.settled_states
        order = torch.randperm(len(states), generator=self.generator(STARTS))
        laps, places = np.divmod(2 * np.arange(first, first + count) + second_set, len(order))
        others = states[order[(-1 - places - laps) % len(order)]]
        from_proxy = self.run.sampler.exploration and self.run.sampler.samples
        share = PROXY_NUDGE if from_proxy and not laps.any() else NUDGE
        return self.space.towards(states[order[places]], others, share).to(self.device)

    def cold_states(self, second_set: bool = False) -> Tensor:
        """Return starts off the attractor, or an independent `second_set` of them."""
        states = self.system.initial_states(2 * self.settings.members, self.generator(COLD_STARTS))
        return states[int(second_set) :: 2].to(self.device, self.run.dtype)

    @cached_property
    def extent(self) -> np.ndarray:
        """`[2, n]`: the range that the training and validation states cover."""
        sets = (self.run.training, self.run.validation)
        ends = torch.stack([end for x in sets for end in x.states.aminmax(dim=0)])
        extent = torch.stack(ends[:, : self.space.compared].aminmax(dim=0)).double().numpy()
        if self.space.lattice:
            return np.outer([extent.min(), extent.max()], np.ones(len(self.scale)))
        return extent

    @cached_property
    def plan(self) -> RolloutPlan:
        """The schedule that every long rollout follows."""
        system, angles = self.system, list(self.space.angles)
        margin = 0.15 * np.maximum(self.extent[1] - self.extent[0], self.scale)
        bounds = self.extent + np.outer([-1, 1], margin)
        bounds[:, angles] = bounds[:, angles].clip(-math.pi, math.pi)
        scaled = self.run.settings.data.standardize and self.space.compared == system.dim
        return RolloutPlan(
            transient=self.steps(self.settings.transient),
            steps=max(self.steps(self.settings.duration), 1),
            k=min(self.settings.exponents, system.dim),
            bounds=bounds,
            scale=self.run.scale if scaled else None,
            members=max(self.settings.members, WATCHED),
        )

    @property
    def duration(self) -> float:
        """The time over which a rollout is measured."""
        return self.plan.steps * self.dt

    def _by_differences(self, flow: Flow) -> Flow:
        scale = self.run.scale
        if len(scale) != self.space.full or self.system.dim != self.space.compared:
            return flow
        with self.system.unrecorded():
            return by_differences(flow, self.starts, scale)

    @cached_property
    def long_learned_flow(self) -> Flow:
        """`learned_flow`, with the quickest tangents that a judged function allows."""
        judged = self.run.settings.judged is not None
        return self._by_differences(self.learned_flow) if judged else self.learned_flow

    @cached_property
    def long_true_flow(self) -> Flow:
        """`true_flow`, with the tangents that cost a user's simulator least."""
        box = self.system.simulator
        gains = box is not None and (box.differentiable or box.calls_per_jvp(1) > 1)
        return self._by_differences(self.true_flow) if gains else self.true_flow

    def learned_ensemble(self, starts: Tensor, k: int, label: str, **changes: int) -> Ensemble:
        """Roll the model out from `[members, d]` starts with `k` exponents, under a `label`.

        Any `changes` are to the `plan`.
        """
        plan = replace(self.plan, k=k, **changes)  # type: ignore[arg-type]
        return roll_ensemble(self.long_learned_flow, starts, plan, self.workers, label)

    def remembered(self, key: list[Any], compute: Callable[[], Arrays]) -> Arrays:
        """Return what `compute` makes of the reference, from a cache if it is there under `key`.

        A black box's results are kept with its stored samples, in place of millions of calls.
        """
        system, box, section = self.system, self.system.simulator, self.run.settings.system
        source = _source_digest(inspect.getfile(type(system)))
        key = [source, torch.__version__, self.device.type, asdict(self.true_flow.integrator), *key]
        if system.reproducible:
            entries = [CacheEntry(digest([section.kind, section.parameters], *key))]
        else:
            folders = [] if box is None else box.store_folders
            entries = [CacheEntry(f"rollouts-{digest(*key)}", folder) for folder in folders]
        first = self.workers.rank == 0
        with entries[0].claimed() if first and entries else nullcontext():
            found = next(filter(None, (x.read() for x in entries if first)), None)
            if (stored := self.workers.from_first_rank(found)) is not None:
                calls = int(stored.pop("calls"))
                if box is not None:
                    box.call_count.reuse(calls)
                return stored
            before = self.problem.calls_asked
            with system.unrecorded():
                arrays = compute()
            if first and entries:
                entries[0].write(arrays | {"calls": np.array(self.problem.calls_asked - before)})
            return arrays

    def reference_ensemble(
        self, starts: Tensor, k: int, label: str, may_diverge: bool = False
    ) -> Ensemble:
        """As `learned_ensemble`, for the reference. It is cached, and by default must be finite."""
        plan, flow = replace(self.plan, k=k), self.long_true_flow

        def compute() -> Arrays:
            ensemble = roll_ensemble(flow, starts, plan, self.workers, label)
            if not (may_diverge or ensemble.finite.all()):
                raise reference_diverged(flow.integrator, self.system)
            return ensemble.arrays()

        blocks = len(self.workers.split(flow, starts, k))
        scale = plan.scale is not None and plan.scale.tolist()
        sizes = [plan.transient, plan.steps, plan.members, k, blocks, scale]
        return Ensemble(**self.remembered([sizes, plan.bounds, starts.cpu().numpy()], compute))

    @cached_property
    def starts(self) -> Tensor:
        """The `evaluation.members` states from which both sides are rolled out."""
        return self.attractor_states(self.settings.members)

    @cached_property
    def reference(self) -> Ensemble:
        """The true system's rollouts from `starts`, or else the trajectory that was observed."""
        if self.measured:
            return self.reference_ensemble(self.starts, self.plan.k, "Reference spectrum")
        return self._observed(self.run.sampler.seen)

    @cached_property
    def second_reference(self) -> Ensemble:
        """An independent copy, whose distance from the first is the noise floor."""
        if self.measured:
            starts = self.attractor_states(self.settings.members, second_set=True)
            return self.reference_ensemble(starts, 0, "Noise floor")
        return self._observed(self.run.training.states)

    def _observed(self, states: Tensor) -> Ensemble:
        return observed_ensemble(states[:, : self.space.read].numpy(), self.plan.bounds, self.dt)

    @cached_property
    def learned(self) -> Ensemble:
        """The model's rollouts from `starts`."""
        return self.learned_ensemble(self.starts, self.plan.k, "Learned spectrum")

    @cached_property
    def watched(self) -> Ensemble:
        """`learned`, with enough further rollouts to catch a rare failure."""
        return self.grown(self.learned, WATCHED, "Further rollouts")

    def grown(self, learned: Ensemble, members: int, label: str) -> Ensemble:
        """Return `learned` with at least so many `members`. The new ones have λ₁ alone."""
        if (have := len(learned.finite)) >= members:
            return learned
        starts = self.attractor_states(members - have, first=have)
        return learned.joined(self.learned_ensemble(starts, 1, label))

    @cached_property
    def all_reference(self) -> Ensemble:
        """`reference`, with the rollouts that `grow` has added."""
        return self.reference

    def grow(self) -> bool:
        """Double `all_reference`, and `watched` to match, with λ₁ alone; False at the limit."""
        have = len(self.all_reference.finite)
        more = min(max(have, FEWEST_ROLLOUTS), self.settings.most_members - have)
        if more < 1 or self.rollout_calls(more, 1) > self.problem.calls_left / 2:
            return False
        starts = self.attractor_states(more, first=have)
        further = self.reference_ensemble(starts, 1, f"Reference, to {have + more}")
        self.all_reference = self.all_reference.joined(further)
        self.watched = self.grown(self.watched, have + more, f"Learned, to {have + more}")
        return True

    def limits_from(self, references: list[Ensemble]) -> Limits:
        """Return the limits of a failure: the paper's where they apply, or from `references`."""
        chosen = self.settings.limits.model_dump(exclude_none=True)
        rules, lobe, duration = self.system.limits, self.system.lobe_coordinate, self.duration
        tolerances = Tolerances(**chosen)
        if rules and lobe is not None and math.isclose(duration, rules.duration) and not chosen:
            limits = Limits.published(rules, self.space.compared, lobe)
        else:
            limits = Limits.derived(references, self.extent, self.scale, duration, tolerances, lobe)
        usual = references[0] if references[0].stretches.size else self.watched
        limits = limits.along_the_way(references, usual.stretches, self.scale, tolerances)
        return replace(limits, clamp=self.clamp(self.space.compared))

    @cached_property
    def typical(self) -> Ensemble:
        """What a rollout is held against. With no long run of the reference, it is the model's
        own ordinary rollouts, unless those have run off."""
        if self.has_statistics:
            return self.reference
        own, (low, high) = typical_half(self.watched, self.scale), self.extent
        reach = 10 * np.maximum(high - low, self.scale)
        near = own is not None and (own.low > low - reach).all() and (own.high < high + reach).all()
        return own if own is not None and near else self.reference

    @cached_property
    def limits(self) -> Limits:
        """The limits outside which one of the model's rollouts has failed."""
        if self.has_statistics:
            return self.limits_from([self.reference, self.second_reference])
        return self.limits_from([self.typical])

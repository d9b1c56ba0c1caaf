"""The simulator's own path, for a system whose observed state does not determine its step."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.calibration.from_path import (
    examine_path,
    held_out,
    segment_steps,
    spin_up,
    suited_model,
)
from dynlearn.calibration.pilot import Pilot
from dynlearn.calibration.sizes import first_estimates
from dynlearn.calibration.state import Calibration
from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.diagnostics.climate import correlation_steps, smooth_coordinates
from dynlearn.errors import BudgetSpent, UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.models import model_class
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.sampling import generator_for, spread_evenly, stacked
from dynlearn.progress import Progress, tell
from dynlearn.runs.arrays import Rows
from dynlearn.runs.cache import CacheEntry, digest
from dynlearn.samplers.active import ActiveLearning
from dynlearn.samplers.base import STEPS, Sampler
from dynlearn.samplers.exploration import Exploration
from dynlearn.samplers.trajectories import StateSet
from dynlearn.samplers.walker import HIDDEN_NUMBERS, Walker
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem

FEWEST_STEPS = 200  # with fewer, the held-out blocks are too short to choose anything by
USUAL_STEPS, MOST_STEPS = 4000, 20_000  # of a path whose length is left open
CORRELATION_TIMES = 1000  # in such a path: enough for variances within about 5%
WHOLE_CAP = 50_000  # a cap up to this is all spent on the path, as it would not buy a long run too
LONG_RUN = 10  # the evaluation's, in lengths of the path, so that it sees what the fit could not
RESTARTS = 64  # hidden states that a run folder keeps
ETA, PERTURBED_WEIGHT = 0.3, 1 / 3  # a quarter of the calls are then at perturbed states
BATCH, BATCH_SITES = 256, 1024
MOST_EXPONENTS = 8
SINGLE_SHARE = 0.7  # of training is on single steps, which are cheaper, before segments of m
NUDGE = 1e-3  # of the way to another state, so that a long run does not retrace the path
CACHED_NUMBERS = 20_000_000  # of a long run that is kept with the samples
PIECE = 32  # states that are handled at once, where they may be large


class OwnPath(Sampler):
    """Pairs of observed states one step apart: along one path, and from states beside it.

    Its `exploration` holds the path as `seen`, and some hidden states of it as `states`.

    Args:
        settings: The run's.
        progress: Shows long work.
        earlier: What the run that is resumed or evaluated has found.
    """

    precise = True
    most_steps, long_run = MOST_STEPS, 2 * LONG_RUN  # with the transients of its members
    exploration: Exploration
    samples: Batch

    def __init__(
        self, settings: Settings, progress: Progress, earlier: Exploration | None = None
    ) -> None:
        super().__init__(settings, progress)
        self.earlier = earlier

    @classmethod
    def suited_to(cls, problem: Problem) -> type[Sampler]:
        return cls if problem.system.along_path else ActiveLearning.suited_to(problem)

    @classmethod
    def usual_calls(cls, problem: Problem, settings: Settings) -> float:
        return ActiveLearning.usual_calls(problem, settings)  # which then takes its place

    @classmethod
    def most_calls(cls, problem: Problem, settings: Settings) -> tuple[float, float]:
        """Of a stepper under these `settings`: for the path, and for that and the long run."""
        given = None if "data.calls" in settings.automatic else settings.data.calls
        path = given or (problem.max_calls if problem.max_calls <= WHOLE_CAP else cls.most_steps)
        both = path * (1 + cls.long_run * bool(settings.evaluation.diagnostics))
        return min(path, problem.max_calls), min(both, problem.max_calls)

    def propose(self, model: Dynamics | None, count: int, generator: torch.Generator) -> Tensor:
        states = self.training.states
        return states[torch.randint(len(states), (count,), generator=generator)]

    def begin(self, calibration: Calibration) -> Calibration:
        """Follow the path, and settle from it all that a pilot run would."""
        system = calibration.problem.system
        assert isinstance(system, Observed)
        _require_suitable(calibration.settings, self.settings.automatic)
        self.exploration = self.earlier or self._explore(system, calibration)
        found = calibration.with_values(self.exploration.values)
        # The simulator's stiffness is its solver's affair, and not the model's.
        settings = resolved(found.settings, {"system.stiff": False})
        problem = Problem.of(system.with_delays(settings.system.delays))
        return replace(found, problem=problem, settings=settings)

    def pilot(self, calibration: Calibration) -> None:
        return None

    def _explore(self, system: Observed, calibration: Calibration) -> Exploration:
        settings, problem, space = self.settings, calibration.problem, system.plain
        walker, weight = Walker(system, problem, self.progress), self._perturbed_weight(system)
        cap = problem.calls_asked + problem.calls_left
        given = None if "data.calls" in settings.automatic else settings.data.calls
        calls: float = given or (cap if cap <= WHOLE_CAP else 0)
        steps, share = math.inf if calls else USUAL_STEPS, 1 / (1 + weight)
        calls = min(calls or cap / 2, cap)
        path = walker.follow(share * steps, share * calls)
        require_length(path, problem, FEWEST_STEPS)
        if math.isfinite(steps):
            wanted = CORRELATION_TIMES * correlation_steps(smooth_coordinates(path, space))
            steps = min(max(wanted, USUAL_STEPS), MOST_STEPS)
            path = walker.follow(share * steps, share * calls)
        first = self._spin_up(path[:, : space.dim], system)
        _require_motion(path[first:], system)
        form = examine_path(path[first:], space, system.whole_times)
        if "system.delays" not in settings.automatic:
            form = replace(form, delays=settings.system.delays)
        elif "model.name" not in settings.automatic and settings.model.name != "mlp":
            form = replace(form, delays=None)
        if system.baseline is not None:  # its correction is a map of its result alone
            exact = not (system.hides or system.stochastic)
            form = replace(form, delays=None, move=math.inf, error=form.error * (not exact))
        if form.delays:  # a perturbed state has no past
            form, weight, path = replace(form, radius=None), 0, walker.follow(steps, calls)
        values = first_estimates(
            Problem.of(system.with_delays(form.delays)), calibration.model, True
        )
        values |= suited_model(form, space.dim, len(path), system.stochastic)
        if not (system.stochastic or system.baseline):  # its own noise is new, and biases no fit
            values["m"] = segment_steps(form, smooth_coordinates(path[first:], space))
        values |= self._scales(path[first:], calibration.with_values(values).settings, system)
        values |= {"system.transient": first * values["system.dt"], "method.alpha_mc": weight}
        if "model.name" in settings.automatic:
            tell(self.progress, f"Chose model={values['model.name']}: {values['model.reason']}.")
        hidden, samples = walker.settled(first), {}
        if weight:
            eta = ETA if "method.eta" in settings.automatic else settings.method.eta
            widths = eta * np.array(values["system.scale"])
            count = int(weight * len(path))
            samples = self._perturbed(system, hidden, widths, count, calls - walker.spent)
            values["method.eta"] = eta
        values["data.calls"] = walker.spent
        restarts = spread_evenly(hidden, max(min(RESTARTS, HIDDEN_NUMBERS // hidden.shape[1]), 1))
        seen = torch.from_numpy(path[first:])
        return Exploration(samples, restarts, seen, problem.calls_asked, values)

    def _spin_up(self, path: ndarray, system: Observed, fewest: int = FEWEST_STEPS) -> int:
        if "system.transient" in self.settings.automatic:
            return spin_up(path)
        first = math.ceil(self.settings.system.transient / (system.dt or 1) - 1e-9)
        if len(path) - first < fewest:
            raise UserError(
                f"system.transient={self.settings.system.transient:g} leaves too few of the "
                f"path's {len(path)} steps. Shorten it, or allow more calls."
            )
        return first

    def _perturbed_weight(self, system: Observed) -> float:
        """Of the perturbed samples in the loss, which is also their number beside the path's."""
        method, automatic = self.settings.method, self.settings.automatic
        if "method.alpha_mc" in automatic:
            # Hidden variables that are left as they were do not belong to a perturbed state.
            asked = system.view.lift is not None or "method.eta" not in automatic
            # A coarse grid with no baseline needs them, to keep its climate.
            asked |= system.fine is not None and system.baseline is None
            weight = PERTURBED_WEIGHT * (asked or not system.hides)
        else:
            weight = min(method.alpha_mc, 1)
        if weight and not system.view.lifts:
            notice("No perturbed states are asked, since system.observe has no system.lift.")
        return weight * (system.view.lifts and method.eta > 0 and not self.settings.judged)

    def _scales(self, path: ndarray, settings: Settings, system: Observed) -> Config:
        space, dt, delays = system.plain, system.dt or 1, settings.system.delays or 1
        states, local = space.centred(path)[:, : space.dim], model_class(settings.model.name).local
        lattice = settings.system.lattice or local
        scale = np.full(space.dim, states.std()) if lattice else states.std(0)
        rates = space.difference(path[1:], path[:-1])[:, : space.dim] / scale / dt
        memory = correlation_steps(smooth_coordinates(path, space))
        return {
            "system.dt": dt,
            "system.rollout_dt": None,
            "system.stiff": False,
            "system.lattice": lattice,
            "system.scale": np.tile(scale, delays).tolist(),
            "system.time_scale": float(np.mean(rates**2) ** -0.5),
            "data.duration": len(path) * dt,
            "data.pool": None,
            "data.batch_size": max(BATCH_SITES // space.dim, 8) if local else BATCH,
            "method.eta": 0.0,
            "method.alpha_mcjac": 0,
            "evaluation.transient": min(max(20 * memory, 100), len(path) // 8) * dt,
            "evaluation.duration": LONG_RUN * len(path) // settings.evaluation.members * dt,
            "evaluation.exponents": min(space.dim * delays, MOST_EXPONENTS if delays == 1 else 2),
        }

    def _perturbed(
        self, system: Observed, hidden: Tensor, widths: ndarray, count: int, calls: float
    ) -> Batch:
        """One step from each of `count` perturbed states, as far as so many `calls` go."""
        draw, pairs = np.random.default_rng(self.settings.data.seed), []
        problem = Problem.of(system)
        count, limit = int(min(count, calls)), problem.calls_asked + calls
        size = 64 if system.full.is_map or system.simulator is None else 1
        with self.progress("Calling at perturbed states", count) as tick, suppress(BudgetSpent):
            for first in range(0, count, size):
                if problem.calls_asked >= limit:
                    break
                near = hidden.numpy()[draw.integers(len(hidden), size=min(size, count - first))]
                x = system.observed(near)[:, : len(widths)]
                starts = system.lifted(x + widths * draw.standard_normal(x.shape), near)
                ends = system.stepped(starts)
                finite = np.isfinite(ends).all(1)
                if finite.any():
                    pairs.append(np.stack([system.observed(x[finite]) for x in (starts, ends)], 1))
                tick(len(near))
        if not pairs:
            return {}
        found = torch.from_numpy(np.concatenate(pairs))
        return {"perturbed": found[found.isfinite().flatten(1).all(1)]}

    def collect(self, problem: Problem, settings: Settings, pilot: Pilot | None) -> None:
        self.problem, self.settings = problem, settings
        path = torch.from_numpy(stacked(self.exploration.seen.numpy(), settings.system.delays or 1))
        self.path, dtype = StateSet.of([path]), getattr(torch, settings.precision)
        held = torch.from_numpy(held_out(len(path)))
        self.training, self.validation = (StateSet.of([path[x].to(dtype)]) for x in (~held, held))
        self.samples = self._segments(1)

    @property
    def seen(self) -> Tensor:
        return self.path.states

    def true_runs(
        self, members: int, transient: int, steps: int, values: Tensor | None = None
    ) -> ndarray | None:
        problem, found = self.problem, self.exploration
        system, box = problem.system, problem.simulator
        assert isinstance(system, Observed)
        calls_a_step = 1 if system.full.is_map else 1.3 * found.calls / len(found.seen)
        calls = members * (transient + steps) * calls_a_step
        if calls > problem.calls_left:
            return None
        hidden, order = found.states, torch.arange(members)
        others = hidden[(-1 - order - order // len(hidden)) % len(hidden)]
        near = hidden[order * len(hidden) // members]
        starts = system.full.space.towards(near, others, NUDGE).numpy()
        key = digest(starts, found.seen[-1].numpy(), transient, steps)
        entries = []
        if box is not None and members * steps * system.columns <= CACHED_NUMBERS:
            name = f"paths-{digest(key, box.caller.store.fingerprint)}"
            entries = [CacheEntry(name, folder) for folder in box.store_folders]
        if box is not None and (stored := next(filter(None, (x.read() for x in entries)), None)):
            box.call_count.reuse(int(stored["calls"]))
            return stored["paths"]
        if box is not None:
            tell(self.progress, f"The simulator's long run takes about {calls:,.0f} calls.")
        rows, before = Rows(), problem.calls_asked
        bar = self.progress("The simulator's long run", transient + steps)
        with suppress(BudgetSpent), system.unrecorded(), bar as tick:
            for states in islice(system.paths(starts), transient + steps):
                if not np.isfinite(states).all():
                    notice(f"The simulator failed in its long run.{system.last_error()}")
                    break
                rows.append(system.observed(states)[None])
                tick(1)
        if len(rows) < transient + steps:
            return None
        paths = rows.array()[transient:].swapaxes(0, 1)
        if entries:
            entries[0].write({"paths": paths, "calls": np.array(problem.calls_asked - before)})
        return paths

    def _segments(self, m: int) -> Batch:
        """The path's segments of m steps, and the perturbed pairs. No angle jumps within one."""
        found = {"nominal": self.path.segments(self.path.segment_starts(m), m)}
        found |= self.exploration.samples
        if self.problem.system.baseline is not None:
            found = {
                key: torch.cat([self._after_baseline(x[:, 0])[:, None], x[:, 1:]], 1)
                for key, x in found.items()
            }
        difference = self.problem.space.difference
        return {
            key: torch.cat([x[:, :1], x[:, :1] + difference(x[:, 1:], x[:, :-1]).cumsum(1)], 1)
            for key, x in found.items()
        }

    def _after_baseline(self, states: Tensor) -> Tensor:
        """The baseline's results at `[n, full]` states."""
        baseline, rows = self.problem.system.baseline, Rows()
        assert baseline is not None
        with self.progress("Calling the baseline", len(states)) as tick:
            for piece in states.split(PIECE):
                rows.append(found := baseline.forward(piece).numpy())
                if not np.isfinite(found).all():
                    raise UserError(
                        "system.baseline is not finite after one step from a state of the "
                        f"simulator. Give it shorter steps inside.{baseline.last_error()}"
                    )
                tick(len(piece))
        return torch.from_numpy(rows.array())

    def _part(self, objective: Objective, m: int, held: bool) -> Batch:
        kind = objective.model.device, self.training.states.dtype
        return {
            key: x[torch.from_numpy(held_out(len(x)) == held)].to(*kind)
            for key, x in (self.samples if m == 1 else self._segments(m)).items()
            if (held_out(len(x)) == held).any()
        }

    def validation_batch(self, objective: Objective) -> Batch:
        return self._part(objective, objective.m, held=True)

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        parts = {m: self._part(objective, m, held=False) for m in {1, objective.m}}
        singles = 0 if whole else SINGLE_SHARE * self.settings.trainer.max_steps
        for step in steps:
            generator, batch = generator_for(self.settings.seed, STEPS, step, rank), {}
            m = 1 if step < singles else objective.m
            # Longer segments are dearer, but their steps are not independent samples.
            share = self.settings.data.batch_size / m ** (1 / 3) / sum(map(len, parts[m].values()))
            for key, x in parts[m].items():
                rows = torch.randint(len(x), (math.ceil(share * len(x)),), generator=generator)
                batch[key] = x if whole else x[rows]
            yield batch


def _require_suitable(settings: Settings, automatic: tuple[str, ...]) -> None:
    method, why = settings.method, "With system.observe, stochastic, grid or baseline"
    asked = method.alpha_mcjac and "method.alpha_mcjac" not in automatic
    if asked or method.alpha_jac or method.alpha_hes or method.alpha_mches:
        raise UserError(
            f"{why} a step has no Jacobian for method={method.name} to match. Leave method= and "
            "recipe= out, or use method=mc or method=naive."
        )
    if model_class(settings.model.name).has_linear_part:
        raise UserError(
            f"{why} the linear part of model={settings.model.name} cannot be probed. Use "
            "model=stencil or model=mlp."
        )


def require_length(path: ndarray, problem: Problem, fewest: int) -> None:
    """Refuse a `path` of fewer than so many steps, with the calls that the `problem` needs."""
    if len(path) < fewest:
        needed = 1.6 * fewest * max(problem.calls_asked / len(path), 1)
        raise UserError(
            f"The calls allow only {len(path) - 1} steps of the simulator's path. Raise "
            f"system.max_calls, or data.calls, to {needed:,.0f} at the least; ten times as many "
            "are better."
        )


def _require_motion(path: ndarray, system: Observed) -> None:
    later = path[len(path) // 2 :, : system.columns]
    if (still := np.ptp(later, axis=0) <= 1e-9 * abs(later).max(0)).any():
        raise UserError(
            f"{system.plain.names[still.argmax()]} stays at {later[-1, still.argmax()]:.6g} along "
            "the simulator's path, so there is nothing to learn of it. Leave it out of "
            "system.observe, or start from another system.u0."
        )

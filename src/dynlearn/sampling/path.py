"""The simulator's own path, for a system whose step cannot be probed at any observed state."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.config.checks import resolved
from dynlearn.config.implied import path_key
from dynlearn.config.run_folder.arrays import Rows
from dynlearn.config.run_folder.cache import CacheEntry, digest
from dynlearn.config.schema import Settings
from dynlearn.config.tree import flatten
from dynlearn.config.unused import derivative_key
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.sampling import generator_for, held_out, spread_evenly, stacked
from dynlearn.errors import BudgetSpent, UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.sampling.active import ActiveLearning
from dynlearn.sampling.auto.from_fields import Fields
from dynlearn.sampling.auto.from_modes import Coefficients
from dynlearn.sampling.auto.from_path import Coordinates, memory_steps, spin_up
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.sampling.auto.sizes import first_estimates
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.base import STEPS, Sampler, Segments
from dynlearn.sampling.beside import Beside
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.path_limits import SEGMENTS, SHORTEST_PIECE, require_length, require_space
from dynlearn.sampling.shared_steps import covering, shared_steps
from dynlearn.sampling.trajectories import StateSet
from dynlearn.sampling.walker import HIDDEN_NUMBERS, Walker
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem
from dynlearn.systems.retries import CallFailed, with_retries

CORRELATION_TIMES = 1000  # in a path whose length is left open: for variances within about 5%
WHOLE_CAP = 50_000  # a cap up to this is all spent on the path, as it would not buy a long run too
RESTARTS = 64  # hidden states of each piece that a run folder keeps
SINGLE_SHARE = 0.7  # of training is on single steps, which are cheaper, before segments of m
NUDGE = 1e-3  # of the way to another state, so that a long run does not retrace the path
CACHED_NUMBERS = 20_000_000  # of a long run that is kept with the samples
PIECE = 32  # states that are handled at once, where they may be large
Reading = Coordinates | Fields


def reading_of(system: System) -> type[Reading]:
    """How a `system`'s path is read: all that differs between a grid, modes and other states."""
    return Coefficients if system.reduces else Fields if system.space.grid else Coordinates


class OwnPath(Segments):
    """Pairs of observed states one step apart: along the path, and from states beside it.

    The path is one piece or, with varied parameters, one for each of several sets of their values.
    Its `exploration` holds the pieces end to end as `seen`, and some hidden states as `states`.
    Batches are read by rows, so a large path stays on the disk.

    Args:
        settings: The run's.
        progress: Shows long work.
        earlier: What the run that is resumed or evaluated has found.
    """

    precise = True
    exploration: Exploration
    samples: Batch
    system: Observed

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
    def most_calls(cls, problem: Problem, settings: Settings) -> float:
        """Of a stepper under these `settings`, for the path and the long run together."""
        reading = reading_of(problem.system)
        most = reading.most_steps * (1 + len(problem.space.parameters))
        given = None if "data.calls" in settings.automatic else settings.data.calls
        path = given or (problem.max_calls if problem.max_calls <= WHOLE_CAP else most)
        both = path * (1 + reading.long_run * bool(settings.evaluation.diagnostics))
        return min(both, problem.max_calls)

    def begin(self, calibration: Calibration) -> Calibration:
        """Follow the path, and settle from it all that a pilot run would."""
        self.system = cast(Observed, calibration.problem.system)
        self.reading = reading_of(self.system)
        _require_suitable(self.settings)
        self.exploration = self.earlier or self._explore(calibration)
        if self.system.reduces and self.system.modes is None:
            self.system = self.system.reduced_to(Modes.among(self.exploration.samples))
        found = calibration.with_values(self.exploration.values)
        # The simulator's stiffness is its solver's affair, and not the model's.
        settings = resolved(found.settings, {"system.stiff": False})
        self._require_memory(settings, 0)
        problem = Problem.of(self.system.with_delays(settings.system.delays))
        return replace(found, problem=problem, settings=settings)

    def _require_memory(self, settings: Settings, states: float) -> None:
        """For the training, if there is to be any, once the path has so many more `states`."""
        if settings.source is None and settings.judged is None:
            self.reading.require_memory(self.system, settings, 8 * states * self.system.columns)

    def pilot(self, calibration: Calibration) -> None:
        return None

    def _explore(self, calibration: Calibration) -> Exploration:
        settings, system, problem = self.settings, self.system, calibration.problem
        checks = problem.calls_asked  # which a resumed run makes again
        walker, weight = Walker(system, problem, self.progress), self._perturbed_weight()
        self.shortest = max(self.reading.fewest_steps // len(walker.starts), SHORTEST_PIECE)
        path, steps, calls = self._follow(walker, weight)
        affordable = min(steps, calls * walker.taken / (walker.spent - checks)) / len(path)
        first = self._spin_up(path)
        require_length(settings, len(path[0]), first, self.shortest)
        hidden = walker.settled(first)
        system, path = self.reading.seen(system, settings, path, first, self.progress)
        reading = self.reading(system, settings, path, first, hidden)
        if reading.delays and weight:  # a perturbed state has no past
            weight, path = 0, walker.follow(steps, calls)

        remembering = Problem.of(system.with_delays(reading.delays))
        values = first_estimates(remembering, calibration.model, True)
        values |= reading.suited_settings(path, calibration.with_values(values))
        if "model.name" in settings.automatic:
            tell(self.progress, f"Chose model={values['model.name']}: {values['model.reason']}.")

        share = self._twin_share * (settings.source is None)
        twin = walker.twin(int(share * len(path[0]) / (1 - share)))
        eta = reading.eta if "method.eta" in settings.automatic else settings.method.eta
        left, settled = calls - walker.spent, calibration.with_values(values).settings
        asking = Beside(system, reading, settled, problem.calls_asked + left, self.progress)
        count = int(min(weight * len(path) * len(path[0]), left))
        beside = asking.steps(path[:, first:], hidden, eta, count)
        found = reading.samples | {"twin": twin, "perturbed": beside}
        found["shared"] = shared_steps(affordable, first, len(path[0]))
        values |= {
            "system.dt": system.dt,
            "system.transient": first * (system.dt or 1),
            "system.rollout_dt": None,
            "system.stiff": False,
            "system.delays": reading.delays,
            "method.alpha_mc": weight,
            "method.alpha_mcjac": 0,
            "method.eta": eta if weight else 0.0,
            "data.pool": None,
            "data.calls": walker.spent if system.simulator else int(min(steps, calls)),
        }
        samples = {key: torch.from_numpy(x) for key, x in found.items() if len(x)}
        samples |= {} if system.modes is None else system.modes.tensors()
        room = max(HIDDEN_NUMBERS // hidden.shape[1], len(path))
        states = torch.from_numpy(walker.settled(first) if reading.delays else hidden)
        some = spread_evenly(states, min(RESTARTS * len(path), room))
        restarts = states.unflatten(0, (len(path), -1))[:, -1] if reading.large else some
        seen = torch.from_numpy(path[:, first:]).flatten(0, 1)
        return Exploration(samples, restarts, seen, problem.calls_asked - checks, values)

    @property
    def _twin_share(self) -> float:
        """Of the calls. A twin follows a single piece, so varied parameters have none."""
        return self.reading.twin_share * (not self.system.plain.parameters)

    def _follow(self, walker: Walker, weight: float) -> tuple[ndarray, float, float]:
        """The path, and the steps and the calls that it shares with all other samples."""
        settings, problem, reading = self.settings, walker.problem, self.reading
        cap = problem.calls_asked + problem.calls_left
        given = None if "data.calls" in settings.automatic else settings.data.calls
        calls = min(given or (cap if cap <= WHOLE_CAP else cap / 2), cap)
        breadth = 1 + len(problem.space.parameters)
        steps = math.inf if given or cap <= WHOLE_CAP else breadth * reading.usual_steps
        share = (1 - self._twin_share) / (1 + weight)
        own_calls = share * (calls - reading.probing_calls(self.system))
        if self.system.simulator is None or self.system.full.is_map:  # a step is then one call
            pieces, spent = len(walker.starts), walker.spent
            own = min(share * steps, own_calls - spent)
            most = min(share * max(steps, breadth * reading.most_steps), own_calls - spent)
            self._require_steps(1 + math.ceil(max(own, 0) / pieces), pieces, pieces)
            require_length(settings, 1 + math.ceil(most / pieces), self._transient(), self.shortest)
            require_space(own, self.system.columns)
            self._require_memory(settings, own)
        else:
            self._require_memory(settings, 0)
        path = walker.follow(share * steps, own_calls)
        self._require_steps(len(path[0]), len(path), problem.calls_asked / len(path[0]))
        if steps < breadth * reading.most_steps:
            wanted = CORRELATION_TIMES * memory_steps(path, self.system.plain)
            steps = max(breadth * min(wanted, reading.most_steps), steps)
            path = walker.follow(share * steps, own_calls)
        return path, steps, calls

    def _require_steps(self, length: int, pieces: int, calls_a_step: float) -> None:
        """Refuse so many `pieces` of this `length`, if no model can be chosen from them."""
        if length < self.shortest:
            needed = 1.6 * self.shortest * max(calls_a_step, pieces)
            raise UserError(
                f"The calls allow only {(length - 1) * pieces} steps of the simulator's path. "
                f"Raise system.max_calls, or data.calls, to {needed:,.0f} at the least; ten times "
                "as many are better."
            )

    def _transient(self) -> int:
        """The steps of `system.transient`, or none while that is `auto`."""
        given = "system.transient" not in self.settings.automatic
        return math.ceil(given * self.settings.system.transient / (self.system.dt or 1) - 1e-9)

    def _spin_up(self, path: ndarray) -> int:
        """How many steps are left out at the start of each piece."""
        if "system.transient" in self.settings.automatic:
            outlines = (self.reading.outline(piece, self.system.plain) for piece in path)
            return int(np.median([spin_up(x) for x in outlines]))
        return self._transient()

    def _perturbed_weight(self) -> float:
        """Of the perturbed samples in the loss, which is also their number beside the path's."""
        system, method, automatic = self.system, self.settings.method, self.settings.automatic
        # Hidden variables that are left as they were do not belong to a perturbed state.
        asked = system.view.lift is not None or "method.eta" not in automatic
        # A coarse grid with no baseline needs them, to keep its climate.
        asked |= system.fine is not None and system.baseline is None
        usual = self.reading.perturbed_weight * (asked or system.reduces or not system.hides)
        if self.settings.system.delays:  # a perturbed state has no past
            return 0
        if model_class(self.settings.model.name).noisy_map:  # which keeps the path's own variance
            return 0
        weight = usual if "method.alpha_mc" in automatic else min(method.alpha_mc, 1)
        if weight and not system.view.lifts:
            notice("No perturbed states are asked, since system.observe has no system.lift.")
        return weight * (system.view.lifts and method.eta > 0 and not self.settings.judged)

    def collect(self, problem: Problem, settings: Settings, pilot: Pilot | None) -> None:
        self.problem, self.settings = problem, settings
        self.dtype, large = getattr(torch, settings.precision), self.reading.large
        pieces = self._pieces(settings.system.delays)
        count, length = pieces.shape[:2]
        if length < SEGMENTS * settings.m:
            raise UserError(f"m={settings.m} is too long for a path of {length} steps. Lower it.")
        path = pieces.flatten(0, 1)
        self.path = StateSet(path, (length,) * count)
        # For each kind of sample: the states that a step starts from, and those that it reaches.
        steps = {"nominal": (path[:-1], path[1:])}
        if (beside := self.exploration.samples.get("perturbed")) is not None:
            steps["perturbed"] = beside[:, 0], beside[:, 1]
        corrects = self.system.baseline is not None and not settings.judged
        self.steps = {
            kind: (self._after_baseline(x) if corrects else x, y) for kind, (x, y) in steps.items()
        }
        # A model takes its scales from these. Of large states, a few of the path's are enough.
        rows = self._rows(1, held=False if large else None)
        self.samples = self._few({"nominal": rows["nominal"]} if large else rows, 1)
        held = torch.from_numpy(np.tile(held_out(length), count))
        most = max(self.reading.held_numbers // problem.space.dim, 4)
        parts = (spread_evenly(x.nonzero()[:, 0], most) for x in (~held, held))
        self.training, self.validation = (StateSet.of([path[x].to(self.dtype)]) for x in parts)

    def _pieces(self, delays: int | None) -> Tensor:
        """The path as `[pieces, time, full]`. A new piece begins where the parameters change."""
        rows, d = self.exploration.seen, self.system.columns
        changes = rows[:, self.system.plain.varied].diff(dim=0).any(1)
        pieces = rows.unflatten(0, (1 + int(changes.sum()), -1))
        if not delays:
            return pieces
        pasts = torch.from_numpy(stacked(pieces[..., :d].numpy(), delays))
        return torch.cat([pasts, pieces[:, delays - 1 :, d:]], -1)

    def _after_baseline(self, states: Tensor) -> Tensor:
        """The baseline's results at `[n, full]` states."""
        baseline, rows = self.system.baseline, Rows()
        assert baseline is not None
        with self.progress("Calling the baseline", len(states)) as tick:
            for piece in states.split(PIECE):
                found = with_retries(baseline, piece.numpy(), baseline.forward(piece).numpy())
                rows.append(found)
                if not np.isfinite(found).all():
                    raise UserError(
                        "system.baseline is not finite after one step from a state of the "
                        f"simulator. Give it shorter steps inside.{baseline.last_error()}"
                    )
                tick(len(piece))
        return torch.from_numpy(rows.array())

    @property
    def seen(self) -> Tensor:
        return self.path.states

    @property
    def paths(self) -> list[ndarray]:
        return [piece.numpy() for piece in self.path.states.split(self.path.lengths)]

    fitted_paths = paths  # with their held-out steps, which the fit of the noise tells apart

    def true_runs(
        self, members: int, transient: int, steps: int, values: Tensor | None = None
    ) -> ndarray | None:
        problem, found, system = self.problem, self.exploration, self.system
        box, calls_a_step = problem.simulator, 1.3 * found.calls / len(found.seen)
        calls = members * (transient + steps) * (1 if system.full.is_map else calls_a_step)
        if calls > problem.calls_left:
            return None
        hidden = found.states if values is None else self._restarts_at(values)
        order = torch.arange(members)
        others = hidden[(-1 - order - order // len(hidden)) % len(hidden)]
        near = hidden[order * len(hidden) // members]
        starts = system.full.space.towards(near, others, NUDGE).numpy()
        key = digest(starts, found.seen[-1].numpy(), transient, steps)
        entries = []
        if box is not None:
            name = f"paths-{digest(key, box.caller.store.fingerprint)}"
            small = members * steps * system.columns <= CACHED_NUMBERS
            entries = [CacheEntry(name, folder) for folder in box.store_folders if small]
            if stored := next(filter(None, (x.read() for x in entries)), None):
                box.call_count.reuse(int(stored["calls"]))
                return stored["paths"]
            tell(self.progress, f"The simulator's long run takes about {calls:,.0f} calls.")
        before = problem.calls_asked
        rows = self._long_run(starts, transient + steps)
        if len(rows) < transient + steps:
            return None
        paths = rows.array()[transient:].swapaxes(0, 1)
        if entries:
            entries[0].write({"paths": paths, "calls": np.array(problem.calls_asked - before)})
        return paths

    def _long_run(self, starts: ndarray, steps: int) -> Rows:
        """What is observed in so many `steps` from hidden `starts`, or until one cannot be had."""
        system, rows, ended = self.system, Rows(), "The simulator failed in its long run."
        bar = self.progress("The simulator's long run", steps)
        try:
            with suppress(BudgetSpent), system.unrecorded(), bar as tick:
                for states in islice(system.paths(starts), steps):
                    if not np.isfinite(states).all():
                        notice(f"{ended}{system.last_error()}")
                        break
                    rows.append(system.observed(states)[None])
                    tick(1)
        except CallFailed as failure:
            notice(f"{ended} {failure}")
        return rows

    def _restarts_at(self, values: Tensor) -> Tensor:
        """The hidden states of the piece that is nearest to these `[p]` values, moved to them."""
        hidden, space = self.exploration.states, self.system.full.space
        widths = hidden.new_tensor([high - low for low, high in space.parameters.values()])
        distances = ((hidden[:, space.varied] - values) / widths).norm(dim=1)
        nearest = hidden[distances == distances.min()]
        nearest[:, space.varied] = values.to(nearest)
        return nearest

    def _rows(self, m: int, held: bool | None) -> dict[str, Tensor]:
        """Where the segments of m steps start that are `held` out, that are not, or all of them."""
        starts, pieces = self.path.segment_starts(m), len(self.path.lengths)
        rows = {kind: torch.arange(len(x)) for kind, (x, _) in self.steps.items()}
        marks = {kind: held_out(len(x)) for kind, x in rows.items()}
        rows["nominal"], marks["nominal"] = starts, np.tile(held_out(len(starts) // pieces), pieces)
        if (shared := self.exploration.samples.get("shared")) is not None:
            pasts = (self.settings.system.delays or 1) - 1
            taken = covering(shared.numpy(), len(starts) // pieces, pasts, m)
            marks["nominal"] |= np.tile(taken, pieces)
        rows = rows if held is None else {k: x[marks[k] == held] for k, x in rows.items()}
        return {kind: x for kind, x in rows.items() if len(x)}

    def _read(self, kind: str, rows: Tensor, m: int) -> Tensor:
        """Segments `[rows, 1 + m, full]`, within which no angle jumps. Perturbed ones are pairs."""
        starts, ends = self.steps[kind]
        ahead = torch.arange(m if kind == "nominal" else 1)
        x = torch.cat([starts[rows, None], ends[rows[:, None] + ahead]], 1)
        if self.problem.space.angles:
            x[:, 1:] = x[:, :1] + self.problem.space.difference(x[:, 1:], x[:, :-1]).cumsum(1)
        return x

    def _few(self, rows: dict[str, Tensor], m: int, share: float = 1) -> Batch:
        """The segments at these `rows`, thinned to a `share` of what may be held in memory."""
        states = int(share * self.reading.held_numbers) // self.problem.space.dim
        counts = {"nominal": max(states // m, 4), "perturbed": max(states, 4)}
        return {
            kind: self._read(kind, spread_evenly(x, counts[kind]), m) for kind, x in rows.items()
        }

    def validation_batch(self, objective: Objective) -> Batch:
        # Each number of a grid is a sample, and the network holds dozens for each.
        found = self._few(self._rows(objective.m, held=True), objective.m, share=1 / 8)
        return {kind: x.to(objective.model.device, self.dtype) for kind, x in found.items()}

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        rows = {m: self._rows(m, held=False) for m in {1, objective.m}}
        singles = 0 if whole else SINGLE_SHARE * self.settings.trainer.max_steps
        draw = self._pooled_batch if self.reading.large else self._split_batch
        device, group = objective.model.device, self.exploration.samples.get("symmetries")
        for step in steps:
            generator = generator_for(self.settings.seed, STEPS, step, rank)
            m = 1 if step < singles else objective.m
            found = self._few(rows[m], m) if whole else draw(rows[m], m, generator)
            batch = {kind: x.to(device, self.dtype) for kind, x in found.items()}
            if group is not None:
                chosen = torch.randint(len(group), (), generator=generator)
                batch["symmetry"] = group[chosen].long().to(device)
            yield batch

    def _split_batch(self, rows: dict[str, Tensor], m: int, generator: torch.Generator) -> Batch:
        """Segments of each kind, in proportion to their `rows`."""
        # Longer segments are dearer, but their steps are not independent samples.
        share = self.settings.data.batch_size / m ** (1 / 3) / sum(map(len, rows.values()))
        chosen = {
            kind: x[torch.randint(len(x), (math.ceil(share * len(x)),), generator=generator)]
            for kind, x in rows.items()
        }
        return {kind: self._read(kind, x, m) for kind, x in chosen.items()}

    def _pooled_batch(self, rows: dict[str, Tensor], m: int, generator: torch.Generator) -> Batch:
        """A batch may be one large state, so the two kinds of step count by their numbers alone."""
        own, size = rows["nominal"], self.settings.data.batch_size
        known = torch.cat(list(rows.values())) if m == 1 else own
        chosen = torch.randint(len(known), (size, 1), generator=generator)
        found = [
            self._read("nominal" if i < len(own) else "perturbed", known[i], m) for i in chosen
        ]
        return {"nominal": torch.cat(found)}


def _require_suitable(settings: Settings) -> None:
    """Refuse what a path cannot serve, by the keys that the user gave."""
    key = path_key(flatten(settings.tree)) or "fields on a grid"
    if asking := derivative_key(settings):
        raise UserError(
            f"With {key}, a step has no Jacobian for {asking} to match. Leave that out, or use "
            "method=mc or method=naive."
        )
    if model_class(settings.model.name).has_linear_part:
        raise UserError(
            f"With {key}, the linear part of model={settings.model.name} cannot be probed. Use "
            "model=stencil or model=mlp."
        )

"""The simulator's own path, for a system whose step cannot be probed at any observed state."""

import math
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
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.errors import BudgetSpent, UserError, notice
from dynlearn.models import model_class
from dynlearn.progress import Progress, tell
from dynlearn.sampling.active import ActiveLearning
from dynlearn.sampling.auto.from_fields import Fields, Reading
from dynlearn.sampling.auto.from_modes import Coefficients
from dynlearn.sampling.auto.from_path import Coordinates, memory_steps, spin_up
from dynlearn.sampling.auto.sizes import first_estimates
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.base import Sampler
from dynlearn.sampling.beside import Beside
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.off_path import OffPath
from dynlearn.sampling.path_batches import PathBatches
from dynlearn.sampling.path_limits import SHORTEST_PIECE, require_length, require_space
from dynlearn.sampling.shared_steps import shared_steps
from dynlearn.sampling.slopes import obstacle_to_derivatives
from dynlearn.sampling.walker import HIDDEN_NUMBERS, Walker
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem
from dynlearn.systems.retries import CallFailed

CORRELATION_TIMES = 1000  # in a path whose length is left open: for variances within about 5%
WHOLE_CAP = 50_000  # a cap up to this is all spent on the path, as it would not buy a long run too
RESTARTS = 64  # hidden states of each piece that a run folder keeps
NUDGE = 1e-3  # of the way to another state, so that a long run does not retrace the path
CACHED_NUMBERS = 20_000_000  # of a long run that is kept with the samples


def reading_of(system: System) -> type[Reading]:
    """How a `system`'s path is read: all that differs between a grid, modes and other states."""
    return Coefficients if system.reduces else Fields if system.space.grid else Coordinates


class OwnPath(PathBatches):
    """Pairs of observed states one step apart: along the path, and from states beside it.

    The path is one piece or, with varied parameters, one for each of several sets of their values.
    Its `exploration` holds the pieces end to end as `seen`, and some hidden states as `states`.

    Args:
        settings: The run's.
        progress: Shows long work.
        earlier: What the run that is resumed or evaluated has found.
    """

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
        _require_suitable(self.system, self.settings)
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
        walker, off_path = (
            Walker(system, problem, self.progress),
            OffPath(system, self.reading, settings),
        )
        self.shortest = max(self.reading.fewest_steps // len(walker.starts), SHORTEST_PIECE)
        path, steps, calls = self._follow(walker, off_path.perturbed + off_path.on_path)
        affordable = min(steps, calls * walker.taken / (walker.spent - checks)) / len(path)
        first = self._spin_up(path)
        require_length(settings, len(path[0]), first, self.shortest)
        hidden = walker.settled(first)
        system, path = self.reading.seen(system, settings, path, first, self.progress)
        reading = self.reading(system, settings, path, first, hidden)
        if reading.delays and off_path.perturbed:  # a perturbed state has no past
            off_path.perturbed, path = 0, walker.follow(steps, calls)

        remembering = Problem.of(system.with_delays(reading.delays))
        values = first_estimates(remembering, calibration.model, True)
        values |= reading.suited_settings(path, calibration.with_values(values))
        if "model.name" in settings.automatic:
            tell(self.progress, f"Chose model={values['model.name']}: {values['model.reason']}.")

        share = self._twin_share * (settings.source is None)
        twin = walker.twin(int(share * len(path[0]) / (1 - share)))
        limit = problem.calls_asked + calls - walker.spent
        settled = calibration.with_values(values).settings
        found, chosen = off_path.ask(
            Beside(system, reading, settled, limit, self.progress), path, first, hidden
        )
        found |= reading.samples | {"twin": twin}
        found["shared"] = shared_steps(affordable, first, len(path[0]))
        values |= chosen | {
            "system.dt": system.dt,
            "system.transient": first * (system.dt or 1),
            "system.rollout_dt": None,
            "system.stiff": False,
            "system.delays": reading.delays,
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


def _require_suitable(system: System, settings: Settings) -> None:
    """Refuse what a path cannot serve, by the keys that the user gave."""
    key = path_key(flatten(settings.tree)) or "fields on a grid"
    for order in (2, 1):
        asking = derivative_key(settings, order)
        if asking and (why_not := obstacle_to_derivatives(system, settings, order)):
            raise UserError(
                f"{asking} cannot be used: {why_not}. Leave that out, or use method=mc or "
                "method=naive."
            )
    if model_class(settings.model.name).has_linear_part:
        raise UserError(
            f"With {key}, the linear part of model={settings.model.name} cannot be probed. Use "
            "model=stencil or model=mlp."
        )

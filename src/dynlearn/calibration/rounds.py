"""Asking the simulator where a scout goes, and where it is least sure."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration import advance, budget, diagnoses, rules, scales, scout
from dynlearn.calibration.pilot import Pilot
from dynlearn.calibration.scout import Bearings, Scout
from dynlearn.calibration.walk import Walk
from dynlearn.config.schema import Settings
from dynlearn.diagnostics.agreement import features
from dynlearn.diagnostics.coverage import most_unusual
from dynlearn.errors import RunFailed
from dynlearn.losses import Batch, Method, Objective, Units, answers
from dynlearn.numerics.sampling import generator_for, spread_evenly
from dynlearn.systems.base import System

STREAM = 20  # keeps a survey's randomness apart
NOMINAL_SHARE = 0.2  # of the answers, for a method that perturbs the rest
CANDIDATES = 4  # states that the scout weighs for each that is asked about
KEPT_STATES = 8000
WILD = 10  # times the speed that one answer in a hundred exceeds
FRINGE_SHARE, FRINGE_CANDIDATES = 0.15, 30_000
ROAMED_PERIODS = (14, 14, 60, 200)  # in each round: a better scout is trusted for longer


def _pilot_answers(system: System, walk: Walk) -> Batch:
    """Every call of the pilot, the stages of its solver among them."""
    path = torch.from_numpy(np.array(walk.path))
    if walk.iterated:
        return {"nominal": torch.stack([path[:-1], path[1:]], 1)}
    if system.stepped:
        return {}
    pairs = torch.from_numpy(np.array(walk.calls))
    # A step that the solver rejected may have looked far afield.
    margin = 0.5 * torch.from_numpy(walk.size)
    near = (pairs[:, 0] >= path.amin(0) - margin) & (pairs[:, 0] <= path.amax(0) + margin)
    return {"nominal": pairs[near.all(1) & pairs.isfinite().all(2).all(1)]}


def bearings_of(system: System, pilot: Pilot) -> Bearings:
    """From the pilot's path alone."""
    walk, space = pilot.walk, system.space
    scale = space.full_scale(torch.from_numpy(pilot.scale))
    if space.lattice:
        scale[: space.dim] = scale[: space.dim].mean()
    half = len(walk.path) // 2 * (not pilot.at_rest)
    moves, times = np.diff(walk.path[half:], axis=0), np.diff(walk.times[half:])
    moves = space.difference(moves, 0 * moves) if system.wraps else moves
    speeds = np.square(moves / scale.numpy() / times[:, None])[:, : space.dim].mean(1)
    time_scale = float(np.average(speeds, weights=times) ** -0.5)
    states = torch.from_numpy(np.unique(pilot.states, axis=0))
    return Bearings(states, scale, time_scale, pilot.period)


class Rounds:
    """The answers so far, and the asking of more."""

    def __init__(self, system: System, settings: Settings, pilot: Pilot) -> None:
        self.system, self.settings, self.pilot = system, settings, pilot
        self.generator = generator_for(settings.data.seed, STREAM, 1)
        self.groups = [x for x in [_pilot_answers(system, pilot.walk)] if x]
        self.known, self.method = bearings_of(system, pilot), budget.method_of(settings)
        self.adapts_eta = "method.eta" in settings.automatic
        if self.adapts_eta:
            self.method = replace(self.method, eta=rules.WIDEST_ETA)
        self.watch = diagnoses.AngleWatch(system)
        self.roamed = self.known.states[:0]  # by the scout's rollouts that held
        quadratic, space = settings.model.name == "quadratic", system.space
        small = space.read + len(space.circles) <= scout.MOST_INPUTS and not space.lattice
        name = "quadratic" if quadratic else "mlp"
        self.scout = (
            Scout(system, name, advance.integrator_of(settings)) if small or quadratic else None
        )

    def _objective(self, method: Method | None = None) -> Objective:
        system, known = self.system, self.known
        units = Units(known.scale, known.time_scale) if self.settings.data.standardize else None
        integrator = advance.integrator_of(self.settings)
        return Objective(
            system, system.surrogate(system.target), integrator, method or self.method, 1, units
        )

    def _draw(self, count: int) -> Tensor:
        states = self.known.states
        order = torch.randperm(len(states), generator=self.generator)
        return states[order[torch.arange(count) % len(states)]]

    def _starts(self, count: int) -> Tensor:
        """With parameters from all over their ranges."""
        starts, space = self._draw(count), self.system.space
        return space.with_spread_parameters(starts, self.generator)

    def _tame(self) -> list[Batch]:
        """The answers, less the few wild ones from beside a pole, which would rule the fit."""
        scale = self.known.scale[: self.system.space.read]
        speeds = [(answers.rates_of(x, self.system)[1] / scale).norm(dim=1) for x in self.groups]
        limit = WILD * torch.cat(speeds).quantile(0.99)
        return [answers.select(x, v <= limit) for x, v in zip(self.groups, speeds, strict=True)]

    def fit_scout(self) -> None:
        assert self.scout is not None
        self.scout.fit(answers.joined(self._tame()), self.known, self.generator)

    def _explore(self, periods: float) -> None:
        assert self.scout is not None
        known, space = self.known, self.system.space
        self.fit_scout()
        starts = self._starts(scout.MEMBERS * (1 + 2 * len(space.parameters)))
        last = torch.from_numpy(self.pilot.walk.path[-1])
        own = [*range(space.dim), *[space.full - 1] * space.forced]  # with the forcing's phase
        starts[:4, own] = last[own]
        starts[:4] = space.towards(starts[:4], self._draw(4), 0.01)
        seen = spread_evenly(torch.from_numpy(self.pilot.states), 12)
        starts[8 : 8 + len(seen), own] = seen[:, own]
        if self.pilot.at_rest:
            starts[4:8, own] = torch.from_numpy(self.pilot.walk.path[0])[own]
        visited, self.roamed, period = self.scout.roam(known, starts, periods)
        visited = spread_evenly(visited, KEPT_STATES)
        spread = space.centred(visited[:, : space.dim].numpy()).std(0)
        # A coordinate that rests on the attractor keeps its scale, which perturbations move it by.
        scale = space.full_scale(torch.from_numpy(spread))
        scale = torch.where(scale < known.scale / 30, known.scale, scale.maximum(known.scale / 2))
        if "system.scale" not in self.settings.automatic:
            scale = known.scale
        # One round's rollouts may all end in a false trap, so the earlier states stay in play.
        states = torch.cat([spread_evenly(known.states, KEPT_STATES // 4), visited])
        pace = scales.time_scale_of(self.scout.model, spread_evenly(states, 256), scale)
        self.known = Bearings(
            states, scale, pace or known.time_scale, max(period, known.period / 3)
        )

    def _fringe(self, count: int) -> Tensor:
        """The states of the scout's rare excursions, which are farthest from every answer."""
        if not len(self.roamed) or count < 1:
            return self.roamed[:0]
        pool = spread_evenly(self.roamed, FRINGE_CANDIDATES)
        asked = answers.rates_of(answers.joined(self.groups), self.system)[0]
        space, scale = self.system.space, self.known.scale.numpy()
        placed, known = (features(x.numpy(), space, scale) for x in (pool, asked))
        return pool[most_unusual(placed, known, count)]

    def _choose(self, branch: str, count: int) -> Tensor:
        doubts = self.scout is not None and self.scout.scaled_for is not None
        states = (self._draw if doubts else self._starts)(count * (CANDIDATES if doubts else 1))
        if branch == "perturbed":
            states = self._objective().perturb(states, self.generator)
        if not doubts:
            return states
        assert self.scout is not None
        doubt = self.scout.doubt(states).double().nan_to_num(0, 0).clamp(min=1e-300)
        chances = 1 + (doubt / doubt.mean()).clamp(max=10)
        return states[torch.multinomial(chances, count, generator=self.generator)]

    def _ask(self, branch: str, states: Tensor, calls: float) -> Batch:
        """As many as these calls pay for. Those of an implicit step are known only afterwards."""
        system, pieces, end = self.system, [], self.system.calls_asked + calls
        size = 8 if self.settings.system.stiff else len(states)
        for piece in states.split(size):
            before = system.calls_asked
            pieces.append(answers.ask(self._objective(), branch, piece, self.generator))
            if 3 * system.calls_asked - 2 * before > end:
                break
        return answers.joined(pieces)

    def _check_eta(self, asked: Tensor, found: Batch) -> None:
        """Halve η if many perturbed states leave the domain, or if the values there are wild."""
        # A stiff system's calls may run out before all the states have been asked about.
        lost = 0 if self.settings.system.stiff else 1 - len(found.get("perturbed", ())) / len(asked)
        usual, there = (
            (answers.rates_of(x, self.system)[1] / self.known.scale).square().mean() if x else 0
            for x in (answers.joined([x for x in self.groups if "nominal" in x]), found)
        )
        if self.adapts_eta and self.method.eta > rules.WIDEST_ETA / 16:
            if lost > 0.2 or there > 25 * usual > 0:
                self.method = replace(self.method, eta=self.method.eta / 2)
        elif lost > 0.5:
            raise RunFailed(
                f"{lost:.0%} of the perturbed states left the simulator's domain. Lower η: "
                f"method.eta={self.method.eta:g} is too wide.{self.system.last_error()}"
            )

    def ask_round(self, calls: float, most_answers: float, periods: float) -> None:
        if self.scout is not None and self.groups:
            self._explore(periods)
        perturbs = self.method.order("perturbed") >= 0
        shares = {"nominal": NOMINAL_SHARE, "perturbed": 1 - NOMINAL_SHARE}
        if self.scout is None and self.groups and self.method.order("nominal") == 0:
            shares = {"perturbed": 1.0}  # the pilot's states would only be asked about again
        shares = shares if perturbs else {"nominal": 1.0}
        last = list(shares)[-1]
        for branch, share in shares.items():
            each = budget.calls_per_answer(self.system, self.settings, self.method.order(branch))
            count = int(share * min(calls / each, most_answers))
            if count < 1:
                continue
            fringe = self._fringe(int(FRINGE_SHARE * count) if branch == last else 0)
            if branch == "perturbed" and len(fringe):
                fringe = self._objective().perturb(fringe, self.generator)
            states = torch.cat([self._choose(branch, count - len(fringe)), fringe])
            states = states[torch.randperm(count, generator=self.generator)]
            found = self._ask(branch, states, share * calls)
            if branch == "perturbed":
                self._check_eta(states, found)
            self.groups += [found] * bool(found)
        self.watch(self.pilot.walk, self.known.states.numpy())

    def near(self, known: Bearings) -> Batch:
        """The answers, less those of a transient or of a scout that was lost."""
        space, (low, high) = self.system.space, known.states.aminmax(dim=0)
        free = [i for i in range(space.dim) if i not in space.angles]
        kept = []
        for group in filter(None, self._tame()):
            states = next(iter(group.values()))[:, 0]
            beyond = ((low - states).maximum(states - high) / known.scale)[:, free]
            kept.append(answers.select(group, (beyond < 2 + 4 * self.method.eta).all(1)))
        found, everything = answers.joined(kept), answers.joined(self.groups)
        enough = 2 * sum(map(len, found.values())) > sum(map(len, everything.values()))
        return found if enough and "nominal" in found else everything

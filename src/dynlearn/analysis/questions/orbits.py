"""The periodic orbits on a model's attractor, and their polishing on the simulator."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.analysis.frame import Frame
from dynlearn.analysis.questions.ensemble import (
    Members,
    checked_values,
    random_from,
    repeated,
)
from dynlearn.analysis.questions.figure import BLUE, GREY, ORANGE, Drawn
from dynlearn.analysis.questions.reference import Reference, at_values
from dynlearn.analysis.questions.returns import Attractor, Curve, Metric, Returns, has_settled
from dynlearn.analysis.questions.shooting import POINTS, Cycle, Shooter
from dynlearn.analysis.questions.whole_reference import WholeReference
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.given import positive_number
from dynlearn.dynamics.space import Space
from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.progress import AtMost, Progress

MEMBERS, OSCILLATIONS = 32, 150  # in one search
SEARCH_NUMBERS = 2**23  # the most that its runs, or its table of gaps, may hold
MOST_SEARCHES = 8  # they go on until one finds nothing new
MOST_WAITS, WAIT_PERIODS = 8, 20  # for runs to settle, each a search long or so many max_period
FRUITLESS, MOST_TRIES = 25, 400  # guesses in a row that add nothing, and in all, in one search
STEPS_A_TURN, SEGMENTS_A_TURN = 64, 6  # in the fastest coordinate's oscillation
FINER = 8  # points to a step, on the curve of an orbit of a flow
MOST_UNKNOWNS = 4000  # of Newton's method, whose matrix is dense
SMOOTH = 0.05  # a stepper samples a flow if its sixth differences are below this, in scales
# Gaps in scales: Newton's method aims at the first, and float32 inside a model allows the second.
EXACT, CLOSED = 1e-11, 3e-6
SAME = 1e-3  # in scales, and a tenth of it in relative period: two orbits are one
AT_REST = 1e-9  # a spread below this share of a coordinate's size is rounding
PATH_NUMBERS = 2**22  # of the whole states along one orbit of a reduced model
MOVED = 0.3  # in scales: polishing that moves an orbit farther has found another


@dataclass(frozen=True)
class Orbit:
    """A prime periodic orbit.

    Attributes:
        period: In the model's time. That of a forced system is a multiple of the forcing's.
        state: `[d]`: a state on the orbit, at t = 0.
        multipliers: `[d]`, complex, with the largest modulus first. They are the model's, even if
            the orbit is verified. One of those of a flow without forcing is 1.
        verified: Whether `period` and `state` are those of an orbit of the reference.
        calls: Of the reference, spent on polishing this orbit.
        path: `[n, d]`: states at equal times round the orbit.
        coefficients: Of a reduced model, the path as `[n, modes]`; else None. Its `state` and
            `path` are whole states, and a long `path` holds only every few of these. It has one
            multiplier for each mode.
    """

    period: float
    state: Tensor
    multipliers: Tensor
    verified: bool
    calls: int
    path: Tensor = field(repr=False)
    coefficients: Tensor | None = field(default=None, repr=False, kw_only=True)


class PeriodicOrbits(list[Orbit], Drawn):
    """What `periodic_orbits` returns: a list, shortest first, that `plot()` draws on the attractor.

    Attributes:
        complete: Whether the runs had settled, and the search found orbits and then no more.
    """

    def __init__(
        self, orbits: Iterable[Orbit], complete: bool, runs: np.ndarray, space: Space, joined: bool
    ) -> None:
        super().__init__(sorted(orbits, key=lambda x: x.period))
        self.complete, self._runs, self._space, self._joined = complete, runs, space, joined

    def _titles(self) -> list[str]:
        return [
            f"T = {x.period:.7g}, |Λ| = {abs(x.multipliers[0]):.4g}" + ", verified" * x.verified
            for x in self
        ] or ["no orbit was found"]

    def _names(self) -> list[str]:
        return list(self._space.names)

    def _plane(self, states: np.ndarray) -> np.ndarray:
        """The first and the last coordinate; in one dimension, each state and the next."""
        states = self._space.wrap_(
            np.pad(states, ((0, 0), (0, self._space.full - self._space.dim)))
        )
        if self._space.dim == 1:
            return np.stack([states[:-1, 0], states[1:, 0]])
        return states[:, [0, max(self._space.compared, 2) - 1]].T

    def _draw(self, axes: Any, panel: int) -> None:
        names = self._space.names
        for run in self._runs:
            axes.plot(*self._plane(run), ".", ms=0.6, color=GREY, alpha=0.5, rasterized=True)
        axes.set(xlabel=names[0], ylabel=names[-1] if len(names) > 1 else "next")
        if self:
            orbit = self[panel]
            path = (orbit.path if orbit.coefficients is None else orbit.coefficients).numpy()
            points = self._plane(np.concatenate([path, path[:1]]))
            if self._joined and self._space.angles:  # no line across the cut
                cuts = np.flatnonzero((abs(np.diff(points)) > math.pi).any(0))
                points = np.insert(points, cuts + 1, np.nan, 1)
            colour = BLUE if self[panel].verified else ORANGE
            axes.plot(*points, "-" if self._joined else "o", color=colour)


class _Search:
    """Collects the distinct prime orbits that close returns lead to.

    Args:
        model: With a value for each varied parameter.
        sample: Settled runs, `[members, moments, d]`, `dt` apart.
        dt: The model's step.
        max_period: The longest that is wanted.
    """

    def __init__(self, model: Dynamics, sample: np.ndarray, dt: float, max_period: float) -> None:
        space, self.max_period = model.space, max_period
        spread, size = sample.std((0, 1)), abs(sample).max((0, 1))
        moving = spread > AT_REST * size
        scale = np.where(moving, spread, np.where(size > 0, size, 1))
        scale[list(space.angles)] = 1
        self.metric = Metric(space, scale)
        placed = self.metric(sample) * math.sqrt(space.dim)
        speed = np.sqrt(np.square(np.diff(placed, axis=1)).mean((0, 1))).max() / dt
        self.turn = min(2 * math.pi / max(speed, 1e-300), max_period)  # the fastest oscillation

        # A discrete map counts its time in ones. Any other step may be a sample of a flow.
        smooth = np.sqrt(np.square(np.diff(placed, 6, axis=1)).mean()) < SMOOTH
        self.joined = not model.is_map or (dt != 1 and smooth)
        free = self.joined and not space.forced
        if not self.joined and dt != 1 and not space.forced:
            notice(
                f"The model's step, {dt:g}, is too long to follow the motion between steps, so "
                "only periods that are multiples of it are sought. Train with a shorter system.dt."
            )
        if free and not model.is_map:
            dt /= math.ceil(dt * STEPS_A_TURN / self.turn)
        self.unit = _steps_in_a_period(space.period, dt)  # of which each period is a multiple
        self.shooter = Shooter(model, dt, free, scale)
        self.found: list[tuple[Cycle, Curve]] = []

        longest = max_period / dt * (1 + 1e-9)
        last_lag = int(1.05 * longest + 3 if free else longest)
        self.lags = np.arange(self.unit, last_lag + 1, self.unit)
        self.stride = max(round(self.turn / dt / 5), 1) if free else self.unit
        if not len(self.lags):
            raise UserError(
                f"max_period={max_period:g}: no orbit here is shorter than {self.unit * dt:g}."
            )

    def runs(self, ensemble: Members, oscillation: float) -> np.ndarray:
        """The ensemble's next states, `[members, moments, d]`, from a start at t = 0."""
        wanted = max(OSCILLATIONS * oscillation / ensemble.dt, 10 * self.lags[-1], 100 * self.unit)
        room = SEARCH_NUMBERS / MEMBERS / max(ensemble.model.dim, len(self.lags) / self.stride)
        steps = int(max(min(wanted, room), 2 * self.lags[-1] + 2))
        skipped = self.unit - (ensemble.taken + 1) % self.unit  # the next step ends a period
        ensemble.advance(skipped, skipped)
        return _alive(ensemble, steps)

    def _guess(self, piece: np.ndarray) -> Cycle:
        """Nodes along `[steps + 1, d]` states that nearly close."""
        steps, shooter = len(piece) - 1, self.shooter
        most = max(MOST_UNKNOWNS // piece.shape[1], 1)
        count = min(math.ceil(SEGMENTS_A_TURN * steps * shooter.dt / self.turn), most)
        if shooter.free:
            count = max(min(count, steps // (POINTS // 2)), 1)
        else:
            count = min(count if self.joined else most, steps)
            count = next(x for x in range(count, 0, -1) if steps % x == 0)
        return Cycle(piece[np.arange(count) * steps // count], steps * shooter.dt)

    def curve(self, cycle: Cycle) -> Curve:
        return Curve(self.metric(self.shooter.trace(cycle, FINER)), self.shooter.free)

    def _tolerance(self, cycle: Cycle) -> float:
        return (
            max(SAME, 10 * self.shooter.interpolation_error(cycle)) if self.shooter.free else 1e-5
        )

    def is_among(self, cycle: Cycle, known: Iterable[tuple[Cycle, Curve]]) -> bool:
        """Whether it is one of the `known` cycles, from another start."""
        nodes, tolerance = self.metric(cycle.nodes), self._tolerance(cycle)
        return any(
            abs(other.period / cycle.period - 1) < tolerance / 10
            and curve.distances(nodes).max() < tolerance
            for other, curve in known
        )

    def _prime(self, cycle: Cycle) -> Cycle | None:
        """The cycle, once round. None if it is an equilibrium of a flow, or does not close."""
        shooter, tolerance = self.shooter, self._tolerance(cycle)
        path = shooter.trace(cycle)
        points, steps = self.metric(path), len(path)
        if shooter.free and np.linalg.norm(points - points[0], axis=1).max() < 10 * SAME:
            return None
        slack = abs(np.diff(points, 2, axis=0)).max() / 4 if shooter.free else 0  # of a chord
        for turns in range(steps // (4 if shooter.free else self.unit), 1, -1):
            if not shooter.free and steps % (turns * self.unit):
                continue
            whole, part = divmod(steps / turns, 1)
            before, after = np.roll(points, -int(whole), 0), np.roll(points, -int(whole) - 1, 0)
            if abs(before + part * (after - before) - points).max() < tolerance + slack:
                nodes = self._guess(path[: int(whole) + 1]).nodes
                once, gap = shooter.close(Cycle(nodes, cycle.period / turns), EXACT)
                # Just after a period doubling, the halved orbit exists too, and is another.
                apart = self.curve(once).distances(points).max() if gap < CLOSED else math.inf
                if apart < tolerance:
                    return once
        return cycle

    def _is_approached(self, cycle: Cycle, curve: Curve, placed: np.ndarray) -> bool:
        """Whether it is stable and draws in one of the runs, which may be far from reaching it."""
        multipliers = self.shooter.multipliers(cycle)
        if self.shooter.free:  # one is along the orbit
            multipliers = np.delete(multipliers, abs(multipliers - 1).argmin())
        return bool((abs(multipliers) < 1).all()) and any(map(curve.draws_in, placed))

    def extend(self, runs: np.ndarray, progress: Progress) -> bool:
        """Add the orbits that these `runs` come close to. Returns whether there were any."""
        shooter, known = self.shooter, len(self.found)
        returns = Returns(runs, self.metric, self.lags, self.stride, shooter.free)
        attractor, fruitless = Attractor(returns.placed), 0
        for cycle, curve in self.found:
            returns.drop(curve, cycle.period / shooter.dt)
        left = int(returns.open.sum())
        with progress("Periodic orbits", AtMost(left)) as tick:
            for _ in range(MOST_TRIES):
                if fruitless == FRUITLESS or (piece := returns.take()) is None:
                    break
                fruitless += 1
                closed, gap = shooter.close(self._guess(piece), EXACT)
                returns.drop(Curve(self.metric(piece[:-1]), shooter.free), len(piece) - 1)
                prime = self._prime(closed) if gap < CLOSED else None
                if prime is not None and not self.is_among(prime, self.found):
                    curve = self.curve(prime)
                    returns.drop(curve, prime.period / shooter.dt)
                    wanted = prime.period <= self.max_period * (1 + 1e-9)
                    if wanted and (
                        attractor.holds(curve, FINER)
                        or self._is_approached(prime, curve, returns.placed)
                    ):
                        self.found.append((prime, curve))
                        fruitless = 0
                before, left = left, int(returns.open.sum())
                tick(before - left)
        return len(self.found) > known

    def orbit(self, frame: Frame, cycle: Cycle, true: Cycle | None = None, calls: int = 0) -> Orbit:
        """The model's `cycle` as the user gets it, with the `true` one if that has been found."""
        space, shown = self.metric.space, true or cycle
        state = space.difference(shown.nodes[0], np.zeros(space.dim))  # angles from −π to π
        own = (..., slice(-frame.model.dim, None))  # without any memory
        orbit = Orbit(
            period=float(shown.period),
            state=torch.tensor(state[own]),
            multipliers=torch.tensor(self.shooter.multipliers(cycle)),
            verified=true is not None,
            calls=calls,
            path=torch.tensor(self.shooter.trace(shown)[own]),
        )
        if frame.modes is None:
            return orbit
        whole = frame.shown(orbit.state) if shown.whole is None else torch.tensor(shown.whole)
        every = math.ceil(len(orbit.path) * frame.modes.dim / PATH_NUMBERS)
        path = frame.in_kind(frame.shown(orbit.path[::every]))
        return replace(orbit, state=frame.in_kind(whole), path=path, coefficients=orbit.path)


def _steps_in_a_period(period: float | None, dt: float) -> int:
    """The fewest steps after which the forcing repeats; 1 if there is none."""
    if period is None:
        return 1
    for turns in range(1, 101):
        steps = turns * period / dt
        if abs(steps - round(steps)) < 1e-4 * turns and round(steps):
            return round(steps)
    raise UserError(
        f"The model's step, {dt:g}, does not divide the forcing's period, {period:g}, so no run of "
        "it repeats. Train with a system.dt that does."
    )


def _alive(ensemble: Members, steps: int) -> np.ndarray:
    states = ensemble.advance(steps)[1].cpu().numpy()
    if not len(states):
        raise RunFailed(f"{ensemble.failures()} So there is no attractor to search. Check u0.")
    return states


def _reference(f: Any, shooter: Shooter, states: np.ndarray) -> Reference:
    """The simulator of a model of coefficients takes whole states."""
    model = shooter.dynamics
    if model.modes is None or (isinstance(f, Dynamics) and f.dim == model.dim != model.modes.dim):
        return Reference(f, shooter, states)
    return WholeReference(f, shooter, states, model.modes)


def _polished(
    search: _Search, frame: Frame, reference: Reference, progress: Progress
) -> list[Orbit]:
    """Each orbit as the reference has it, or else as the model has it."""
    orbits, polished = [], list[tuple[Cycle, Curve]]()
    with progress("Polishing", len(search.found)) as tick:
        for cycle, curve in search.found:
            before, true = reference.calls, reference.polish(cycle)
            near = true is not None and curve.distances(search.metric(true.nodes)).max() <= MOVED
            if true is not None and near and not search.is_among(true, polished):
                polished.append((true, search.curve(true)))
            else:
                true = None
            orbits.append(search.orbit(frame, cycle, true, reference.calls - before))
            tick(1)
    if missed := sorted(x.period for x in orbits if not x.verified):
        notice(
            f"{len(missed)} of {len(orbits)} orbits could not be verified on the reference, the "
            f"shortest of period {missed[0]:.6g}. They are the model's, and may not be real."
            + reference.system.last_error()
        )
    return orbits


@torch.no_grad()
def periodic_orbits(
    model: Dynamics,
    u0: Any,
    max_period: float,
    reference: Any = None,
    *,
    parameters: Mapping[str, float] | None = None,
    seed: int = 0,
    transient: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> PeriodicOrbits:
    """The prime periodic orbits on the attractor, each once, with their Floquet multipliers.

    Close returns of long runs are closed by multiple shooting, on the step without noise. Angles
    may gain whole turns along an orbit. A flow's equilibria are not listed.

    Args:
        model: What `fit`, `load` or `make_system` returns. A reduced one takes and gives whole
            states, and so does its reference.
        u0: One start `[d]` or several `[n, d]`, from which the attractor is reached.
        max_period: The longest period that is wanted; for a map, in iterations.
        reference: The simulator: whatever `fit` takes as `f`, or what `make_system` returns. Each
            orbit is then polished on it by Newton's method, with the model's Jacobians.
        parameters: The values of varied parameters; by default, those that it was loaded with.
        seed: Of the runs that are searched.
        transient: The time to discard first. By default, about fifty typical oscillations. The
            next 150 show whether the runs still drift; by default, that is tried up to 8 times.
        dt: The step's length; by default the run's `system.dt`.
        progress: Whether to show bars.

    Returns:
        A list, shortest first. Each orbit has a `period`, a `state`, `multipliers`, and whether it
        was `verified` on the reference. The list's `plot()` draws them on the attractor.

    Raises:
        UserError: For a bad argument, or a reference that is not the model's system.
        RunFailed: If every run from `u0` fails.
    """
    frame, values = Frame.of(model, u0), checked_values(parameters)
    model, starts = frame.model, frame.starts
    max_period, random = positive_number("max_period", max_period), random_from(seed)
    if model.dim > MOST_UNKNOWNS / 4:
        raise UserError(
            f"The model has {model.dim:,} coordinates, and periodic_orbits takes up to "
            f"{MOST_UNKNOWNS // 4:,}, since it forms whole Jacobians. Learn a smaller state."
        )
    if not (reference is None or callable(reference) or isinstance(reference, str)):
        raise UserError(f"reference={reference!r:.60}: give a function, a system or its name.")
    ensemble = Members(model, repeated(starts, MEMBERS, random), values, dt, random, progress)
    ensemble.noise = False
    if (period := model.space.period) is not None and not model.is_map:
        ensemble.dt = period / (12 * math.ceil(period / ensemble.dt / 12 - 1e-9))  # many divisors
    if MEMBERS * model.dim * max_period / ensemble.dt > 4 * SEARCH_NUMBERS:
        raise UserError(f"max_period={max_period:g} is too long to search. Give a shorter one.")
    skipped = None if transient is None else ensemble.steps("transient", transient, 0)
    oscillation = ensemble.oscillation()
    ensemble.settle(oscillation, skipped)
    moments = max(min(20 * oscillation, SEARCH_NUMBERS // (MEMBERS * model.dim)), 16)
    fixed = at_values(ensemble.model, {**model.fixed, **values})
    search = _Search(fixed, _alive(ensemble, moments), ensemble.dt, max_period)
    length, shown = oscillation * ensemble.dt, ensemble.progress
    half = math.ceil(max(OSCILLATIONS * length, WAIT_PERIODS * max_period) / ensemble.dt / 2)
    waits = MOST_WAITS if transient is None else 1
    with shown("Settling", AtMost(2 * half * waits)) as tick:
        settled = any(has_settled(ensemble, search.metric, half, tick) for _ in range(waits))
    ensemble.dt = search.shooter.dt  # it is shorter only where the time does not matter

    runs = search.runs(ensemble, length)
    simulator = None if reference is None else _reference(reference, search.shooter, runs[:4, 0])
    search.extend(runs, shown)
    exhausted = any(
        not search.extend(search.runs(ensemble, length), shown) for _ in range(MOST_SEARCHES - 1)
    )
    ensemble.report()
    if not settled:
        notice(
            "The runs had not settled on an attractor, so orbits may be missing, or belong only to "
            "the way there. Give a longer transient, or a u0 on the attractor."
        )
    if not exhausted:
        notice(
            f"Each of {MOST_SEARCHES} searches found new orbits, so the {len(search.found)} are "
            "probably not all. Give a shorter max_period."
        )
    if not search.found:
        notice(
            f"No periodic orbit up to max_period={max_period:g} was found on the attractor, where "
            f"a typical oscillation takes {length:.3g}."
        )
    unpolished = (search.orbit(frame, cycle) for cycle, _ in search.found)
    orbits = _polished(search, frame, simulator, shown) if simulator else list(unpolished)
    own = (..., slice(-model.dim, None))  # without any memory
    complete = settled and exhausted and bool(orbits)
    return PeriodicOrbits(orbits, complete, runs[:4, :5000][own].copy(), model.space, search.joined)

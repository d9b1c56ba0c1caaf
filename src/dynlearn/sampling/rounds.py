"""Calling the simulator where a proxy model goes, and where that is least sure."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import generator_for, spread_evenly
from dynlearn.dynamics.time_series.agreement import features
from dynlearn.dynamics.time_series.coverage import most_unusual
from dynlearn.errors import RunFailed, UserError
from dynlearn.losses import Batch, Objective, Units, samples
from dynlearn.progress import silent
from dynlearn.sampling import extent, proxy
from dynlearn.sampling.auto import budget, diagnoses, scales
from dynlearn.sampling.auto.first_run import run_pilot
from dynlearn.sampling.auto.kinks import FIRST_GAPS, KinkSearch
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.sampling.auto.scales import Scales
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.sampling.auto.trajectory import Trajectory
from dynlearn.sampling.proxy import Proxy
from dynlearn.systems.base import System
from dynlearn.systems.observed import piece_values

STREAM = 20  # keeps its randomness apart
NOMINAL_SHARE = 0.2  # of the samples, for a method that perturbs the rest
CANDIDATES = 4  # states that the proxy weighs for each that is asked about
KEPT_STATES = 8000
STIFF_PIECE = 8  # states that are asked about at a time, where each takes an implicit step
STARTS_AT_END, STARTS_ALONG = 4, 12  # of the proxy's rollouts, on the simulator's own path
OUTLYING = 10  # times the speed that one sample in a hundred exceeds
STEEP = 2  # times the attractor's fast states, beyond which a steep field's samples are left out
FRINGE_SHARE = 0.15  # of a round, for the proxy's states that are farthest from every sample
RARE_SHARE = 0.3  # of the candidates are spread evenly in space, and the rest in time
MOST_MISSED_SHARE = 0.3  # of a round; what the proxy misses of the true path may be a transient
FOLLOWED_SHARE = 0.5  # of a round follows the simulator, if the proxy strays from its path
FEWEST_FOLLOWED = 100  # calls; fewer follow less than an oscillation, and buy more as samples
FITS = 3  # of a proxy that strays, before calls are spent where it goes
GAP = 1.5  # times η: from farther off, no perturbed sample tells much about a state
SAMPLES_A_GAP, GAP_WIDENING = 4, 2  # wider than η, to reach beyond the rarest excursion so far
GAP_MEMBERS = 4  # times the usual rollouts, so that they go farther than an evaluation's will
POOR = 0.01  # a proxy's error; on most smooth fields it is a hundredth of this
IMPERFECT = 1e-4  # one beyond which the simulator is searched for kinks
KINK_SHARE = 0.6  # of a round, at most, goes to that search
CLEARLY = 3  # times less error; two fits of one shape differ by less
FASTER = 25  # times the usual mean square of the rates, which perturbed states may have


def _pilot_samples(system: System, trajectory: Trajectory) -> Batch:
    """Every call of the pilot, the stages of its solver among them."""
    path = torch.from_numpy(np.array(trajectory.path))
    if trajectory.iterated:
        return {"nominal": torch.stack([path[:-1], path[1:]], 1)}
    if system.stepping.discrete:
        return {}
    pairs = torch.from_numpy(np.array(trajectory.calls))
    # A step that the solver rejected may have looked far afield.
    margin = 0.5 * torch.from_numpy(trajectory.size)
    near = (pairs[:, 0] >= path.amin(0) - margin) & (pairs[:, 0] <= path.amax(0) + margin)
    return {"nominal": pairs[near.all(1) & pairs.isfinite().all(2).all(1)]}


def _drawn(states: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` of the `states` at random, each once before any is taken again."""
    order = torch.randperm(len(states), generator=generator)
    return states[order[torch.arange(count) % max(len(order), 1)]]


def scales_of(system: System, pilot: Pilot) -> Scales:
    """The scales that the `pilot` run of a `system` shows."""
    trajectory, space = pilot.trajectory, system.space
    scale = space.full_scale(torch.from_numpy(pilot.scale))
    if space.lattice:
        scale[: space.dim] = scale[: space.dim].mean()
    first = 0 if pilot.at_rest else len(trajectory.path) // 2
    moves, times = np.diff(trajectory.path[first:], axis=0), np.diff(trajectory.times[first:])
    moves = system.difference(moves, 0 * moves)
    speeds = np.square(moves / scale.numpy() / times[:, None])[:, : space.dim].mean(1)
    time_scale = float(np.average(speeds, weights=times) ** -0.5)
    states = torch.from_numpy(np.unique(pilot.states, axis=0))
    return Scales(states, scale, time_scale, pilot.period)


class Rounds:
    """The rounds of active learning: the samples so far, and the choice of more.

    Args:
        calibration: With its pilot run, its stepping and its model.
    """

    def __init__(self, calibration: Calibration) -> None:
        problem, settings, pilot = calibration.problem, calibration.settings, calibration.pilot
        assert pilot is not None
        self.problem, self.system, self.settings = problem, problem.reference, settings
        self.pilot, self.automatic = pilot, calibration.automatic
        self.generator = generator_for(settings.data.seed, STREAM, 1)
        from_pilot = _pilot_samples(self.system, pilot.trajectory)
        self.groups = [from_pilot] if from_pilot else []
        self.known, self.method = scales_of(self.system, pilot), budget.method_of(settings)
        self.watch = diagnoses.AngleWatch(problem)
        self.path = extent.true_path(pilot)
        # Evenly in space: where the proxy's bounded rollouts went, and where any of them did.
        self.visited = self.reached = self.path[:0]
        self.missed = self.path[:0]  # the states of `path` that no bounded rollout came near
        self.ends: Tensor | None = None  # of the paths at other values of the parameters
        self.strays = False  # no rollout stayed bounded, or they missed much of `path`
        direct, space = calibration.model.linear_in_weights, problem.space
        small = space.read + len(space.circles) <= proxy.MOST_INPUTS and not space.lattice
        name = settings.model.name if direct else "mlp"
        first = Proxy(self.system, name, integrator_of(settings), kinks=settings.model.kinks or ())
        self.proxy = first if small or direct else None
        self.search: KinkSearch | None = None
        self.may_search = (
            "model.kinks" in self.automatic
            and calibration.model.takes_kinks
            and space.compared == space.dim
            and not problem.solves_steps
        )

    def _objective(self) -> Objective:
        system, known = self.system, self.known
        units = Units(known.scale, known.time_scale) if self.settings.data.standardize else None
        model, integrator = system.surrogate(system.target), integrator_of(self.settings)
        return Objective(system, model, integrator, self.method, 1, units)

    def _draw(self, count: int, generator: torch.Generator) -> Tensor:
        return _drawn(self.known.states, count, generator)

    def _without_outliers(self) -> list[Batch]:
        """The groups of samples, without those that are so fast that they would dominate a fit.

        Such rates arise beside a pole or an exponential of the field.
        """
        scale = self.known.scale[: self.system.space.read]
        speeds = [(samples.rates_of(x, self.system)[1] / scale).norm(dim=1) for x in self.groups]
        pairs, all_speeds = list(zip(self.groups, speeds, strict=True)), torch.cat(speeds)
        limit = OUTLYING * all_speeds.quantile(0.99)
        on_attractor = [speed for group, speed in pairs if "nominal" in group]
        if on_attractor:
            fast = torch.cat(on_attractor).quantile(0.98).maximum(all_speeds.quantile(0.8))
            # If over a hundredth are outliers, the field is steep just beside the attractor.
            limit = limit if limit <= OUTLYING**2 * fast else STEEP * fast
        return [samples.select(group, speed <= limit) for group, speed in pairs]

    def _fit(self, model: Proxy) -> None:
        model.fit(samples.joined(self._without_outliers()), self.known, self.generator)

    def _starts(self, members: int) -> Tensor:
        """Known states, of which the first few are replaced by states of the simulator's path."""
        space, path = self.system.space, self.pilot.trajectory.path
        starts = self._draw(members * (1 + 2 * len(space.parameters)), self.generator)
        starts = space.with_spread_parameters(starts, self.generator)
        # A start keeps its own parameters, and takes the state and the forcing's phase.
        phase = [space.full - 1] if space.forced else []
        taken = [*range(space.dim), *phase]
        seen = spread_evenly(self.path, STARTS_ALONG)
        at_end, at_beginning = slice(0, STARTS_AT_END), slice(STARTS_AT_END, 2 * STARTS_AT_END)
        along = slice(at_beginning.stop, at_beginning.stop + len(seen))

        starts[at_end, taken] = torch.from_numpy(path[-1])[taken]
        others = self._draw(STARTS_AT_END, self.generator)
        starts[at_end] = space.towards(starts[at_end], others, 0.01)  # to part them
        starts[along, taken] = seen[:, taken]
        if self.pilot.at_rest:
            starts[at_beginning, taken] = torch.from_numpy(path[0])[taken]
        return starts

    def _look_for_kinks(self, calls: float) -> None:
        """If the proxy fits poorly, spend up to so many `calls`, and give it the kinks found."""
        old = self.proxy
        if old is None or not self.may_search or not (old.kinks or old.error > IMPERFECT):
            return
        if self.search is None and calls < 1.5 * FIRST_GAPS * self.system.dim:
            return  # they would not pay for a first look
        self.search = self.search or KinkSearch(self.problem, self.known)
        self.search.look(self.known, calls)
        if self.search.kinks != old.kinks:
            self.proxy = Proxy(self.system, old.name, old.integrator, kinks=self.search.kinks)

    def _try_one_layer(self) -> None:
        """Replace a poor proxy by one of a single wide layer, if that fits clearly better.

        Two narrow layers cannot follow a field with many waves or steps across the attractor. On
        ThomasLabyrinth, this buys a field error that is thirty times less.
        """
        deep = self.proxy
        if deep is None or deep.depth == 1 or deep.error < POOR:
            return
        wide = Proxy(self.system, deep.name, deep.integrator, 1, deep.kinks)
        for model in (deep, *[wide] * FITS):
            self._fit(model)
        self.proxy = wide if CLEARLY * wide.error < deep.error else deep

    def _explore(self, model: Proxy, periods: float, members: int = proxy.MEMBERS) -> None:
        """Fit the proxy, roll it out, and revise what is known of the attractor."""
        known, space = self.known, self.system.space
        wherever = replace(known, states=torch.cat([known.states, self.path]))
        # The first proxy knows only the pilot's path, and no closer fit would keep it there.
        fits = FITS if len(self.groups) > 1 and not model.exact else 1
        for _ in range(fits):
            self._fit(model)
            reached, bounded, period = model.roll_out(wherever, self._starts(members), periods)
            self.missed, self.strays = extent.compare(self.path, bounded, space, known.scale)
            if not self.strays:
                break
        self.visited, self.reached = (
            extent.evenly_in_space(x, space, known.scale) for x in (bounded, reached)
        )
        visited = spread_evenly(reached, KEPT_STATES)
        if self.strays and len(bounded):  # a false attractor says nothing of the true one's scales
            states = torch.cat([known.states, spread_evenly(visited, KEPT_STATES // 8)])
            self.known = replace(known, states=states)
            return
        spread = space.centred(visited[:, : space.dim].numpy()).std(0)
        # A coordinate that rests on the attractor keeps its scale, which perturbations move it by.
        scale = space.full_scale(torch.from_numpy(spread))
        scale = torch.where(scale < known.scale / 30, known.scale, scale.maximum(known.scale / 2))
        if "system.scale" not in self.automatic:
            scale = known.scale
        # One round's rollouts may all end in a false trap, so the earlier states stay in play.
        states = torch.cat([spread_evenly(known.states, KEPT_STATES // 4), visited])
        pace = scales.time_scale_of(model.model, spread_evenly(states, 256), scale)
        self.known = Scales(states, scale, pace or known.time_scale, max(period, known.period / 3))

    def _follow_simulator(self, calls: float) -> None:
        """Extend the pilot run. A proxy that strays is no guide to the attractor."""
        trajectory = self.pilot.trajectory
        explicit = trajectory.calls and trajectory.explicit_step is None
        if self.pilot.at_rest or not (trajectory.iterated or explicit) or calls < FEWEST_FOLLOWED:
            return
        if not _pilot_samples(self.system, trajectory):
            return
        trajectory.next_look = math.inf  # the stepping has been chosen
        self.pilot = run_pilot(self.problem, trajectory, calls, silent)
        self.groups[0] = _pilot_samples(self.system, trajectory)
        self.path = self.missed = extent.true_path(self.pilot)
        own = scales_of(self.system, self.pilot)
        scale = own.scale if "system.scale" in self.automatic else self.known.scale
        # If every rollout ran off, they may be bound for a lobe that the short path has not shown.
        frontier = self.known.states[:0] if len(self.visited) else self.known.states
        states = torch.cat([own.states, spread_evenly(frontier, len(own.states))])
        self.known = replace(own, states=states, scale=scale)

    def _starts_at_other_values(self) -> Tensor:
        """A state for each of `piece_values`, from where the pilot's path was moving."""
        space, path = self.system.space, torch.from_numpy(np.array(self.pilot.trajectory.path))
        values, moves = torch.from_numpy(piece_values(space)), path.diff(dim=0).norm(dim=1)
        moving = path[1:][moves >= moves.mean() / 2]
        starts = space.wrap_(moving[torch.linspace(0, len(moving) - 1, len(values)).long()])
        starts[:, space.varied] = values
        return starts

    def _follow_other_values(self, calls: float) -> None:
        """With no proxy to explore them, follow the stepper at several values of its parameters.

        The pilot saw one set alone, at which it may have come to rest, or to a simple cycle.
        """
        space, known = self.system.space, self.known
        states = self._starts_at_other_values() if self.ends is None else self.ends
        pairs = []
        for _ in range(int(calls / max(len(states), 1))):
            after = self.system.stepping.values(self.system, states)
            finite = after.isfinite().all(1)
            if not finite.any():
                break
            pairs.append(torch.stack([states, after], 1)[finite])
            states = space.wrap_(after[finite])
        if not pairs:
            return
        found = {"nominal": torch.cat(pairs)}
        self.groups.append(found)
        seen, rates = found["nominal"][:, 0], samples.rates_of(found, self.system)[1]
        earlier = spread_evenly(known.states, len(seen) // 2 if self.ends is None else KEPT_STATES)
        own = torch.from_numpy(space.centred(seen[:, : space.dim].numpy()))
        spread = own.std().expand(space.dim) if space.lattice else own.std(0)
        scale = known.scale
        if "system.scale" in self.automatic:
            scale = scale.maximum(space.full_scale(spread))
        speed = float((rates[:, : space.dim] / scale[: space.dim]).square().mean().sqrt())
        time_scale = 1 / speed if speed > 0 else known.time_scale
        self.known = Scales(torch.cat([earlier, seen]), scale, time_scale, known.period)
        self.ends = states

    @property
    def _asked(self) -> Tensor:
        return samples.rates_of(samples.joined(self.groups), self.system)[0]

    def _fringe(self, pool: Tensor, count: int) -> Tensor:
        """The states of the `pool` that are farthest from every sample, and from each other."""
        if not len(pool) or count < 1:
            return pool[:0]
        space, scale = self.system.space, self.known.scale.numpy()
        placed, known = (features(x.numpy(), space, scale) for x in (pool, self._asked))
        return pool[most_unusual(placed, known, count)]

    def _neglected(self, count: int) -> Tensor:
        """Of `count` states, those for the proxy's fringe and for what it missed of the path."""
        share = min(len(self.missed) / len(self.path), MOST_MISSED_SHARE)
        fringe = self._fringe(self.visited, int(FRINGE_SHARE * count))
        return torch.cat([fringe, _drawn(self.missed, int(share * count), self.generator)])

    def choose(self, branch: str, count: int, generator: torch.Generator) -> Tensor:
        """`[count, full]` states for a `branch`, with more of those where the proxy is unsure."""
        is_fitted = self.proxy is not None and self.proxy.scaled_for is not None
        fitted = self.proxy if is_fitted else None
        states = self._draw(count * (CANDIDATES if fitted else 1), generator)
        if len(self.visited):
            rare = int(RARE_SHARE * len(states))
            states[:rare] = _drawn(torch.cat([self.visited, self.path]), rare, generator)
        if fitted is None:
            states = self.system.space.with_spread_parameters(states, generator)
        if branch == "perturbed":
            states = self._objective().perturb(states, generator)
        if fitted is None:
            return states
        uncertainty = fitted.uncertainty(states).double().nan_to_num(0, 0).clamp(min=1e-300)
        chances = 1 + (uncertainty / uncertainty.mean()).clamp(max=10)
        return states[torch.multinomial(chances, count, generator=generator)]

    def _ask(self, branch: str, states: Tensor, calls: float) -> Batch:
        """Add samples at as many of the `states` as these `calls` pay for, and return them."""
        problem, pieces, end = self.problem, [], self.problem.calls_asked + calls
        # What an implicit step costs is known only afterwards, so a few are asked for at a time.
        size = STIFF_PIECE if self.settings.system.stiff else len(states)
        for piece in states.split(size):
            before = problem.calls_asked
            pieces.append(samples.ask(self._objective(), branch, piece, self.generator))
            cost, left = problem.calls_asked - before, end - problem.calls_asked
            if left < 2 * cost:  # the next piece may well be dearer
                break
        found = samples.joined(pieces)
        if found:
            self.groups.append(found)
        return found

    def _check_eta(self, asked: Tensor, found: Batch) -> None:
        """Halve η if many perturbed states leave the domain, or move far faster than usual."""
        scale = self.known.scale

        def mean_square(batch: Batch) -> float:
            rates = samples.rates_of(batch, self.system)[1] if batch else 0 * scale
            return float((rates / scale).square().mean())

        answered = len(found.get("perturbed", ())) / len(asked)
        # A stiff system's calls may run out before all the states have been asked about.
        lost = 0 if self.settings.system.stiff else 1 - answered
        usual = mean_square(samples.joined([x for x in self.groups if "nominal" in x]))
        excess = mean_square(found) / FASTER / usual if usual else 0
        eta = scales.narrowed(self.method.eta, lost, excess)
        if "method.eta" in self.automatic and eta < self.method.eta:
            self.method = replace(self.method, eta=eta)
        elif lost > 0.5:
            raise RunFailed(
                f"{lost:.0%} of the perturbed states left the simulator's domain. Lower η: "
                f"method.eta={self.method.eta:g} is too wide.{self.system.last_error()}"
            )

    def ask_round(self, calls: float, most_samples: float, periods: float) -> None:
        """Refit the proxy, roll it out, and call the simulator.

        Args:
            calls: The most that this round may spend.
            most_samples: The most that it may add.
            periods: How long the proxy's rollouts last.
        """
        before = self.problem.calls_asked
        if self.proxy is not None and self.groups:
            self._look_for_kinks(KINK_SHARE * calls)
            self._try_one_layer()
            self._explore(self.proxy, periods)
            # The first proxy knows only the pilot's path, and is expected to stray.
            if len(self.groups) > 1 and self.strays:
                spent = self.problem.calls_asked - before
                self._follow_simulator(FOLLOWED_SHARE * (calls - spent))
        elif self.proxy is None and self.system.space.parameters and self.problem.is_map:
            self._follow_other_values(FOLLOWED_SHARE * calls)
        calls -= self.problem.calls_asked - before
        perturbs = self.method.order("perturbed") >= 0
        shares = {"nominal": NOMINAL_SHARE, "perturbed": 1 - NOMINAL_SHARE}
        if self.proxy is None and self.groups and self.method.order("nominal") == 0:
            shares = {"perturbed": 1.0}  # the pilot's states would only be asked about again
        shares = shares if perturbs else {"nominal": 1.0}
        last = list(shares)[-1]
        for branch, share in shares.items():
            each = budget.calls_per_sample(self.problem, self.settings, self.method.order(branch))
            count = int(share * min(calls / each, most_samples))
            if count < 1:
                continue
            fringe = self._neglected(count if branch == last else 0)
            if branch == "perturbed" and len(fringe):
                fringe = self._objective().perturb(fringe, self.generator)
            states = torch.cat([self.choose(branch, count - len(fringe), self.generator), fringe])
            states = states[torch.randperm(count, generator=self.generator)]
            found = self._ask(branch, states, share * calls)
            if branch == "perturbed":
                self._check_eta(states, found)
        self.watch(self.pilot.trajectory, self.known.states.numpy())

    def fill_gaps(self, calls: float, periods: float) -> bool:
        """Call the simulator where many long rollouts of the proxy find no sample near.

        Args:
            calls: The most that may be spent. With no gaps, none is.
            periods: How long the rollouts last.

        Returns:
            Whether the proxy's long run is in doubt: it ran away, or missed the true path.
        """
        branch = "perturbed" if self.method.order("perturbed") >= 0 else "nominal"
        each = budget.calls_per_sample(self.problem, self.settings, self.method.order(branch))
        count = int(calls / each / SAMPLES_A_GAP)
        # A proxy that least squares fits exactly is right wherever it goes.
        if count < 1 or not self.groups or self.proxy is None or self.proxy.exact:
            return False
        self._explore(self.proxy, periods, GAP_MEMBERS * proxy.MEMBERS)
        if self.strays:
            return True
        space, scale, eta = self.system.space, self.known.scale, self.method.eta
        far = extent.distances(self.reached, self._asked, space, scale) > GAP * scales.WIDEST_ETA
        states = self._fringe(self.reached[far], count)
        if branch == "perturbed" and len(states):
            wider = replace(self._objective(), method=replace(self.method, eta=GAP_WIDENING * eta))
            states = wider.perturb(states.repeat(SAMPLES_A_GAP, 1), self.generator)
        if len(states):
            self._ask(branch, states, calls)
        return False

    def finish(self) -> Dynamics | None:
        """After the last round: the proxy model fitted to all the samples, if there is one."""
        if not self.groups:
            each = budget.calls_per_sample(self.problem, self.settings, self.method.highest_order)
            raise UserError(
                f"The calls that are left after the pilot run pay for no sample, at {each:,.0f} "
                "each. Raise system.max_calls or data.calls, or use method=mc."
            )
        if self.proxy is None:
            return None
        self._try_one_layer()
        self._fit(self.proxy)
        self.known = proxy.with_a_step_that_holds(self.proxy.model, self.known)
        return self.proxy.model

    def near(self, known: Scales) -> Batch:
        """The samples, less those of a transient or of a proxy that was lost."""
        space = self.system.space
        low, high = torch.cat([known.states, self.visited, self.path]).aminmax(dim=0)
        free = [i for i in range(space.dim) if i not in space.angles]
        kept = []
        for group in filter(None, self._without_outliers()):
            states = next(iter(group.values()))[:, 0]
            beyond = ((low - states).maximum(states - high) / known.scale)[:, free]
            kept.append(samples.select(group, (beyond < 2 + 4 * self.method.eta).all(1)))
        found, everything = samples.joined(kept), samples.joined(self.groups)
        enough = 2 * sum(map(len, found.values())) > sum(map(len, everything.values()))
        return found if enough and "nominal" in found else everything

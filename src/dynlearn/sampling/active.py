"""Active learning: getting to know a simulator in few calls, each of which is a sample.

A short, loose pilot run comes first. Then, in rounds, a proxy model is fitted and rolled out, and
the simulator is called where the proxy goes and where it is least sure.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import generator_for, spread_evenly
from dynlearn.errors import UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.losses.objective import takes_reactions
from dynlearn.progress import Progress, silent, tell
from dynlearn.sampling import extent, proxy
from dynlearn.sampling.auto import budget, diagnoses, scales
from dynlearn.sampling.auto.first_run import LOOSE, run_pilot, start_trajectory
from dynlearn.sampling.auto.pilot import MOST_STEPS, Pilot
from dynlearn.sampling.auto.planned_calls import announce_stiff, warn_of_large_network
from dynlearn.sampling.auto.scales import Scales
from dynlearn.sampling.auto.sizes import one_layer_width
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.auto.stepping import field_steps
from dynlearn.sampling.base import Sampler
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.pool import FixedPool
from dynlearn.sampling.rounds import KEPT_STATES, STREAM, Rounds, scales_of
from dynlearn.sampling.trajectories import StateSet
from dynlearn.systems.problem import Problem

# For each site of a ring, since the mean over its Jacobian is mostly over zeros. See findings.md.
RING_WEIGHT = 0.25
LONGEST_PILOT_SHARE = 0.7  # of the calls, for a slow oscillation
STIFF_PILOT_CALLS, FEWEST_STIFF_SAMPLES, STIFF_SAMPLES = 20_000, 20, 1800
ROLLOUT_PERIODS = (14, 14, 60, 200)  # in each round: a better proxy is trusted for longer
FURTHER_ROUNDS, GAP_PERIODS = 3, 100  # after those, as far as they are needed and the cap allows
JUDGING_PILOT_CALLS = 6000


class Explored(FixedPool):
    """The samples and the states of an `exploration` that has been made already."""

    exploration: Exploration

    def __init__(self, settings: Settings, progress: Progress, exploration: Exploration) -> None:
        super().__init__(settings, progress)
        self.exploration = exploration

    def begin(self, calibration: Calibration) -> Calibration:
        return calibration.with_values(self.exploration.values)

    def pilot(self, calibration: Calibration) -> Pilot | None:
        return None

    def _state_sets(self, pilot: Pilot | None, dtype: torch.dtype) -> tuple[StateSet, StateSet]:
        training, validation = (StateSet.of([x.to(dtype)]) for x in self.exploration.state_sets())
        return training, validation

    def ask(self, objective: Objective) -> None:
        self.samples = self.exploration.samples or None

    @property
    def seen(self) -> Tensor:
        return self.exploration.seen


class ActiveLearning(Explored):
    """Calls the simulator where a proxy model goes, and where that is least sure."""

    probes = 16

    def __init__(self, settings: Settings, progress: Progress) -> None:
        Sampler.__init__(self, settings, progress)
        self.generator = generator_for(settings.data.seed, STREAM)

    @classmethod
    def suited_to(cls, problem: Problem) -> type[Sampler]:
        return FixedPool if problem.simulator is None else cls

    @classmethod
    def usual_calls(cls, problem: Problem, settings: Settings) -> float:
        return budget.training_calls(problem, settings)

    def propose(self, model: Dynamics | None, count: int, generator: torch.Generator) -> Tensor:
        return self.rounds.choose("nominal", count, generator)

    @contextmanager
    def showing_calls(self, problem: Problem) -> Iterator[None]:
        assert problem.simulator is not None
        count, self.first = problem.simulator.call_count, problem.calls_asked
        self.calls = budget.training_calls(problem, self.settings)
        with self.progress("Calling the simulator", int(self.calls)) as count.watcher:
            try:
                yield
            finally:
                count.watcher = None

    def begin(self, calibration: Calibration) -> Calibration:
        return calibration

    def pilot(self, calibration: Calibration) -> Pilot:
        usual = budget.PILOT_SHARE * self.calls
        self.ample = budget.training_calls(calibration.problem, self.settings, 2 * self.calls)
        pilot = self._loose_pilot(calibration.problem, usual, LONGEST_PILOT_SHARE * self.ample)
        # What a longer pilot took is not taken from the rounds, if the cap allows.
        longer = (len(pilot.trajectory.calls) or len(pilot.trajectory.times)) - usual
        self.calls = min(self.calls + max(int(longer), 0), self.ample)
        return pilot

    def _loose_pilot(self, problem: Problem, calls: float, most: float) -> Pilot:
        """It takes `calls`, or up to `most` if it has not yet seen an oscillation repeat."""
        trajectory = start_trajectory(problem, self.generator, LOOSE, keeps_calls=True)
        if_stiff, end = min(STIFF_PILOT_CALLS, 0.4 * problem.calls_left), problem.calls_asked + most
        pilot = run_pilot(problem, trajectory, calls, silent, if_stiff)
        while not _came_round(pilot) and (left := end - problem.calls_asked) > max(calls / 8, 24):
            pilot = run_pilot(problem, trajectory, min(calls / 2, left), silent)
        return pilot

    def explore(self, calibration: Calibration) -> Calibration:
        calibration, problem = self._with_affordable_terms(calibration), calibration.problem
        settings, end = calibration.settings, self.first + self.calls
        most = budget.most_samples(problem, settings)
        if settings.system.stiff:
            calls, most = self._stiff_calls(problem), min(most, STIFF_SAMPLES)
            planned = min(calls, STIFF_SAMPLES * budget.IMPLICIT_CALLS)
            announce_stiff(problem, settings, planned, self.progress)
            end = problem.calls_asked + calls
        each = budget.calls_per_sample(problem, settings, budget.method_of(settings).highest_order)
        warn_of_large_network(problem, settings, (end - self.first) / each)
        self.rounds = rounds = Rounds(calibration)
        for done, periods in enumerate(ROLLOUT_PERIODS):
            left = min(end - problem.calls_asked, budget.spare_calls(problem))
            rounds.ask_round(
                left / (len(ROLLOUT_PERIODS) - done), most / len(ROLLOUT_PERIODS), periods
            )
        if not settings.system.stiff:
            self._further_rounds(problem, most / len(ROLLOUT_PERIODS))
        model, calibration = rounds.finish(), replace(calibration, pilot=rounds.pilot)
        known, values, held = _settle(calibration, rounds.known, model)
        values |= {"method.eta": rounds.method.eta, "data.calls": problem.calls_asked}
        if rounds.search is not None:
            rounds.search.report(self.progress)
            values["model.kinks"] = rounds.search.kinks or None
        if rounds.proxy is not None and rounds.proxy.depth == 1:
            values |= _one_layer(calibration, len(rounds.proxy.kinks), self.progress)
        held = (
            held or model is None or bool(problem.space.parameters)
        )  # `seen` has one value of each
        states = extent.on_the_true_side(known.states, rounds.path, known.scale)
        found = rounds.near(known)
        if rounds.proxy is not None and not rounds.proxy.exact:
            found = extent.holding_out_typical(found, problem.space, known.scale)
        return self._record(calibration.with_values(values), found, states, held)

    def _further_rounds(self, problem: Problem, most_samples: float) -> None:
        """Go on while the proxy's long run is in doubt, or finds gaps among the samples."""

        def allowance() -> float:
            left = min(self.first + self.ample - problem.calls_asked, budget.spare_calls(problem))
            return min(left, self.calls / (len(ROLLOUT_PERIODS) + 1))

        for _ in range(FURTHER_ROUNDS):
            before = problem.calls_asked
            if self.rounds.fill_gaps(allowance(), GAP_PERIODS):
                self.rounds.ask_round(allowance(), most_samples, ROLLOUT_PERIODS[-2])
            elif problem.calls_asked == before:
                return

    def _record(
        self, calibration: Calibration, samples: Batch, states: Tensor, held: bool = True
    ) -> Calibration:
        problem, pilot = calibration.problem, calibration.pilot
        assert pilot is not None
        path = problem.space.wrap_(torch.from_numpy(np.array(pilot.trajectory.path)))
        seen, spent = spread_evenly(path, KEPT_STATES), problem.calls_asked - self.first
        self.exploration = Exploration(samples, states, seen, spent, calibration.values, held)
        return calibration

    def _with_affordable_terms(self, calibration: Calibration) -> Calibration:
        """A call at a new perturbed state buys more than one that is spent on a difference."""
        problem = calibration.problem
        cheap = budget.calls_per_jvp(problem, calibration.settings, 1) <= 1
        cheap |= takes_reactions(problem.reference) and not problem.space.parameters
        # On a ring a call gives a sample at every site, so a few can be spared for differences.
        ring = calibration.model.local and not calibration.model.has_linear_part
        if ring and (cheap or (problem.in_double_precision and not problem.solves_steps)):
            return calibration.with_values({"method.alpha_mcjac": RING_WEIGHT * problem.space.dim})
        if cheap:
            return calibration
        if "method.alpha_mcjac" in calibration.automatic:
            tell(
                self.progress,
                "The simulator gives no exact derivatives (system.jac, tangent or adjoint), so the "
                "model is fitted to its values at perturbed states: the paper's mc term, without "
                "mcjac's Jacobians.",
            )
        return calibration.with_values({"method.alpha_mcjac": 0})

    def _stiff_calls(self, problem: Problem) -> int:
        """What the rounds may spend, beyond a pilot run that has outgrown the first estimate."""
        least = FEWEST_STIFF_SAMPLES * budget.IMPLICIT_CALLS
        if budget.spare_calls(problem) < least:
            needed = least + STIFF_PILOT_CALLS  # a higher cap also lengthens the pilot
            raise UserError(f"The field is stiff, and {budget.too_few_to_learn(problem, needed)}.")
        calls = budget.training_calls(problem, self.settings, usual=math.inf)
        if calls < least:
            raise UserError(
                f"data.calls={calls}: the field is stiff, so a sample takes hundreds of calls. "
                f"Use {least} or more, or leave it out."
            )
        return calls


class Judging(ActiveLearning):
    """For judging a `candidate` under a cap: it is the proxy, and no samples are needed."""

    precise = False

    def __init__(self, settings: Settings, progress: Progress, candidate: Dynamics) -> None:
        super().__init__(settings, silent)
        self.candidate = candidate

    def pilot(self, calibration: Calibration) -> Pilot:
        calls = min(0.8 * budget.spare_calls(calibration.problem), JUDGING_PILOT_CALLS)
        return self._loose_pilot(calibration.problem, calls, calls)

    def explore(self, calibration: Calibration) -> Calibration:
        problem, pilot = calibration.problem, calibration.pilot
        assert pilot is not None
        own = scales_of(problem.reference, pilot)
        known, values, _ = _settle(calibration, own, self.candidate)
        # The model is on trial: it may show that there is more than the pilot saw, but never less.
        values["system.scale"] = known.scale.maximum(own.scale)[: problem.space.dim].tolist()
        values |= {key: max(x, values[key]) for key, x in scales.lengths(pilot).items()}
        return self._record(calibration.with_values(values), {}, own.states)


def _one_layer(calibration: Calibration, kinks: int, progress: Progress) -> Config:
    """The size of a dense network of one hidden layer, unless the user has chosen a size."""
    model, sizes = calibration.settings.model, {"model.width", "model.depth"}
    if not calibration.model.dense or model.depth == 1 or sizes - set(calibration.automatic):
        return {}
    width = one_layer_width(calibration.problem.space, model.width, kinks)
    tell(progress, f"Chose model.depth=1 model.width={width}: one wide layer fits this field best.")
    return {"model.width": width, "model.depth": 1}


def _came_round(pilot: Pilot) -> bool:
    """Whether its second half holds more than one oscillation, or it can go no farther."""
    trajectory = pilot.trajectory
    over = pilot.at_rest or trajectory.ended or len(trajectory.times) > MOST_STEPS
    return over or (pilot.growing is None and pilot.period < trajectory.times[-1] / 2)


def _settle(
    calibration: Calibration, known: Scales, model: Dynamics | None
) -> tuple[Scales, Config, bool]:
    """Scales, steps and lengths, from a long run of a model; and whether that run held."""
    problem, pilot, settings = calibration.problem, calibration.pilot, calibration.settings
    assert pilot is not None
    space, trajectory = problem.space, pilot.trajectory
    longer = None if model is None else proxy.long_run(model, known, trajectory.path[-1])
    if longer is None and pilot.growing is not None:
        diagnoses.require_bounded(pilot)
    if longer is not None and not longer.at_rest and not space.parameters:
        scale = space.full_scale(torch.from_numpy(scales.with_given_scale(longer, settings).scale))
        if "system.scale" in calibration.automatic:
            # What the proxy saw of a slow coordinate may be less than the rounds did.
            scale = scale.maximum(known.scale / (2 if settings.system.stiff else 20))
        states = torch.from_numpy(longer.states)
        known = replace(known, states=states, scale=scale, period=longer.period)
    best = longer or pilot
    if best.at_rest:  # rollouts that rest make few turns, so each round has lengthened the period
        known = replace(known, period=min(known.period, 3 * max(pilot.period, best.period)))
    lengths = scales.lengths(replace(best, period=known.period))
    if best.at_rest:
        lengths["evaluation.duration"] = max(lengths["evaluation.duration"], 30 * known.period)

    if model is None or longer is None:
        most = diagnoses.affordable_jacobians(problem, 4)
        conserved = diagnoses.conserves_volume(problem.reference, trajectory, most)
        step = 0.4 * float(np.median(np.diff(trajectory.times[len(trajectory.times) // 2 :])))
    else:
        conserved = diagnoses.conserves_volume(model, longer.trajectory, 4000, accuracy=3e-3)
        pace = scales.time_scale_of(model, spread_evenly(known.states, 256), known.scale)
        known = replace(known, time_scale=pace or known.time_scale)
        step = proxy.step_for_exponent(model, known)
    if conserved and not pilot.at_rest:
        notice(diagnoses.CONSERVATIVE)
    values = lengths | field_steps(calibration, step, known.period) | known.values(space.dim)
    if longer is None:
        return known, values, False
    visited = torch.from_numpy(longer.states)
    return (
        known,
        values,
        not extent.compare(extent.true_path(pilot), visited, space, known.scale)[1],
    )

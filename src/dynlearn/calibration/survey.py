"""Getting to know a simulator in few calls, each of which is kept as an answer to learn from.

A short, loose pilot run comes first. Then, in rounds, a scout is fitted and rolled out, and the
simulator is asked where the scout goes and where it is least sure.
"""

import json
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration import advance, budget, diagnoses, rules, scales, scout
from dynlearn.calibration.forewarning import announce_stiff
from dynlearn.calibration.pilot import MOST_STEPS, Pilot
from dynlearn.calibration.rounds import KEPT_STATES, ROAMED_PERIODS, STREAM, Rounds, bearings_of
from dynlearn.calibration.scout import Bearings
from dynlearn.calibration.walk import Walk
from dynlearn.config.checks import CALIBRATED
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config, matches
from dynlearn.errors import UserError, notice
from dynlearn.losses import Batch
from dynlearn.models.quadratic import term_count
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.sampling import generator_for, spread_evenly
from dynlearn.progress import Progress, silent
from dynlearn.runs.arrays import read_arrays, write_arrays
from dynlearn.runs.folder import RunFolder, damaged, strict
from dynlearn.systems.base import System

LOOSE = 1e-4  # the pilot's tolerance
PILOT_SHARE, LONGEST_PILOT_SHARE = 0.28, 0.7
STIFF_PILOT_CALLS, FEWEST_STIFF_ANSWERS, STIFF_ANSWERS = 20_000, 20, 1800


@dataclass(frozen=True)
class Survey:
    answers: Batch
    states: Tensor  # on the attractor, as far as it is known
    seen: Tensor  # the simulator's own path, in order
    calls: int
    values: Config  # for every key that may be `auto`
    held: bool = True  # the scout's long run did. If not, some `states` may be far off

    def state_sets(self) -> tuple[Tensor, Tensor]:
        """For training, and to start rollouts from."""
        return self.states[::2], self.states[1::2] if self.held else self.seen[
            len(self.seen) // 2 :
        ]


def write_survey(folder: RunFolder, found: Survey) -> None:
    named = {f"answers/{key}": x for key, x in found.answers.items()}
    arrays = {
        k: x.numpy() for k, x in (named | {"states": found.states, "seen": found.seen}).items()
    }
    facts = json.dumps(strict({"calls": found.calls, "values": found.values, "held": found.held}))
    write_arrays(folder.survey, arrays | {"facts": np.array(facts)})


def read_survey(folder: RunFolder) -> Survey | None:
    """None if the run has none."""
    if not folder.survey.exists():
        return None
    try:
        arrays = read_arrays(folder.survey)
        facts = json.loads(str(arrays.pop("facts")))
        tensors = {key: torch.from_numpy(x) for key, x in arrays.items()}
        states, seen = tensors.pop("states"), tensors.pop("seen")
        asked = {key.removeprefix("answers/"): x for key, x in tensors.items()}
        # Nothing that names code may come from a folder.
        values = {key: x for key, x in facts["values"].items() if matches(key, CALIBRATED)}
        return Survey(asked, states, seen, int(facts["calls"]), values, facts.get("held", True))
    except Exception as error:
        raise damaged(folder.survey, error) from None


def _came_round(pilot: Pilot) -> bool:
    """Whether its second half holds more than one oscillation, or it can go no farther."""
    walk = pilot.walk
    over = pilot.at_rest or walk.ended or len(walk.times) > MOST_STEPS
    return over or (pilot.growing is None and pilot.period < walk.times[-1] / 2)


def _first_look(
    system: System, settings: Settings, calls: float, most: float, generator: torch.Generator
) -> tuple[Pilot, Config]:
    """The pilot run, and the settings that need the simulator itself.

    It takes `calls`, or up to `most` if it has not come round by then.
    """
    walk = Walk(system, system.initial_states(1, generator)[0].numpy(), LOOSE, keeps_calls=True)
    if_stiff, end = min(STIFF_PILOT_CALLS, 0.4 * system.calls_left), system.calls_asked + most
    pilot = rules.run_pilot(system, walk, calls, silent, if_stiff)
    while not _came_round(pilot) and end - system.calls_asked > max(calls / 8, 24):
        pilot = rules.run_pilot(system, walk, min(calls / 2, end - system.calls_asked), silent)
    pilot = scales.with_given_scale(pilot, settings)
    values = rules.by_size(system, settings)
    values |= advance.how_to_advance(system, pilot, settings, generator, count=16)
    return pilot, values


def _settle(
    system: System,
    settings: Settings,
    pilot: Pilot,
    known: Bearings,
    stand_in: Dynamics | None,
) -> tuple[Bearings, Config, bool]:
    """Scales, steps and lengths, from a long run of the stand-in; and whether that run held."""
    space, longer = system.space, None
    if stand_in is not None:
        longer = scout.long_walk(stand_in, known, pilot.walk.path[-1])
    if longer is None and pilot.growing is not None:
        diagnoses.require_bounded(pilot)
    if longer is not None and not longer.at_rest and not space.parameters:
        longer = scales.with_given_scale(longer, settings)
        scale = space.full_scale(torch.from_numpy(longer.scale))
        # What the scout saw of a slow coordinate may be less than the rounds did.
        least = known.scale / (2 if settings.system.stiff else 20)
        scale = scale.maximum(least) if "system.scale" in settings.automatic else scale
        known = replace(
            known, states=torch.from_numpy(longer.states), scale=scale, period=longer.period
        )
    walked = longer or pilot
    if walked.at_rest:  # rollouts that rest make few turns, so each round has lengthened the period
        known = replace(known, period=min(known.period, 3 * max(pilot.period, walked.period)))
    lengths = rules.lengths(replace(walked, period=known.period))
    if walked.at_rest:
        lengths["evaluation.duration"] = max(lengths["evaluation.duration"], 30 * known.period)
    if stand_in is None or longer is None:
        conserved = diagnoses.conserves_volume(
            system, pilot.walk, diagnoses.affordable_jacobians(system, 4)
        )
        step = 0.4 * float(np.median(np.diff(pilot.walk.times[len(pilot.walk.times) // 2 :])))
    else:
        conserved = diagnoses.conserves_volume(stand_in, longer.walk, 4000, accuracy=3e-3)
        pace = scales.time_scale_of(stand_in, spread_evenly(known.states, 256), known.scale)
        known = replace(known, time_scale=pace or known.time_scale)
        step = scout.free_flow(stand_in, known).dt
    if conserved and not pilot.at_rest:
        notice(diagnoses.CONSERVATIVE)
    values = lengths | advance.field_steps(system, settings, step, known.period)
    values |= {
        "system.scale": known.scale[: space.dim].tolist(),
        "system.time_scale": known.time_scale,
    }
    return known, values, longer is not None


def _seen(system: System, walk: Walk) -> Tensor:
    return spread_evenly(system.space.wrap_(torch.from_numpy(np.array(walk.path))), KEPT_STATES)


def _ask_in_rounds(system: System, settings: Settings, pilot: Pilot, end: float) -> Rounds:
    """Until the simulator has been asked `end` calls in all."""
    rounds, most = Rounds(system, settings, pilot), budget.most_answers(system, settings)
    if settings.system.stiff:
        most = min(most, STIFF_ANSWERS)
    elif settings.model.name == "quadratic" and "data.calls" in settings.automatic:
        most = min(most, max(400, 6 * term_count(system.space.read)))
    count = len(ROAMED_PERIODS)
    for done, periods in enumerate(ROAMED_PERIODS):
        left = min(end - system.calls_asked, budget.spare_calls(system))
        rounds.ask_round(left / (count - done), most / count, periods)
    if not rounds.groups:
        each = budget.calls_per_answer(system, settings, rounds.method.highest_order)
        raise UserError(
            f"The calls that are left after the pilot run pay for no answer, at {each:,.0f} each. "
            "Raise system.max_calls or data.calls, or use method=mc."
        )
    if rounds.scout is not None:
        rounds.fit_scout()
        rounds.known = scout.with_a_step_that_holds(rounds.scout.model, rounds.known)
    return rounds


def _stiff_calls(system: System, settings: Settings) -> int:
    """What its rounds may spend, beyond a pilot that has outgrown the first plan."""
    least = FEWEST_STIFF_ANSWERS * budget.IMPLICIT_CALLS
    if budget.spare_calls(system) < least:
        needed = least + STIFF_PILOT_CALLS  # a higher cap also lengthens the pilot
        raise UserError(f"The field is stiff, and {budget.too_few_to_learn(system, needed)}.")
    calls = budget.training_calls(system, settings, usual=math.inf)
    if calls < least:
        raise UserError(
            f"data.calls={calls}: the field is stiff, so an answer takes hundreds of calls. "
            f"Use {least} or more, or leave it out."
        )
    return calls


def _survey(system: System, settings: Settings, calls: int, progress: Progress) -> Survey:
    generator, first = generator_for(settings.data.seed, STREAM), system.calls_asked
    usual, ample = PILOT_SHARE * calls, budget.training_calls(system, settings, 2 * calls)
    pilot, values = _first_look(system, settings, usual, LONGEST_PILOT_SHARE * ample, generator)
    # What a longer pilot took is not taken from the rounds, if the cap allows.
    longer = (len(pilot.walk.calls) or len(pilot.walk.times)) - usual
    calls = min(calls + max(int(longer), 0), ample)
    values |= rules.model_for(system, settings, pilot, values, calls, progress)
    pending = ("method.eta", "system.scale")
    settled = rules.provisional(settings, values, pending)
    values |= budget.affordable_terms(system, settled, settings.automatic, progress)
    settled = rules.provisional(settings, values, pending)
    rules.shape_space(system, settled, torch.from_numpy(pilot.states))
    end = first + calls
    if settled.system.stiff:
        calls = _stiff_calls(system, settings)
        announce_stiff(system, settled, min(calls, STIFF_ANSWERS * budget.IMPLICIT_CALLS), progress)
        end = system.calls_asked + calls
    rounds = _ask_in_rounds(system, settled, pilot, end)
    stand_in = None if rounds.scout is None else rounds.scout.model
    known, found, held = _settle(system, settled, pilot, rounds.known, stand_in)
    values |= found | {"method.eta": rounds.method.eta, "data.calls": system.calls_asked}
    seen, spent = _seen(system, pilot.walk), system.calls_asked - first
    held = held or stand_in is None or bool(system.space.parameters)  # `seen` has one value of each
    return Survey(rounds.near(known), known.states, seen, spent, values, held)


@torch.no_grad()
def survey(system: System, settings: Settings, progress: Progress) -> Survey:
    """Choose the answers to train on, and ask for them."""
    assert system.simulator is not None
    calls, call_count = budget.training_calls(system, settings), system.simulator.call_count
    with progress("Asking the simulator", calls) as call_count.watcher:
        try:
            return _survey(system, settings, calls, progress)
        finally:
            call_count.watcher = None


@torch.no_grad()
def glance(system: System, settings: Settings, stand_in: Dynamics) -> Survey:
    """A survey for judging a model that exists: it is the scout, and no answers are needed."""
    generator, first = generator_for(settings.data.seed, STREAM), system.calls_asked
    budget.training_calls(system, settings)  # refuses a cap that is too low
    calls = min(0.8 * budget.spare_calls(system), 6000)
    pilot, values = _first_look(system, settings, calls, calls, generator)
    settled = rules.provisional(settings, values)
    own = bearings_of(system, pilot)
    known, found, _ = _settle(system, settled, pilot, own, stand_in)
    # The model is on trial: it may show that there is more than the pilot saw, but never less.
    if "system.scale" in settings.automatic:
        found["system.scale"] = known.scale.maximum(own.scale)[: system.dim].tolist()
    found |= {key: max(x, found[key]) for key, x in rules.lengths(pilot).items()}
    seen, spent = _seen(system, pilot.walk), system.calls_asked - first
    return Survey({}, own.states, seen, spent, values | found)

"""Recorded trajectories: the samples are the rows of the user's files."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.checks import resolved
from dynlearn.config.schema import BY_LEAST_SQUARES, Settings
from dynlearn.config.tree import AUTO, Config, flatten
from dynlearn.dynamics.sampling import stacked
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.models import model_class
from dynlearn.optimizers.shooting.choice import (
    MOST_COLUMNS,
    plan_fit,
    shortness_of,
    worth_rehearsing,
)
from dynlearn.optimizers.shooting.drift import Drift, find_drift
from dynlearn.optimizers.shooting.noise import NOISY, noise_share
from dynlearn.optimizers.shooting.plan import FitPlan
from dynlearn.optimizers.shooting.rehearsal import first_that_keeps, rehearsed
from dynlearn.optimizers.shooting.screening import Screened, screen_round, stretches
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto.from_record import Challenge, Entry
from dynlearn.sampling.auto.pilot import Pilot, count_turns, typical_period
from dynlearn.sampling.auto.sizes import first_estimates
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.base import Segments
from dynlearn.sampling.trajectories import StateSet, hold_out
from dynlearn.systems.data import Recorded
from dynlearn.systems.problem import Problem

DELAY_EXPONENTS = 4  # later ones are an embedding's own
# Instruments drift, and forecasts start from the newest rows, so shooting learns from those. The
# first fifth may hold a transient, which is no fair test.
SHOOTING_FIFTH = 2
# The keys that a plan chooses unless the user has, with its names for them.
PLANNED = {
    "system.spacing": "spacing",
    "model.width": "width",
    "model.depth": "depth",
    "model.input_scale": "input_scale",
    "optimizer.weight_decay": "weight_decay",
    "trainer.max_steps": "max_steps",
}
PLAIN = {"system.spacing": 1.0, "optimizer.weight_decay": 1.0}  # where there is no plan
# Whoever sets one of these, or of the `PLANNED` ones, means a network.
OF_NETWORKS = ("model.name", "system.learn_as", "system.substeps", "optimizer.name")


class RecordedRows(Segments):
    """Segments of the files' own rows. There is no simulator to call."""

    system: Recorded
    as_read: np.ndarray  # [rows, columns]: all the records, with their bad rows
    screened: Screened
    drift: Drift | None
    fifth: int  # of each record that is held out

    def begin(self, calibration: Calibration) -> Calibration:
        """Settle the state, and from the data all that a pilot run would."""
        system, settings = calibration.problem.system, self.settings
        if not isinstance(system, Recorded):
            raise UserError("data.sampler=recorded takes its rows from files. Use system=data.")
        system.require_varying()
        if settings.model.name in BY_LEAST_SQUARES:
            calibration = _by_least_squares(calibration, settings.model.name)
            settings = calibration.settings
        self.as_read = torch.cat(system.pieces).numpy()
        self.screened, self.drift = _screened(system)
        system = system.with_pieces(self.screened.pieces)
        fifth = {"system.held_out_fifth": SHOOTING_FIFTH if settings.shoots else 5}
        self.fifth = calibration.with_values(fifth).settings.system.held_out_fifth
        chosen = state_and_fit(system, self.screened.records, self.fifth, settings, self.progress)
        values = fifth | {"model.name": "mlp", "system.delays": None} | chosen
        if settings.shoots and values["model.name"] in BY_LEAST_SQUARES:
            calibration = _by_least_squares(calibration.with_values(values), values["model.name"])
        delays = calibration.with_values(values).settings.system.delays
        if delays:
            values["evaluation.exponents"] = min(delays * system.columns, DELAY_EXPONENTS)
        self.system = system.with_delays(delays)
        problem = Problem.of(self.system)
        sizes = first_estimates(problem, calibration.model, precise=False)
        # The folder must stand without the files, so it keeps what they gave.
        facts: Config = {"system.names": system.column_names} if system.named else {}
        facts |= {"system.period": system.period} if system.period else {}
        facts |= {"system.angles": list(system.angles)} if system.angles else {}
        calibration = replace(calibration, settings=resolved(calibration.settings, facts))
        return calibration.with_values(sizes | _scales(self.system, settings) | values, problem)

    def pilot(self, calibration: Calibration) -> None:
        return None

    def _state_sets(self, pilot: Pilot | None, dtype: torch.dtype) -> tuple[StateSet, StateSet]:
        sets = _held_out(self.system, self.screened.records, self.settings.m, self.fifth)
        training, validation = (replace(x, states=x.states.to(dtype)) for x in sets)
        return training, validation

    def segment_rows(self, states: StateSet) -> Tensor:
        return states.segment_starts(self.settings.m)

    def batch(
        self, objective: Objective, states: StateSet, rows: Tensor, generator: torch.Generator
    ) -> Batch:
        return {"nominal": states.segments(rows, objective.m).to(objective.model.device)}

    def draw(self, objective: Objective, count: int, generator: torch.Generator) -> Batch:
        rows = self.segment_rows(self.training)
        rows = rows[torch.randint(len(rows), (count,), generator=generator)]
        return self.batch(objective, self.training, rows, generator)

    def batches(
        self, objective: Objective, steps: range, rank: int, whole: bool
    ) -> Iterator[Batch]:
        return self._streamed(objective, steps, rank)


def _by_least_squares(calibration: Calibration, model: str) -> Calibration:
    """For a `model` that takes the rows as they are, so that there is nothing to shoot at."""
    settings = calibration.settings
    values = {"method.name": "naive"} if settings.shoots else {}
    if settings.model.noise == "auto" and model_class(model).noisy_map:
        values["model.noise"] = "white"
    return replace(calibration, settings=resolved(settings, values))


def _screened(system: Recorded) -> tuple[Screened, Drift | None]:
    """The records without their bad rows, and any drift of the longest. Each gets a notice."""
    records, names = [x.numpy() for x in system.pieces], system.column_names
    if not system.screens or records[0].shape[1] > MOST_COLUMNS:
        return Screened(records, []), None
    found = screen_round(records, system.columns, system.angles, system.period)
    if found.faults:
        notice(
            f"Left out {sum(x.count for x in found.faults)} bad row(s): {found.summary()}. The "
            "report shows them, and system.screen=false keeps them."
        )
    if found.restless is not None:
        notice(
            f"Column {names[found.restless]} jumps unforeseeably too often for those to be faults, "
            "so all spikes were kept. If it drives the other columns, name it in system.inputs."
        )
    longest = max(found.records, key=len)
    # Inputs may move the level as they like.
    steady = longest[np.isfinite(longest[:, 0]), : system.columns]
    drift = None if system.input_names else find_drift(steady)
    if drift is not None:
        notice(f"{drift.sentence(names)} A model without time cannot follow that.")
    return found, drift


def _held_out(
    system: Recorded, records: list[np.ndarray], m: int, fifth: int
) -> tuple[StateSet, StateSet]:
    """Training and held-out states. Breaks are cut afterwards, so that they move neither."""

    def unbroken(states: StateSet) -> StateSet:
        whole = [(x, x.isfinite().all(1).numpy()) for x in states.states.split(states.lengths)]
        pieces = [x[first:end] for x, known in whole for first, end in stretches(known)]
        if max(map(len, pieces), default=0) <= m:
            raise UserError("Too few rows are left without the bad ones. Try system.screen=false.")
        return StateSet.of(pieces)

    lead, timed = system.delays or 1, system.space.forced
    embedded = [torch.from_numpy(stacked(x, lead, timed)) for x in records if len(x) >= lead]
    training, validation = map(unbroken, hold_out(embedded, m, fifth))
    return training, validation


def state_and_fit(
    system: Recorded, records: list[np.ndarray], fifth: int, settings: Settings, progress: Progress
) -> Config:
    """The delays of a state and, for shooting, the model and its optimiser.

    Args:
        system: Has the columns and the interval.
        records: Its rows, `[rows, columns]`, with NaN at each break.
        fifth: Which fifth of them is held out.
        settings: Those that are not `auto` are built upon.
        progress: Shows the quick fits.
    """
    delays = settings.tree["system"].get("delays")
    if system.angles and delays not in (None, AUTO):
        raise UserError("system.delays cannot be used with system.angles. Leave one out.")
    if not (settings.shoots and settings.automatic):
        delays = delays if isinstance(delays, int) else None
        noisy_map = model_class(settings.model.name).noisy_map
        if settings.automatic and settings.trains and not noisy_map:
            blamed = "model" if settings.model.name in BY_LEAST_SQUARES else "method"
            _notice_what_shooting_does_better(system, delays, blamed)
        kind = "map" if delays or noisy_map else "field"
        return PLAIN | {"system.delays": delays, "system.learn_as": kind}

    planner = _Planner(system, records, fifth, settings, progress)
    if planner.has_to_beat_linear():
        values = planner.against_linear()
        tell(progress, f"Chose model={values['model.name']}: {values['model.reason']}.")
        return PLAIN | values
    plan = first_that_keeps(planner.plan(), planner.training_rows, settings.seed, progress)
    values = _values_of(plan)
    also = "its noise" if settings.noise_drives_data else "the states without their noise"
    tell(progress, f"Fitting {values['model.reason']}, and {also}.")
    return values


@dataclass(frozen=True)
class _Planner:
    """Chooses the model, from the arguments of `state_and_fit`."""

    system: Recorded
    records: list[np.ndarray]
    fifth: int
    settings: Settings
    progress: Progress

    def _rows(self, delays: int | None) -> list[list[np.ndarray]]:
        system = self.system.with_delays(delays)
        sets = _held_out(system, self.records, self.settings.m, self.fifth)
        return [recorded_rows(x, delays, system.interval, system.period) for x in sets]

    def training_rows(self, delays: int | None) -> list[np.ndarray]:
        return self._rows(delays)[0]

    @property
    def shortness(self) -> str | None:
        return shortness_of([x[:, : self.system.columns] for x in self.training_rows(None)])

    def has_to_beat_linear(self) -> bool:
        """Whether the record is short or reduced, and the user has left the model open."""
        system, settings = self.system, self.settings
        left_open = all(key in settings.automatic for key in (*PLANNED, *OF_NETWORKS))
        whole_rows = settings.tree["system"].get("delays") in (None, AUTO)
        # A linear model is nothing without its noise.
        may_be_noisy = settings.model.noise != "none" or system.columns > MOST_COLUMNS
        possible = left_open and whole_rows and may_be_noisy and not system.input_names
        return possible and bool(system.modes is not None or self.shortness)

    def plan(self) -> FitPlan:
        system, settings = self.system, self.settings
        keys = flatten(settings.model_dump())
        given = {name: keys[key] for key, name in PLANNED.items() if key not in settings.automatic}
        given |= {"period": system.period, "angles": system.angles}
        return plan_fit(
            self.training_rows(None),
            system.interval,
            None if system.angles else settings.tree["system"].get("delays"),
            self.progress,
            given=given | {"inputs": len(system.input_names) + system.space.forced},
            noise_drives=settings.noise_drives_data,
        )

    def _network(self, promising: Callable[[Entry], bool]) -> Entry | None:
        if not worth_rehearsing(self.system.columns, sum(map(len, self.training_rows(None)))):
            return None
        try:
            plan = self.plan()
        except UserError:  # the rows are too few for it, or the columns too many
            return None

        def goes_on(plan: FitPlan, fit: MultipleShooting) -> bool:
            return fit.takes_single_steps or promising(_entry(plan, fit))

        given = self.settings.seed, self.progress, self.settings.noise_drives_data
        return _entry(*rehearsed(plan, self.training_rows, *given, goes_on))

    def against_linear(self) -> Config:
        system, settings = self.system, self.settings
        substeps = _scales(system, settings)["system.substeps"]
        rows = self._rows(None)
        challenge = Challenge(
            system.space, system.interval, rows[0], rows[1], substeps, settings.noise_drives_data
        )
        return challenge.choose(self._network, self.progress)


def _entry(plan: FitPlan, fit: MultipleShooting) -> Entry:
    model = Surrogate(None, fit.flow.field, fit.flow.space)
    model.integrator = plan.integrator
    return Entry(model, _values_of(plan) | {"model.name": "mlp"})


def _values_of(plan: FitPlan) -> Config:
    kind = "map" if plan.is_map else "field"
    reason = f"a map on the last {plan.delays} rows" if plan.delays else f"a {kind} of whole states"
    return {key: getattr(plan, name) for key, name in PLANNED.items()} | {
        "system.delays": plan.delays,
        "system.learn_as": kind,
        "system.substeps": plan.substeps,
        "system.rollout_dt": None,
        "model.reason": reason,
        "optimizer.name": "gauss_newton",
        "trainer.validate_every": 5,
    }


def _notice_what_shooting_does_better(system: Recorded, delays: int | None, key: str) -> None:
    if system.columns == 1 and delays is None and not system.space.circles:
        notice(f"A flow in one dimension cannot oscillate. Leave {key}= out, to learn from delays.")
    elif (share := noise_share(system.smooth_pieces)) > NOISY:
        notice(
            f"The data seem to carry noise of {share:.1%} of their spread, which biases the "
            f"exponents under method=naive. Leave {key}= out, to fit the true states as well."
        )


def _scales(system: Recorded, settings: Settings) -> Config:
    trajectories = [x[:, : system.dim] for x in system.trajectories]  # without the newest inputs
    space, dt = system.space, system.interval
    states = torch.from_numpy(space.centred(torch.cat(trajectories).numpy()))
    scale = states.std(0)
    rates = torch.cat([space.difference(x[1:], x[:-1]) for x in trajectories]) / scale / dt
    time_scale = float(rates.square().mean() ** -0.5)
    as_field = not (settings.shoots or model_class(settings.model.name).noisy_map)
    if dt > time_scale and as_field:  # shooting has said so
        notice("Successive rows are far apart on the attractor. Sample more densely if you can.")
    turns = sum((count_turns(x.numpy()) for x in trajectories), np.zeros(system.dim))
    period = typical_period(turns, len(states) * dt)
    return {
        "system.dt": dt,
        "system.substeps": math.ceil(dt / (0.2 * time_scale)),
        "system.rollout_dt": 0.1 * time_scale,
        "system.scale": scale.tolist(),
        "system.time_scale": time_scale,
        "system.transient": 0.0,
        "data.duration": len(states) * dt,
        "method.eta": 0.0,
        "evaluation.transient": 10 * period,
        "evaluation.duration": 100 * period,
    }


def recorded_rows(
    states: StateSet, delays: int | None, dt: float, period: float | None
) -> list[np.ndarray]:
    """The `[rows, columns]` pieces that some states were made of.

    Args:
        states: Full ones.
        delays: Rows in a state.
        dt: The time between rows.
        period: Of the forcing, if a row ends with its time.
    """
    lead, pieces = delays or 1, []
    for piece in filter(len, states.states.double().split(states.lengths)):
        x = piece.numpy() if period is None else piece.numpy()[:, :-1]
        first = x[0].reshape(lead, -1)
        rows = np.concatenate([first, x[1:, -first.shape[1] :]])
        if period is not None:
            earlier = (float(piece[0, -1]) + dt * np.arange(1 - lead, 0)) % period
            rows = np.c_[rows, np.append(earlier, piece.numpy()[:, -1])]
        pieces.append(rows)
    return pieces

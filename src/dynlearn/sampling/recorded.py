"""Recorded trajectories: the samples are the rows of the user's files."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.checks import BY_LEAST_SQUARES, resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import AUTO, Config, flatten
from dynlearn.dynamics.sampling import stacked
from dynlearn.errors import UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.models import model_class
from dynlearn.optimizers.shooting.choice import MOST_COLUMNS, plan_fit
from dynlearn.optimizers.shooting.drift import Drift, find_drift
from dynlearn.optimizers.shooting.noise import NOISY, noise_share
from dynlearn.optimizers.shooting.rehearsal import first_that_keeps
from dynlearn.optimizers.shooting.screening import Screened, screen_round, stretches
from dynlearn.progress import Progress, tell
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
        values = fifth | state_and_fit(
            system, self.screened.records, self.fifth, settings, self.progress
        )
        values["model.name"] = "mlp"  # with no simulator to examine, `auto` is a dense network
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
            _notice_what_shooting_does_better(system, delays)
        kind = "map" if delays or noisy_map else "field"
        plain = {"system.spacing": 1.0, "optimizer.weight_decay": 1.0}
        return plain | {"system.delays": delays, "system.learn_as": kind}

    def training_rows(delays: int | None) -> list[np.ndarray]:
        states = _held_out(system.with_delays(delays), records, settings.m, fifth)[0]
        return rows_of(states, delays, system.interval, system.period)

    keys = flatten(settings.model_dump())
    given = {name: keys[key] for key, name in PLANNED.items() if key not in settings.automatic}
    given |= {"period": system.period, "angles": system.angles}
    plan = plan_fit(
        training_rows(None),
        system.interval,
        None if system.angles else delays,
        progress,
        given=given | {"inputs": len(system.input_names) + system.space.forced},
        noise_drives=settings.noise_drives_data,
    )
    plan = first_that_keeps(plan, training_rows, settings.seed, progress)
    kind = "map" if plan.is_map else "field"
    reason = f"a map on the last {plan.delays} rows" if plan.delays else f"a {kind} of whole states"
    also = "its noise" if settings.noise_drives_data else "the states without their noise"
    tell(progress, f"Fitting {reason}, and {also}.")
    return {key: getattr(plan, name) for key, name in PLANNED.items()} | {
        "system.delays": plan.delays,
        "system.learn_as": kind,
        "system.substeps": plan.substeps,
        "system.rollout_dt": None,
        "model.reason": reason,
        "optimizer.name": "gauss_newton",
        "trainer.validate_every": 5,
    }


def _notice_what_shooting_does_better(system: Recorded, delays: int | None) -> None:
    if system.columns == 1 and delays is None and not system.space.circles:
        notice("A flow in one dimension cannot oscillate. Leave method= out, to learn from delays.")
    elif (share := noise_share(system.smooth_pieces)) > NOISY:
        notice(
            f"The data seem to carry noise of {share:.1%} of their spread, which biases the "
            "exponents under method=naive. Leave method= out, to fit the true states as well."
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


def rows_of(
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

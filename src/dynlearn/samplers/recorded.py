"""Recorded trajectories: the samples are the rows of the user's files."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration.pilot import Pilot, count_turns, typical_period
from dynlearn.calibration.sizes import first_estimates
from dynlearn.calibration.state import Calibration
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError, notice
from dynlearn.losses import Batch, Objective
from dynlearn.measurements.choice import plan_fit
from dynlearn.measurements.noise import NOISY, noise_share
from dynlearn.progress import Progress, tell
from dynlearn.samplers.base import Segments
from dynlearn.samplers.trajectories import StateSet, hold_out
from dynlearn.systems.data import Recorded
from dynlearn.systems.problem import Problem

DELAY_EXPONENTS = 4  # later ones are an embedding's own


class RecordedRows(Segments):
    """Segments of the files' own rows. There is no simulator to call."""

    system: Recorded

    def begin(self, calibration: Calibration) -> Calibration:
        """Settle the state, and from the data all that a pilot run would."""
        system, settings = calibration.problem.system, self.settings
        if not isinstance(system, Recorded):
            raise UserError("data.sampler=recorded takes its rows from files. Use system=data.")
        system.require_varying()
        # With no simulator to examine, `model=auto` is a dense network.
        values = {"model.name": "mlp"} | state_and_fit(system, settings, self.progress)
        delays = calibration.with_values(values).settings.system.delays
        if delays:
            values["evaluation.exponents"] = min(delays * system.columns, DELAY_EXPONENTS)
        self.system = system.with_delays(delays)
        problem = Problem.of(self.system)
        sizes = first_estimates(problem, calibration.model, precise=False)
        return calibration.with_values(sizes | _scales(self.system, settings) | values, problem)

    def pilot(self, calibration: Calibration) -> None:
        return None

    def _state_sets(self, pilot: Pilot | None, dtype: torch.dtype) -> tuple[StateSet, StateSet]:
        return hold_out([x.to(dtype) for x in self.system.trajectories], self.settings.m)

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


def state_and_fit(system: Recorded, settings: Settings, progress: Progress) -> Config:
    """The delays of the `system`'s state and, for shooting, the model and its optimiser."""
    delays = settings.tree["system"].get("delays")
    if not (settings.shoots and settings.automatic):
        delays = delays if isinstance(delays, int) else None
        if settings.automatic and settings.judged is None and settings.source is None:
            _notice_what_shooting_does_better(system, delays)
        return {"system.delays": delays, "system.learn_as": "map" if delays else "field"}
    training, _ = hold_out(system.pieces, settings.m)
    plan = plan_fit(rows_of(training, system.columns), system.interval, delays, progress)
    kind = "map" if plan.is_map else "field"
    reason = f"a map on the last {plan.delays} rows" if plan.delays else f"a {kind} of whole states"
    tell(progress, f"Fitting {reason}, and the states without their noise.")
    return {
        "system.delays": plan.delays,
        "system.learn_as": kind,
        "system.substeps": plan.substeps,
        "system.rollout_dt": None,
        "model.reason": reason,
        "model.width": plan.width,
        "model.depth": plan.depth,
        "model.input_scale": plan.input_scale,
        "optimizer.name": "gauss_newton",
        "trainer.max_steps": plan.max_steps,
        "trainer.validate_every": 5,
    }


def _notice_what_shooting_does_better(system: Recorded, delays: int | None) -> None:
    if system.columns == 1 and delays is None:
        notice("A flow in one dimension cannot oscillate. Leave method= out, to learn from delays.")
    elif (share := noise_share(system.pieces)) > NOISY:
        notice(
            f"The data seem to carry noise of {share:.1%} of their spread, which biases the "
            "exponents under method=naive. Leave method= out, to fit the true states as well."
        )


def _scales(system: Recorded, settings: Settings) -> Config:
    states, dt = torch.cat(system.trajectories), system.interval
    scale = states.std(0)
    rates = torch.cat([x.diff(dim=0) for x in system.trajectories]) / scale / dt
    time_scale = float(rates.square().mean() ** -0.5)
    if dt > time_scale and not settings.shoots:  # which has said so
        notice("Successive rows are far apart on the attractor. Sample more densely if you can.")
    turns = sum((count_turns(x.numpy()) for x in system.trajectories), np.zeros(system.dim))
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


def rows_of(states: StateSet, columns: int) -> list[np.ndarray]:
    """The `[rows, columns]` pieces that these states were made of, whatever their delays."""
    pieces = [x.double().numpy() for x in states.states.split(states.lengths) if len(x)]
    return [np.concatenate([x[0].reshape(-1, columns), x[1:, -columns:]]) for x in pieces]

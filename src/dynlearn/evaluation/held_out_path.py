"""Steps and forecasts from the held-out states of a simulator's path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from dynlearn.calibration.from_path import held_out
from dynlearn.diagnostics.climate import smooth_coordinates
from dynlearn.diagnostics.correlation import Skill, forecast_skill
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.pipeline.run import Run

Step = Callable[[ndarray], ndarray]
STEP_NUMBERS, MOST_STEPS = 1_000_000, 256  # of the states at which single steps are compared
FORECAST_NUMBERS, MOST_FORECASTS = 40_000, 32  # of the states from which forecasts start
MOST_LEADS = 300


def stepper(dynamics: Dynamics, dt: float, dtype: torch.dtype = torch.float64) -> Step:
    """One step of `dt`, without noise, of `[n, full]` arrays. It works in this `dtype`."""

    @torch.no_grad()
    def step(states: ndarray) -> ndarray:
        rows = torch.tensor(states, dtype=dtype)
        device, flow = next(dynamics.parameters(), rows).device, dynamics.flow_over(dt, rows)
        return flow.advance(rows[:, None].to(device))[:, 0].cpu().numpy()

    return step


def repeated(step: Step, count: int, states: ndarray) -> ndarray:
    """The `states` after `count` times the `step`."""
    for _ in range(count):
        states = step(states)
    return states


@dataclass(frozen=True)
class HeldOutPath:
    """The path that a `run` has learned from."""

    run: Run

    @cached_property
    def states(self) -> ndarray:
        """`[time, full]`."""
        assert self.run.sampler.exploration is not None
        return self.run.sampler.exploration.seen.numpy()

    @property
    def leads(self) -> int:
        """The most steps of a forecast."""
        return min(len(self.states) // 4, MOST_LEADS)

    def rows(self, count: int, leads: int) -> ndarray:
        """Up to `count` held-out rows, evenly spread, that have `leads` more after them."""
        rows = np.flatnonzero(held_out(len(self.states) - 1)[: len(self.states) - leads])
        return rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]

    def step_errors(self, step: Step) -> tuple[ndarray, ndarray]:
        """The errors of single steps, and the steps' true changes, both `[n, d]` in spreads."""
        space, d = self.run.system.space, self.run.system.dim
        rows = self.rows(min(max(STEP_NUMBERS // d, 8), MOST_STEPS), 1)
        before, after, scale = self.states[rows], self.states[rows + 1], self.run.scale[:d].numpy()
        errors, changes = (
            space.difference(x, after)[:, :d] / scale for x in (step(before), before)
        )
        return errors, -changes

    @cached_property
    def _mean(self) -> ndarray:
        space, few = self.run.system.space, self.states[self.rows(64, 1)]
        mean = smooth_coordinates(few[:, : space.dim], space).mean(0)
        if space.grid is None:
            return mean
        return mean.reshape(space.grid.fields, -1).mean(1).repeat(space.dim // space.grid.fields)

    def anomaly(self, states: ndarray) -> ndarray:
        """How `[n, full]` states depart from the mean, in spreads. A field has one mean."""
        space = self.run.system.space
        scale = np.delete(self.run.scale[: space.dim].numpy(), space.angles)
        x = (
            smooth_coordinates(states[:, : space.dim], space)
            if space.angles
            else states[:, : space.dim]
        )
        return (x - self._mean) / np.append(scale, np.ones(2 * len(space.angles)))

    @property
    def forecast_rows(self) -> ndarray:
        """Where the forecasts start."""
        count = min(max(FORECAST_NUMBERS // self.run.system.dim, 4), MOST_FORECASTS)
        return self.rows(count, self.leads)

    def skill(self, step: Step) -> Skill:
        """Of forecasts by this `step`."""
        dt = self.run.settings.system.dt
        return forecast_skill(step, self.states, self.forecast_rows, self.leads, self.anomaly, dt)

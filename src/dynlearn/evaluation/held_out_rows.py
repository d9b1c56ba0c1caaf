"""Steps and forecasts from true states that training never saw."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray

from dynlearn.analysis.rollout import advanced
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import held_out
from dynlearn.dynamics.time_series.means import root_ratio
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.statistics.correlation import Skill, forecast_skill

Step = Callable[[ndarray], ndarray]
STEP_NUMBERS, MOST_STEPS = 1_000_000, 2000  # of the states at which single steps are compared
FORECAST_NUMBERS, MOST_FORECASTS = 40_000, 32  # of the states from which long forecasts start
MOST_LEADS = 300
DRAWS = 8  # of a step that draws its own noise, for its mean


def stepper(context: Context, dynamics: Dynamics) -> Step:
    """One step of these `dynamics`, without a model's noise, as a `context`'s long runs have it."""

    def step(states: ndarray) -> ndarray:
        context.deadline.check()
        rows = context.tensor(states).to(context.long_run_dtype)
        return dynamics.flow_over(context.dt, rows).advance(rows[:, None])[:, 0].cpu().numpy()

    return step


def repeated(step: Step, count: int, states: ndarray) -> ndarray:
    """The `states` after `count` times the `step`."""
    for _ in range(count):
        states = step(states)
    return states


def rollouts(
    context: Context, dynamics: Dynamics, starts: ndarray, steps: int, seed: int | None = None
) -> ndarray:
    """Rollouts as true rows are, `[n, steps, row]`, from `[n, full]` `starts`.

    Args:
        context: Says what a row is.
        dynamics: What is rolled out.
        starts: They are left out.
        steps: How many.
        seed: Of a model's noise. None leaves that out.
    """
    context.deadline.check()
    space, full = dynamics.space, context.tensor(starts)
    values = full[:, space.varied]
    t0, dt = full[:, -1:].cpu() if space.forced else 0.0, None if dynamics.noise else context.dt
    own = list(values.T[..., None])
    found = advanced(dynamics, full[:, : space.dim], steps, dt, 1, t0, own, seed)
    parts = [found.states[:, 1:, context.newest], values[:, None].expand(-1, steps, -1)]
    parts += [found.times[:, 1:, None]] if space.forced else []
    return torch.cat([x.cpu() for x in parts], 2).numpy()


def against_standing_still(errors: ndarray, moves: ndarray) -> tuple[float, float]:
    """The RMS error of forecasts' means over that of predicting no change, and its standard error.

    Args:
        errors: Of each draw, `[starts, draws, d]`. The share of their own scatter is taken out.
        moves: What then happened, `[starts, d]`.
    """
    squares, draws = np.square(errors.mean(1)).sum(1), errors.shape[1]
    if not np.isfinite(squares).all():
        return math.inf, 0.0
    scatter = errors.var(1, ddof=1).sum(1) / draws if draws > 1 else 0
    ratio, error = root_ratio(squares, np.square(moves).sum(1))
    return ratio * math.sqrt(max(1 - np.sum(scatter) / (squares.sum() + 1e-300), 0)), error


class HeldOutRows:
    """The true rows of a `context`, one step apart and joined, and which of them are held out.

    Any `runs` of the simulator's path are taken in place of the best rows that it has.
    """

    def __init__(self, context: Context, runs: list[ndarray] | None = None) -> None:
        self.context, run = context, context.run
        if runs is not None:
            unseen = False
        elif context.system.recorded and not context.system.along_path:
            runs, unseen = run.rows(run.validation), True
        else:
            unseen = context.truth.unseen
            runs = (context.truth if unseen else learned_from(context)).runs
        self.runs, self.longest = runs, max(map(len, runs))
        self.rows = runs[0] if len(runs) == 1 else np.concatenate(runs)
        pasts = context.delays - 1
        counts = [max(len(x) - pasts, 0) for x in runs]
        usable = [
            np.pad(held_out(n) | unseen, (len(x) - n, 0)) for n, x in zip(counts, runs, strict=True)
        ]
        self._usable = np.concatenate(usable)
        self._ahead = np.concatenate([np.arange(len(x))[::-1] for x in runs])
        self.scale = context.scale[-context.columns :]
        if context.system.modes is not None:  # each coefficient counts as it does in the state
            self.scale = np.full(context.columns, np.sqrt(np.mean(self.scale**2)))

    def places(self, count: int, leads: int) -> ndarray:
        """Up to `count` held-out rows, evenly spread, that have `leads` more after them."""
        places = np.flatnonzero(self._usable & (self._ahead >= leads))
        return places[np.unique(np.linspace(0, len(places) - 1, count).astype(int))]

    def starts(self, places: ndarray) -> ndarray:
        """The model's full states `[n, full]` at these `places`."""
        pasts = self.rows[places[:, None] + np.arange(1 - self.context.delays, 1)]
        return self.context.stacked(pasts)[:, 0]

    def errors(
        self, dynamics: Dynamics, places: ndarray, leads: int, draws: int, seed: int | None
    ) -> tuple[ndarray, ndarray]:
        """Forecast by these `dynamics` from some `places`, `draws` times, with a `seed`'s noise.

        Returns:
            The errors `[n, draws, leads, d]` and the true moves `[n, leads, d]`, both in spreads.
        """
        context, d = self.context, self.context.columns
        truth = self.rows[places[:, None] + np.arange(leads + 1), :d]
        found = rollouts(context, dynamics, self.starts(places).repeat(draws, 0), leads, seed)
        found = found[..., :d].reshape(len(places), draws, leads, d)
        errors = context.space.difference(found, truth[:, None, 1:])
        return errors / self.scale, context.space.difference(
            truth[:, 1:], truth[:, :1]
        ) / self.scale

    def step_errors(self, dynamics: Dynamics) -> tuple[ndarray, ndarray]:
        """`errors` of single steps without a model's noise, as `[n, draws, d]` and `[n, d]`."""
        count = min(max(STEP_NUMBERS // self.context.columns, 8), MOST_STEPS)
        draws = DRAWS if getattr(dynamics, "stochastic", False) else 1
        errors, moves = self.errors(dynamics, self.places(count, 1), 1, draws, None)
        return errors[:, :, 0], moves[:, 0]

    @property
    def leads(self) -> int:
        """The most steps of a long forecast."""
        return min(self.longest // 4, MOST_LEADS)

    @property
    def forecast_places(self) -> ndarray:
        """Where the long forecasts start."""
        count = min(max(FORECAST_NUMBERS // self.context.columns, 4), MOST_FORECASTS)
        return self.places(count, self.leads)

    def anomaly(self, states: ndarray) -> ndarray:
        """How `[n, full]` states depart from the reference's mean, in its spreads."""
        return self.context.climate.scaled(states[:, : self.context.columns]).reshape(
            len(states), -1
        )

    def skill(self, dynamics: Dynamics) -> Skill:
        """Of long forecasts by these `dynamics`, which have no memory."""
        step, places = stepper(self.context, dynamics), self.forecast_places
        return forecast_skill(step, self.rows, places, self.leads, self.anomaly, self.context.dt)

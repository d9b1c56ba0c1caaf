"""The true states behind noisy or gappy rows."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from dynlearn.analysis.rollout import parameter_values
from dynlearn.analysis.start_time import start_time
from dynlearn.config.sizes import usable_memory
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_states
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.noise import steps_of_noise
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.sampling import stacked
from dynlearn.dynamics.shaped import flattened
from dynlearn.errors import UserError, notice
from dynlearn.models.delayed import Delayed
from dynlearn.optimizers.shooting.row_steps import RowSteps
from dynlearn.optimizers.shooting.smoothing import Readings, Smoothed, Smoother
from dynlearn.progress import Progress, bars, silent
from dynlearn.systems.base import System

FEWEST_FOR_SPREAD = 20  # values of a column. With fewer, its spread is that of the model's own run
FREE_STEPS = 500  # of that run
COPIES = 10  # of the band of the normal equations, which is about what a round holds
RARE = 0.005  # of the values at each end of a column may be spikes
UNSEEN = 1e-9  # of a mode's norm: a combination with less at the measured points is not measured


@dataclass(frozen=True)
class Assimilated:
    """What `assimilate` returns.

    Attributes:
        states: The likeliest true rows, in the shape of those that were given.
        errors: Their standard errors, in the same shape.
        noise: The standard deviation of the measurements, for each number of a row. It is NaN for
            one that was never measured.
    """

    states: ndarray
    errors: ndarray
    noise: ndarray


def assimilate(
    model: Dynamics,
    rows: Any,
    dt: float | None = None,
    t0: Any = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    noise: Any = None,
    progress: bool = True,
) -> Assimilated:
    """Find the likeliest true states behind measurements, with their standard errors.

    Each state draws on the rows before it and after it. A model's noise says how far a step may
    stray. For a model without noise that is estimated, so its own errors are allowed for.

    Args:
        model: What `fit`, `load` or `make_system` returns.
        rows: `[time, d]`, one step apart, with NaN for what was not measured. Fields may be shaped.
            A model with delays takes the series as it was measured, or its states.
            A model of data also takes an xarray object.
        dt: The time between rows; by default the run's `system.dt`.
        t0: The time of the first row, as for `rollout`. By default it is 0, or an xarray object's.
        parameters: For each varied parameter or input a number, or a value for each row, `[time]`.
        noise: The measurements' standard deviation, as a number or `[d]`. By default it is
            estimated for each column, and for a reduced model it always is.
        progress: Whether to show a bar.

    Returns:
        `states` and `errors` in the shape of `rows`, and the `noise`, all as NumPy arrays.

    Raises:
        UserError: For a bad argument, or too many numbers to hold in memory.
        RunFailed: If the model's steps from these rows are not finite.
    """
    if not isinstance(model, Dynamics):
        raise UserError(
            f"assimilate takes what fit, load or make_system returns, not a {type(model).__name__}."
        )
    if model.labels is not None and hasattr(rows, "coords"):
        t0 = rows["time"][0] if t0 is None and model.space.forced and "time" in rows.coords else t0
        rows = model.labels.states_of(rows)
    core, modes = (model.reduced, model.modes) if isinstance(model, ReducedModel) else (model, None)
    flat, restored = flattened(modes or model.space.grid, rows)
    table = as_states(flat, "rows").detach().cpu().double().numpy()
    if table.ndim == 1:
        table, restored = table[:, None], lambda x: x[..., 0]
    if table.ndim != 2 or np.isinf(table).any() or np.isnan(table).all():
        raise UserError(
            f"rows has shape {list(table.shape)}. Give successive rows as [time, d], with some "
            "finite numbers, no infinity, and NaN for what was not measured."
        )
    series = _Series(core, dt, start_time(model, 0 if t0 is None else t0), parameters or {})
    shown = bars if progress else silent
    with model.unrecorded() if isinstance(model, System) else nullcontext():
        if modes is None:
            states, errors, levels = _of_columns(series, table, noise, shown)
        elif noise is None:
            states, errors, levels = _of_fields(series, table, modes, shown)
        else:
            raise UserError("noise: a reduced model finds the noise by itself. Leave it out.")
    return Assimilated(restored(states), restored(errors), restored(levels))


class _Series:
    """A `model` along a series of rows, with the other arguments of `assimilate`."""

    def __init__(
        self, model: Dynamics, dt: float | None, t0: float, parameters: Mapping[str, Any]
    ) -> None:
        if model.noise is not None and steps_of_noise(model.dt, dt) > 1:
            raise UserError(
                f"dt={dt:g}: the model's noise is drawn every {model.dt:g}. Give a row for each "
                "such step, with NaN in those that were not measured."
            )
        self.model, self.dt, self.t0 = model, dt, t0
        self.core = model.unfolded(torch.zeros(1, model.dim, dtype=torch.float64))[0]
        self.parameters, self.places = parameters, np.arange(self.core.dim)[None]
        self.past_inputs = np.empty((0, 0), int)  # where a state holds those of its older rows
        for part in self.core.modules():
            if isinstance(part, Delayed):
                rows = np.arange(part.rows).reshape(-1, part.row)
                self.places, self.past_inputs = rows[:, : part.columns], rows[:-1, part.columns :]
        self.lead, self.columns = self.places.shape

    def steps(self, guess: ndarray) -> RowSteps:
        """Along `[time, columns]` rows that are something like this finite `guess`."""
        space, count = self.core.space, len(guess)
        self._require_room(count)
        values = np.empty((count, len(space.parameters)))
        for i, x in enumerate(parameter_values(self.model, self.parameters, count, 1)):
            values[:, i] = x.detach().cpu().numpy()[:, 0]
        frames = np.zeros((count - self.lead, space.full))
        frames[:, space.varied] = values[self.lead - 1 : -1]
        if self.past_inputs.size:
            frames[:, self.past_inputs.ravel()] = stacked(values[:-2], self.lead - 1)
        states = frames.copy()
        states[:, self.places.ravel()] = stacked(guess[:-1], self.lead)
        flow = self.core.flow_over(self.dt, torch.from_numpy(states[:: 1 + count // 16]))
        if space.period is not None:
            frames[:, -1] = (self.t0 + flow.dt * np.arange(self.lead - 1, count - 1)) % space.period
        return RowSteps(flow, self.core.noise, self.places, frames)

    def _require_room(self, count: int) -> None:
        if count <= self.lead:
            raise UserError(f"rows holds {count} row(s). Give {self.lead + 1} or more.")
        needed = 8 * COPIES * count * self.columns**2 * (self.lead + 1)
        if needed > max(1e8, usable_memory()):
            raise UserError(
                f"{count:,} rows of {self.columns:,} numbers would need {needed / 1e9:,.0f} GB. "
                "Give fewer at a time, or use a model with system.reduce."
            )

    def _usual(self, rows: ndarray) -> tuple[RowSteps, ndarray, ndarray]:
        """The steps, and the middle and the spread of each column."""
        known = np.ma.masked_invalid(rows)
        region = self.model.region
        start = np.ones(self.columns) if region is None else region.mean(0).numpy()[-self.columns :]
        if region is None and isinstance(self.model, System):
            start = self.model.initial_states(1, torch.Generator())[0, : self.columns].numpy()
        middle = np.where(known.count(0) > 0, known.mean(0).filled(0), start)
        spread, steps = known.std(0).filled(0), self.steps(np.where(known.mask, middle, rows))
        if (unknown := (known.count(0) < FEWEST_FOR_SPREAD) | (spread == 0)).any():
            run = steps.free_run(np.where(known.mask, middle, rows)[: self.lead], FREE_STEPS)
            if np.isfinite(run).all():
                middle = np.where(unknown, run.mean(0), middle)
                spread = np.where(unknown, np.maximum(run.std(0), spread), spread)
        angles = list(steps.space.angles)
        spread[angles] = spread[angles].clip(max=math.pi / 3**0.5)
        return steps, middle, np.where(spread > 0, spread, np.maximum(abs(middle), 1))

    def smoothed(
        self, guess: ndarray, readings: Readings | None, noise: ndarray | None, progress: Progress
    ) -> Smoothed:
        """From a `guess` with NaN where it has none. With no `readings`, it is what was read."""
        tame = _without_spikes(guess)
        steps, middle, spread = self._usual(tame)
        readings = readings or Readings.of_columns(guess, spread)
        smoother = Smoother(steps, readings, middle, spread, noise)
        found = smoother.run(steps.filled(tame, middle, spread), progress)
        if len(found.breaks):
            notice(
                f"No step of the model leads to row {found.breaks[0]} from the row before, and "
                f"there are {len(found.breaks)} such row(s). The series was taken to break there: "
                "it may be spliced, or a gap may be too long to bridge."
            )
        # What a model has learned of its data's noise is the same at each visit to a state, and
        # so never averages out.
        if self.core.state_error is not None:
            found.covariances[:] += np.diag(self.core.state_error.numpy(force=True) ** 2)
        if steps.noise is None:  # chaos makes errors grow only until they fill the attractor
            errors = np.sqrt(found.covariances.diagonal(axis1=1, axis2=2))
            shares = np.minimum(2**0.5 * spread / errors, 1)
            found.covariances[:] *= shares[:, None] * shares[..., None]
        return found


def _without_spikes(rows: ndarray) -> ndarray:
    """With NaN for values far beyond nearly all of their column. No guess starts from those."""
    rows = rows.copy()
    for column in (x for x in rows.T if np.isfinite(x).any()):
        low, high = np.nanquantile(column, [RARE, 1 - RARE])
        column[abs(column - (low + high) / 2) > high - low] = np.nan
    return rows


def _levels(noise: Any, columns: int) -> ndarray | None:
    if noise is None:
        return None
    levels = as_states(noise, "noise").detach().cpu().double().numpy().ravel()
    if len(levels) not in (1, columns) or not (np.isfinite(levels) & (levels >= 0)).all():
        raise UserError(f"noise={noise!r:.60}: give a standard deviation, or {columns} of them.")
    return np.broadcast_to(levels, columns)


def _of_columns(
    series: _Series, table: ndarray, noise: Any, progress: Progress
) -> tuple[ndarray, ndarray, ndarray]:
    lead, columns, width = series.lead, series.columns, table.shape[1]
    as_states_of_delays = lead > 1 and width == series.model.dim == lead * columns
    if as_states_of_delays:
        table = np.concatenate([table[0].reshape(lead, columns), table[1:, -columns:]])
    elif width != columns:
        raise UserError(
            f"rows has {width} columns, and the model predicts {columns}. Give all of those, with "
            "NaN in any that was not measured, and give inputs in parameters."
        )
    found = series.smoothed(table, None, _levels(noise, columns), progress)
    errors = np.sqrt(found.covariances.diagonal(axis1=1, axis2=2))
    levels = np.where(np.isnan(table).all(0), np.nan, found.noise)
    if as_states_of_delays:
        return stacked(found.rows, lead), stacked(errors, lead), np.tile(levels, lead)
    return found.rows, errors, levels


def _read_by_modes(table: ndarray, modes: Modes) -> tuple[Readings, ndarray]:
    """What whole states show of their coefficients; and those, where a state shows them all."""
    count, known = modes.count, np.isfinite(table) & ~modes.mask
    operators, values = np.zeros((len(table), count, count)), np.zeros((len(table), count))
    guess, squares, gram = np.full(values.shape, np.nan), 0.0, np.empty(0)
    for t, row in enumerate(table):
        anomaly, weights = np.where(known[t], row - modes.mean, 0), modes.weights * known[t]
        if t == 0 or (known[t] != known[t - 1]).any():
            gram = (modes.basis * weights) @ modes.basis.T
            norms, directions = np.linalg.eigh(gram)
        seen = norms > UNSEEN
        lengths, along = np.sqrt(norms[seen]), directions.T[seen]
        operators[t, seen] = lengths[:, None] * along
        values[t, seen] = along @ (modes.basis @ (weights * anomaly)) / lengths
        squares += max(weights @ anomaly**2 - values[t] @ values[t], 0)
        if known[t].sum() >= 2 * count and seen.all():
            guess[t] = values[t] / lengths @ along
    spare = squares, float(known.sum() - operators.any(2).sum())
    unit = np.sqrt([1 / (~modes.mask).sum()])  # the points share a total variance of one
    return Readings(operators, values, np.zeros(count, int), unit, spare), guess


def _of_fields(
    series: _Series, table: ndarray, modes: Modes, progress: Progress
) -> tuple[ndarray, ndarray, ndarray]:
    readings, guess = _read_by_modes(table, modes)
    found = series.smoothed(guess, readings, None, progress)
    variances = np.stack([((x @ modes.basis) * modes.basis).sum(0) for x in found.covariances])
    # What the modes leave out is taken to lie where the rest of the variance does.
    share = modes.left_out[min(modes.count, len(modes.left_out) - 1)]
    held = found.rows.var(0) @ modes.basis**2
    variances += share * held / max(held @ modes.weights, 1e-300)
    levels = found.noise / np.sqrt(np.where(modes.mask, np.nan, modes.weights))
    return modes.decode(found.rows), np.where(modes.mask, np.nan, np.sqrt(variances)), levels

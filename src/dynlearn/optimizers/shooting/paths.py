"""A model's predictions of the rows that follow a state, and their derivatives.

A row may end with *inputs*, which are given and not predicted. They are the flow's parameters, and
then its time if it is forced. So a full state is some whole rows, less the times of the older ones.
"""

import numpy as np
import torch

from dynlearn.dynamics._kernels.jit import jit
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.sampling import stacked
from dynlearn.dynamics.schedule import Schedule
from dynlearn.dynamics.tangents import Orbits
from dynlearn.models.network import Network
from dynlearn.optimizers.shooting.series import run_starts


def network_of(flow: Flow) -> Network:
    """The network that holds the weights.

    Args:
        flow: Of a model, or of a `Surrogate` of one.
    """
    return flow.field.learned.networks[0]  # type: ignore[union-attr, return-value, index]


def predicted_columns(flow: Flow, columns: int) -> int:
    """How many of a row's `columns` the model of this `flow` predicts. The rest are its inputs."""
    return columns - (flow.space.full - flow.space.dim)


def lead_of(flow: Flow, columns: int) -> int:
    """How many rows of so many `columns` make a state of this `flow`."""
    return (flow.space.full - flow.space.forced) // (columns - flow.space.forced)


def _state_places(flow: Flow, columns: int) -> np.ndarray:
    """Where the rows of a state, laid end to end, hold its full state."""
    lead = lead_of(flow, columns)
    return stacked(np.arange(lead * columns).reshape(lead, columns), lead, flow.space.forced)[0]


def newest(flow: Flow, columns: int) -> slice:
    """Where a state of this `flow` holds what was predicted of its last row of `columns`."""
    return slice(flow.space.full - columns, flow.space.dim)


def _schedule(flow: Flow, inputs: np.ndarray) -> Schedule:
    """From the `[n, steps, inputs]` values that hold over each step."""
    return Schedule(list(torch.from_numpy(inputs).unbind(2)), None, 0.0, flow.dt)


@torch.no_grad()
def follow(
    flow: Flow, starts: np.ndarray, steps: int, columns: int, inputs: np.ndarray | None = None
) -> np.ndarray:
    """The rows of each start and of its next steps, `[n, delays + steps, columns]`.

    Args:
        flow: The model's.
        starts: `[n, delays * columns]`.
        steps: How many rows are predicted.
        columns: Of one row.
        inputs: Those of the predicted rows, `[n, steps, inputs]`, if the model has any.
    """
    lead, own = starts.shape[1] // columns, predicted_columns(flow, columns)
    paths = np.empty((len(starts), lead + steps, columns))
    paths[:, :lead] = starts.reshape(len(starts), lead, columns)
    if own < columns:
        paths[:, lead:, own:] = inputs
    schedule = _schedule(flow, paths[:, lead - 1 : -1, own:])
    full = torch.from_numpy(starts.take(_state_places(flow, columns), 1))
    states = Orbits(flow, full, schedule=schedule).run(steps)[0].numpy()
    paths[:, lead:, :own] = states[..., newest(flow, columns)].swapaxes(0, 1)
    return paths


def forecast_errors(flow: Flow, runs: np.ndarray) -> np.ndarray:
    """The errors `[n, steps, predicted columns]` of forecasts from the first rows of some runs.

    Args:
        flow: The model's.
        runs: Measured rows, `[n, delays + steps, columns]`.
    """
    (count, span, columns), own = runs.shape, predicted_columns(flow, runs.shape[2])
    lead = lead_of(flow, columns)
    starts = np.ascontiguousarray(runs[:, :lead]).reshape(count, -1)
    paths = follow(flow, starts, span - lead, columns, runs[:, lead:, own:])
    return flow.space.difference(paths, runs)[:, lead:, :own]


def long_orbits(
    flow: Flow, pieces: list[np.ndarray], members: int, steps: int, tangents: int
) -> Orbits:
    """An ensemble from all over the data. Each member gets the inputs that follow it, in a loop.

    Args:
        flow: The model's.
        pieces: Each `[rows, columns]`, and not embedded.
        members: At most so many.
        steps: The most that it will be run for.
        tangents: How many each member carries.
    """
    rows = np.concatenate(pieces)
    lead, own = lead_of(flow, rows.shape[1]), predicted_columns(flow, rows.shape[1])
    firsts = run_starts(pieces, lead, members)[:, None]
    places, period = _state_places(flow, rows.shape[1]), flow.space.period
    starts = torch.from_numpy(rows[firsts + np.arange(lead)]).flatten(1)[:, places]
    inputs = rows[:, own:][(firsts + lead - 1 + np.arange(steps)) % len(rows)]
    if period is not None:  # the time runs on where the record breaks
        inputs[..., -1] = (inputs[:, :1, -1] + flow.dt * np.arange(steps)) % period
    scale = torch.from_numpy(np.tile(rows.std(0), lead)[places])
    return Orbits(flow, starts, tangents, scale, _schedule(flow, inputs))


def steps_along(
    flow: Flow, paths: np.ndarray, units: np.ndarray
) -> tuple[torch.Tensor, np.ndarray]:
    """The row that follows each state of some paths, and its derivative in that state.

    Args:
        flow: The model's.
        paths: `[n, delays + steps, columns]`. Inputs do not count among a state's `dim` numbers.
        units: `[predicted columns]`, by which the paths are divided.

    Returns:
        `[n * steps, predicted columns]`, with its graph; and `[n, steps, predicted columns, dim]`.
    """
    (count, span, columns), own = paths.shape, len(units)
    lead = lead_of(flow, columns)
    with torch.enable_grad():
        states = torch.from_numpy(stacked(paths[:, :-1], lead).reshape(-1, 1, lead * columns))
        full = states.requires_grad_()[..., _state_places(flow, columns)]
        new = flow.advance(full)[:, 0, newest(flow, columns)]
        new = new / torch.from_numpy(units)
        slopes = [torch.autograd.grad(x.sum(), states, retain_graph=True)[0] for x in new.T]
    by_state = torch.cat(slopes, 1).numpy().reshape(count, span - lead, own, lead, columns)
    return new, (by_state[..., :own] * units).reshape(count, span - lead, own, lead * own)


def prediction_jacobians(
    flow: Flow, paths: np.ndarray, units: np.ndarray, weights: int
) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives of the predicted numbers of some paths, in their starts and in the weights.

    Those of single steps are taken at all rows at once, and then chained. Inputs count neither
    among the predicted numbers nor among those of a start.

    Args:
        flow: The model's.
        paths: `[n, span, columns]`, from `follow`.
        units: `[predicted columns]`, by which the paths and their starts are divided.
        weights: The number of the network's weights, or 0 to leave them out.

    Returns:
        `[n, predicted numbers, a start's numbers]` and `[n, predicted numbers, weights]`.
    """
    new, by_state = steps_along(flow, paths, units)
    count, steps, own, dim = by_state.shape
    by_start = np.zeros((count, steps, own, dim))
    for t in range(min(steps, dim // own)):  # while the state still holds rows of the start
        by_start[:, t, :, t * own :] = by_state[:, t, :, : dim - t * own]
    direct = np.zeros((own, weights, count * steps))
    if weights:
        network_of(flow).sensitivities(new, direct)
    by_weight = np.ascontiguousarray(direct.transpose(2, 0, 1))
    found = (
        by_start.reshape(count, steps * own, dim),
        by_weight.reshape(count, steps * own, weights),
    )
    for derivatives in found:
        _chain(by_state, derivatives)
    return found


@jit
def _chain(by_state: np.ndarray, derivatives: np.ndarray) -> None:
    """Add to each prediction's `derivatives` what it inherits from the predictions before it."""
    count, steps, own, dim = by_state.shape
    for path in range(count):
        for t in range(1, steps):
            first = t * own - dim  # of the predicted numbers that this step's state holds
            for column in range(own):
                row = derivatives[path, t * own + column]
                for i in range(max(-first, 0), dim):
                    slope, earlier = by_state[path, t, column, i], derivatives[path, first + i]
                    for j in range(len(row)):
                        row[j] += slope * earlier[j]


def path_jacobian(flow: Flow, paths: np.ndarray, units: np.ndarray, weights: int) -> np.ndarray:
    """`prediction_jacobians` as one array, with the start's rows: `[n, span, columns, unknowns]`.

    Args:
        flow: The model's.
        paths: `[n, span, columns]`, from `follow`.
        units: `[predicted columns]`, by which the paths and their starts are divided.
        weights: The number of the network's weights, or 0 to leave them out.
    """
    by_start, by_weight = prediction_jacobians(flow, paths, units, weights)
    count, _, dim = by_start.shape
    own = np.broadcast_to(np.eye(dim, dim + weights), (count, dim, dim + weights))
    joined = np.concatenate([own, np.concatenate([by_start, by_weight], 2)], 1)
    return joined.reshape(count, paths.shape[1], len(units), -1)

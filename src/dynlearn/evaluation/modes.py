"""What a reduced state adds: the variance left out, forecasts beside a linear model's, pictures."""

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.sampling import held_out
from dynlearn.dynamics.time_series.means import standard_error
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.held_out_rows import HeldOutRows
from dynlearn.evaluation.maps import add_axes, add_node_names
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistical_checks import LEFT_OUT
from dynlearn.systems.reduction import modes_needed

USEFUL = 0.4  # of the state's spread: the error at which a forecast's horizon ends
FORECASTS, GROUPS = 128, 8
SHOWN_MODES, SHOWN_POINTS = 4, 20_000


def _linear_map(context: Context) -> ndarray:
    """`[1 + d, d]`: the step as a constant and a matrix, by least squares on the training rows."""
    d, run = context.columns, context.run
    recorded = context.system.recorded
    runs = run.rows(run.training) if recorded else learned_from(context).runs
    steps = [np.hstack([x[:-1, :d], x[1:, :d]])[~held_out(len(x) - 1) | recorded] for x in runs]
    starts, ends = np.hsplit(np.concatenate(steps), 2)
    return np.linalg.lstsq(np.c_[np.ones(len(starts)), starts], ends)[0]


def _linear_forecasts(context: Context, starts: ndarray, leads: int) -> ndarray:
    """`[n, leads, d]` from `[n, d]` starts."""
    matrix, states = _linear_map(context), [starts]
    for _ in range(leads):
        states.append(matrix[0] + states[-1] @ matrix[1:])
    return np.stack(states[1:], 1)


def _add_horizon(results: Results, side: str, errors: ndarray, dt: float) -> None:
    """From the `[n, leads]` errors of forecasts, in spreads of the whole state."""
    useful = (errors <= USEFUL).cumprod(1).sum(1)
    groups = np.array([x.mean() for x in np.array_split(useful, min(GROUPS, len(useful)))])
    found = {"horizon": dt * useful.mean(), "horizon_se": dt * standard_error(groups)}
    found["errors"] = np.median(np.nan_to_num(errors, nan=np.inf), 0)
    results.add(f"modes/{side}_", found, outlasted=bool((useful == errors.shape[1]).any()))


def _add_pictures(results: Results, modes: Modes, coefficients: ndarray) -> None:
    """The first field of some `[n, count]` coefficients, and of the leading modes, thinned."""
    shapes = np.where(modes.mask, np.nan, modes.basis[:SHOWN_MODES])
    fields = modes.first_field(np.vstack([modes.decode(coefficients), shapes]))
    nodes = modes.nodes
    if len(nodes) or fields.ndim != 3:
        if not len(nodes) and fields.ndim > 3:
            fields = fields[..., fields.shape[-1] // 2]
        else:
            fields = fields.reshape(len(fields), -1)
    stride = int(np.ceil((fields[0].size / SHOWN_POINTS) ** (1 / (fields.ndim - 1))))
    nodes = nodes[: fields.shape[1] : stride]
    fields = fields[(slice(None), *[slice(None, None, stride)] * (fields.ndim - 1))]
    states, shapes = np.split(fields.astype(np.float32), [len(coefficients)])
    results.add("modes/", states=states, shapes=shapes, nodes=nodes)


def reduction(context: Context, results: Results) -> None:
    """Add what the modes leave out, and how long forecasts of the whole state stay useful."""
    modes, held, d = context.system.modes, HeldOutRows(context), context.columns
    assert modes is not None
    results.add("modes/", count=modes.count, unknowns=modes.dim, left_out=modes.left_out[d])
    results.add("modes/", needed=modes_needed(modes.left_out, LEFT_OUT), by_count=modes.left_out)
    results.add("modes/", tried=len(modes.left_out) - 1)
    leads = max(held.leads, 1)
    places = held.places(FORECASTS, leads)
    truth = held.rows[places[:, None] + np.arange(leads + 1), :d]
    errors = held.errors(context.model, places, leads, 1, None)[0][:, 0] * held.scale
    linear = _linear_forecasts(context, truth[:, 0], leads) - truth[:, 1:]
    spread = np.sqrt(held.rows[:, :d].var(0).sum())
    for side, x in {"learned": errors, "linear": linear}.items():
        _add_horizon(results, side, np.linalg.norm(x, axis=2) / spread, context.dt)
    lead = int(np.clip(results.metrics["modes/learned_horizon"] / context.dt / 2, 1, leads))
    results.add("modes/", shown_lead=lead * context.dt)
    ahead = truth[0, lead]
    shown = [truth[0, 0], ahead, ahead + errors[0, lead - 1], ahead + linear[0, lead - 1]]
    _add_pictures(results, modes, np.array(shown))
    if len(modes.nodes):
        add_node_names(results, context.system.labels)
    elif (axes := modes.first_field(modes.mean[None]).ndim - 1) > 1 and not modes.fields_last:
        add_axes(results, context.system.labels, axes)

"""The errors by which runs are ranked, where the reference can be asked little or nothing."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from dynlearn.config.run_folder.cache import digest
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.time_series.means import root_ratio
from dynlearn.evaluation.context import HELDOUT, Context
from dynlearn.evaluation.held_out_rows import (
    DRAWS,
    MOST_STEPS,
    STEP_NUMBERS,
    HeldOutRows,
    against_standing_still,
)
from dynlearn.evaluation.measured import without_held_out_rows
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.scores import Scores, add_digest
from dynlearn.evaluation.shared_states import FEWEST
from dynlearn.evaluation.statistics.derivatives import squares, value_errors
from dynlearn.losses.method import draw_directions

MOST_STATES = 1000
NEARBY = 0.05  # in scales: at a fixed point values vanish, so errors are relative to those here


def _with_true_derivatives(context: Context) -> tuple[Field, Field]:
    """`context.compared`, by differences if they are sure: a given tangent may be approximate."""
    problem = context.problem
    if problem.simulator is None or problem.solves_steps or not problem.in_double_precision:
        return context.compared
    return replace(context.run, problem=problem.by_differences()).objective(context.model).compared


def at_shared_states(context: Context, results: Results) -> bool:
    """Add `field_error` and `jacobian_error`, from a value and a Jacobian action at each state.

    Returns:
        Whether there are such states.
    """
    if (shared := context.shared) is None:
        return False
    space, probe = context.space, context.probe
    states = spread_evenly(shared.states, MOST_STATES)[:, : space.read]
    u, scale = states.to(context.device), shared.scale[: space.compared].to(context.device)
    signs = draw_directions((len(u), 1, space.compared), context.generator(HELDOUT))
    w = probe.along(signs.to(u)) * scale
    sides = _with_true_derivatives(context)
    errors, sizes = value_errors(*sides, u, scale)
    ours, true = (probe.actions(x, u, w) / scale for x in sides)
    valid = np.isfinite(sizes + squares(true))
    if valid.sum() < FEWEST:
        return False
    least = NEARBY**2 * squares(true - context.discrete * w / scale)[valid].mean()
    sizes = sizes if sizes[valid].mean() > least else np.full(len(sizes), least)
    parts = {"field_error": (errors, sizes), "jacobian_error": map(squares, (ours - true, true))}
    for metric, (top, bottom) in parts.items():
        top, bottom = np.nan_to_num(top[valid], nan=np.inf), bottom[valid]
        results.add("", dict(zip((metric, f"{metric}_se"), root_ratio(top, bottom), strict=True)))
        how = context.discrete and context.run.settings.system.dt
        Scores.at(states.numpy()[valid], top, bottom, "action", how).add_to(results, metric)
    add_digest(results, states.numpy())
    return True


def _spreads(context: Context, rows: ndarray) -> ndarray:
    """`[columns]`, of the shared `rows` alone: those of a whole path depend on its length."""
    if context.system.modes is not None:  # each coefficient counts as it does in the state
        return np.ones(context.columns)
    if (grid := context.space.grid) is not None:
        fields = rows.reshape(len(rows), grid.fields, -1)
        spreads = fields.std((0, 2)).repeat(fields.shape[2])
    else:
        spreads = rows.std(0)
    return np.where(spreads > 0, spreads, 1)


def along_shared_steps(context: Context, results: Results) -> None:
    """Add `heldout/step_error`: that of a step without noise, relative to the true change."""
    system, exploration = context.system, context.run.sampler.exploration
    count = min(max(STEP_NUMBERS // context.columns, 8), MOST_STEPS)
    if system.recorded:
        held = HeldOutRows(context)
        places = steps = held.places(count, 1)
    elif exploration is not None and "shared" in exploration.samples:
        held, section = (
            HeldOutRows(context, learned_from(context).runs),
            context.run.settings.system,
        )
        rows = spread_evenly(exploration.samples["shared"], count).numpy()
        places = rows - (section.delays or 1) + 1
        steps = (rows + round(section.transient / context.dt))[places >= context.delays - 1]
        places = places[places >= context.delays - 1]
    else:  # the path of an older run folder was all open to training
        return
    if len(places) < FEWEST:
        return
    model, rows = without_held_out_rows(context), held.rows[places, : context.columns]
    draws = DRAWS if getattr(model, "stochastic", False) else 1
    factor = held.scale / _spreads(context, rows)
    errors, moves = (x[..., 0, :] * factor for x in held.errors(model, places, 1, draws, None))
    ratio, error = against_standing_still(errors, moves)
    results.add("heldout/", step_error=ratio, step_error_se=error)
    # Each path has modes of its own, so the coefficients cannot say which states these are.
    if system.modes is not None and not system.recorded:
        alike = digest(str(system.start_as_plain()), context.columns, context.dt)
        rows = np.c_[steps, np.full(len(steps), int(alike[:12], 16))]
    parts = (np.square(x).sum(1) for x in (errors.mean(1), moves))
    Scores.at(rows, *parts).add_to(results, "heldout/step_error")
    add_digest(results, rows)

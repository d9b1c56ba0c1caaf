"""The steps and the ensemble forecasts of a model that is judged by its statistics."""

import copy
import math
import warnings

import numpy as np
import torch
from numpy import ndarray

from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.dynamics.time_series.climate import BLOCKS, Gap, gap
from dynlearn.errors import Notice
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.held_out_rows import (
    DRAWS,
    HeldOutRows,
    against_standing_still,
    rollouts,
)
from dynlearn.evaluation.measured import without_held_out_rows
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistical_checks import OF_FORECASTS, STEP_TOLERANCE
from dynlearn.evaluation.statistics.blocks import cut
from dynlearn.evaluation.statistics.ensemble_scores import score_forecasts
from dynlearn.evaluation.statistics.lyapunov import lyapunov_spectrum
from dynlearn.sampling.auto.from_path import DETERMINED
from dynlearn.sampling.auto.residual import Residual, error_shares

FORECASTS, MEMBERS = 512, 20
ENSEMBLE_NUMBERS = 16_000_000  # of all those together; a wide state gets fewer forecasts
LEADS, MOST_LEADS = 5, 100  # correlation times, and steps at most
ERROR_STEPS = 500  # of a block, at which the memory of one-step errors is taken
SHOWN_RESIDUALS = 4000
EXPONENT_STEPS = 5000
FEWEST_FOR_PLACE = 30  # steps; with fewer, chance alone makes one point's error stand out


def noise(context: Context, results: Results) -> None:
    """Add the model's noise, and what its steps leave of the rows that it has learned from."""
    model, fitted = context.model, context.model.noise
    results.add("noise/", kind="none" if fitted is None else fitted.kind)
    if context.space.grid or context.has_inputs or not isinstance(model, Surrogate):
        return
    runs = learned_from(context).runs
    paths = [context.stacked(x) for x in runs if len(x) >= max(map(len, runs)) / BLOCKS]
    residual = Residual.along(model, paths, context.columns)
    shown = slice(None, None, 1 + len(residual.states) // SHOWN_RESIDUALS)
    results.add(
        "noise/",
        share=residual.share,
        misfit=residual.misfit,
        states=residual.states[shown, : context.columns],
        residuals=residual.forcing[shown],
    )
    if fitted is not None:
        sizes = fitted.size(residual.states)
        size = np.sqrt(np.mean(sizes**2, 0))
        results.add(
            "noise/", size=size.tolist(), sizes=sizes[shown], varies=len(fitted.varying) > 0
        )
        diffusion = size * context.dt**0.5
        results.add("noise/", diffusion=diffusion.tolist(), memory=fitted.memory.tolist())


def _undetermined(context: Context, results: Results, shares: ndarray, moves: ndarray) -> ndarray:
    """The coordinates whose steps the state does not determine, `[d]`.

    There are none if a step's error and the model's noise are both small. The rare large errors of
    the fit then count for as much as the hidden variables do, and no noise is like those.

    Args:
        context: What is judged.
        results: Hold what `noise` found.
        shares: Each coordinate's error in a step, as a share of its motion.
        moves: What the true steps add to the state, `[n, d]` in spreads.
    """
    if context.space.grid is not None:
        return np.full(len(shares), context.system.hides)
    if context.system.modes is not None:  # what they leave out acts on them
        return np.ones(len(shares), bool)
    if context.system.stochastic or context.system.recorded:
        return np.ones(len(shares), bool)
    # Any other estimate than the one that training went by could demand noise that it withheld.
    worst = results.metrics.get("noise/share") or shares.max()
    if context.model.noise is not None:
        kicks = context.dt * np.array(results.metrics["noise/size"]) / context.scale[-len(shares) :]
        worst = max(worst, error_shares(kicks, moves, context.climate.grid is not None).max())
    return (shares >= min(DETERMINED, shares.max())) & (worst >= DETERMINED)


def _add_places(context: Context, results: Results, errors: ndarray, moves: ndarray) -> None:
    """Where on its grid a step misses most, from `[n, dim]` errors and true moves."""
    grid = context.space.grid
    assert grid is not None
    squares, motion = (np.square(grid.as_fields(x)).mean((0, 1)) for x in (errors, moves))
    if len(errors) >= FEWEST_FOR_PLACE:
        worst = [int(i) for i in np.unravel_index(squares.argmax(), squares.shape)]
        unevenness = np.sqrt(squares.max() / np.median(squares))
        results.add("closure/", worst_point=worst, worst_point_ratio=unevenness)
    at_a_wall = np.ones(grid.points, bool)
    at_a_wall[tuple(slice(None) if wraps else slice(1, -1) for wraps in grid.periodic)] = False
    if at_a_wall.any():  # where a wall holds the value, it has no motion of its own
        usual = max(motion[at_a_wall].mean(), motion.mean())
        results.add("closure/", wall_error=math.sqrt(squares[at_a_wall].mean() / usual))


def steps(context: Context, results: Results) -> None:
    """Add the errors of single steps, and of ensemble forecasts where the state leaves room."""
    held, forecaster = HeldOutRows(context), without_held_out_rows(context)
    errors, moves = held.step_errors(forecaster)
    ratio, error = against_standing_still(errors, moves)
    results.add("skill/", step_ratio=ratio, step_ratio_se=error)
    shares = np.full(context.columns, ratio)
    if context.climate.grid is None and context.system.modes is None:
        shares = error_shares(errors.mean(1), moves, lattice=False)
    judged = _undetermined(context, results, shares, moves)
    results.add("closure/", step_error=shares.max(), determined=not judged.any())
    if not judged.any():
        results.add(
            "closure/",
            step_error_limit=STEP_TOLERANCE,
            held_out_steps=len(held.places(len(held.rows), 1)),
        )
    if context.space.grid is not None:
        _add_places(context, results, errors.mean(1), moves)
        return
    # What modes leave out is no noise, so a reduced model is judged as a coarse grid is.
    if context.system.reduces and not context.system.stochastic:
        return
    # The noise of a measurement widens the errors, and rightly not the ensembles.
    calibrated = judged & (not context.system.recorded)
    _add_ensembles(context, results, held, forecaster, calibrated)
    if calibrated.any():
        _add_error_memory(context, results, held, calibrated)


def _add_ensembles(
    context: Context, results: Results, held: HeldOutRows, model: Surrogate, judged: ndarray
) -> None:
    leads = max(min(LEADS * context.climate.memory, MOST_LEADS, held.longest // 4), 1)
    count = min(FORECASTS, max(ENSEMBLE_NUMBERS // (MEMBERS * leads * context.columns), BLOCKS))
    errors, moves = held.errors(model, held.places(count, leads), leads, MEMBERS, 1)
    finite = np.isfinite(errors).all((1, 2, 3))
    results.add("closure/", failed_forecasts=(~finite).sum(), forecasts=len(finite))
    if finite.sum() < 2:
        return
    ratio, error = min(against_standing_still(errors[:, :, i], moves[:, i]) for i in range(leads))
    results.add("skill/", ensemble_ratio=ratio, ensemble_ratio_se=error)
    pooled, counted = context.climate.grid is not None, judged | ~judged.any()
    scores = score_forecasts(errors[finite], 0 * moves[finite], pooled, counted)
    curves = {key: x for key, x in vars(scores).items() if not isinstance(x, Gap)}
    results.add("closure/by_lead/", curves)
    results.add("closure/", {key: x[-1] for key, x in curves.items()}, lead=leads * context.dt)
    if judged.any():
        for name, found in (("spread_ratio", scores.ratio), ("ranks", scores.ranks)):
            results.add_gap(f"closure/{name}", found, OF_FORECASTS[name][1])


def _errors_along(context: Context, blocks: ndarray) -> ndarray:
    """Of the model's mean step along `[blocks, time, row]` rows, as `[blocks, steps, d]`."""
    starts, d = context.stacked(blocks[:, :-1]), context.columns
    draws = 1 if isinstance(context.model, Surrogate) else DRAWS
    ends = rollouts(context, context.model, np.concatenate(starts).repeat(draws, 0), 1)
    ends = ends[..., :d].reshape(*starts.shape[:2], draws, d)
    return context.space.difference(blocks[:, context.delays :, None, :d], ends).mean(2)


def _add_error_memory(
    context: Context, results: Results, held: HeldOutRows, judged: ndarray
) -> None:
    """Whether successive errors are as alike along the model's own run as along the true one."""
    length = max(min(len(held.rows) // BLOCKS, held.longest, ERROR_STEPS), context.delays + 2)
    blocks = cut(held.runs, length)
    true = np.array(blocks[:: max(len(blocks) // BLOCKS, 1)])
    starts = context.stacked(true[:, : context.delays])[:, 0]
    ours = rollouts(context, context.model, starts.repeat(DRAWS, 0), length, seed=0)
    errors, own = (_errors_along(context, x) for x in (true, ours))
    if not own.std() >= 1e-6 * errors.std():  # it has no noise, or it has blown up
        return

    def moments(x: ndarray) -> ndarray:
        found = np.stack([x[:, 1:] * x[:, :-1], x[:, 1:] ** 2], 1).mean(2)[..., judged]
        return found if context.climate.grid is None else found.mean(2, keepdims=True)

    found = gap(moments(errors), moments(own), lambda x: abs(x).max(), lambda x: x[0] / x[1])
    results.add_gap("closure/error_memory", found, OF_FORECASTS["error_memory"][1])


def exponents(context: Context, results: Results) -> None:
    """Add the Lyapunov exponents of the model without its noise, unless a rollout has failed."""
    section, model = context.settings, context.model
    if not isinstance(model, Surrogate) or results.metrics.get("failures/total"):
        return
    states = context.stacked(learned_from(context).runs[0])
    starts = spread_evenly(torch.from_numpy(states), section.members)[:, : model.dim]
    if context.values is not None:
        model = copy.copy(model)
        model.fixed = dict(zip(model.space.parameters, context.values.tolist(), strict=True))
    count, k = (
        min(context.steps(section.duration), EXPONENT_STEPS),
        min(section.exponents, model.dim),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # its remedies are for those who call it
        found = lyapunov_spectrum(
            model, starts, None, max(count, 16), context.steps(section.transient), k
        )
    results.add("lyapunov/", learned=found.mean.tolist(), learned_se=found.mean_error.tolist())

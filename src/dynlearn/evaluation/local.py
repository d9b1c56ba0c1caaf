"""Errors at held-out states: losses and derivatives."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.time_series.means import GROUPS, standard_error
from dynlearn.errors import RunFailed, notice
from dynlearn.evaluation.context import NOISE, Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.scores import Scores, add_digest
from dynlearn.evaluation.statistics import derivatives as errors
from dynlearn.evaluation.statistics.small_dt import small_dt_ratio
from dynlearn.losses import Method, Objective
from dynlearn.sampling.trajectories import StateSet


def _held_out(context: Context) -> StateSet:
    shared = context.shared
    return context.run.validation if shared is None else StateSet.of([shared.states])


def _rows(context: Context, most: int | None = None) -> Tensor:
    rows, count = context.run.sampler.segment_rows(_held_out(context)), context.settings.heldout
    return spread_evenly(rows, min(count, most or count))


def _states(context: Context, most: int | None = None) -> Tensor:
    return _held_out(context).states[_rows(context, most)].to(context.device)


def _mean_losses(
    context: Context, objective: Objective, label: str, results: Results | None = None
) -> dict[str, tuple[float, float]]:
    """Each term and the `total`, with its standard error over long runs of segments.

    Any `results` are given each term's scores in those runs.
    """
    run, size, held = context.run, context.space.compared, _held_out(context)
    starts = replace(held, states=held.states.to(run.dtype))
    order = objective.method.highest_order
    width = objective.probe.width(size)
    if order == 2 and (width > errors.DENSE_UP_TO or not context.has_hessians):
        return {"total": (np.nan, np.nan)}
    if width > errors.DENSE_UP_TO:
        width = errors.DIRECTIONS
        objective = replace(objective, method=replace(objective.method, directions=width))
    numbers = (objective.m + 1) * (size * width**order + context.system.dim)
    rows = _rows(context, max(4 * errors.WORK_NUMBERS // numbers, GROUPS))
    groups = rows.tensor_split(min(GROUPS, len(rows)))
    generator = context.generator(NOISE)
    means: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(groups)))
    with context.workers.progress(label, len(rows)) as tick:
        for i, group in enumerate(groups):
            for piece in group.split(max(errors.PIECE_NUMBERS // numbers, 1)):
                batch = run.sampler.batch(objective, starts, piece, generator)
                terms = objective.terms(batch)
                for name, value in (terms | {"total": objective.total(terms)}).items():
                    means[name][i] += float(value) * len(piece) / len(group)
                tick(len(piece))
    sizes = np.array([len(group) for group in groups])
    if results is not None:
        states = [held.states[group].double().numpy() for group in groups]
        how = run.settings.system.dt, objective.m, width
        for name in means.keys() - {"total"}:
            Scores.at(states, means[name] * sizes, sizes, *how).add_to(results, f"heldout/{name}")
        add_digest(results, held.states.double().numpy())
    return {k: (float(np.average(x, 0, sizes)), float(standard_error(x))) for k, x in means.items()}


def heldout(context: Context, results: Results, prefix: str = "heldout/") -> None:
    """Add the data and Jacobian losses under `prefix`, in physical units whatever training used."""
    method = Method(alpha_jac=float(not context.system.recorded))
    objective = replace(context.run.objective(context.model, method), units=None)
    scored = results if prefix == "heldout/" else None
    for name, (value, error) in _mean_losses(context, objective, "Held-out losses", scored).items():
        if name != "total":
            results.add(prefix, {name: value, f"{name}_se": error})


def cross_loss(context: Context, results: Results) -> None:
    """Evaluate the model under each method's whole objective."""
    chosen = {name: Method(**x.model_dump()) for name, x in context.settings.objectives.items()}
    for name, method in ({"naive": Method()} | chosen).items():
        objective = context.run.objective(context.model, method)
        try:
            value, error = _mean_losses(context, objective, f"Cross loss: {name}")["total"]
        except RunFailed as failure:
            notice(f"cross_loss/{name} was not computed. {failure}")
            value = error = np.nan
        results.add("cross_loss/", {name: value, f"{name}_se": error})


def derivatives(context: Context, results: Results) -> None:
    """Compare values, Jacobians, Hessians and spectral radii at held-out states."""
    fields, probe = context.compared, context.probe
    states = _states(context, 20_000)[:, : context.space.read]
    scale = (context.shared or context.run).scale.to(context.device)
    few = states if context.system.simulator is None else states[::8]
    with context.workers.progress("Derivative errors", 3) as tick:
        found = dict(vars(errors.jacobian_errors(*fields, states, probe, scale)))
        parts = found.pop("parts")
        results.add("", found)
        used = spread_evenly(states, parts.shape[1]).cpu().numpy()
        how = context.discrete and context.run.settings.system.dt
        Scores.at(used, parts[0], parts[1], how).add_to(results, "field_error")
        Scores.at(used, parts[2], parts[3], how).add_to(results, "jacobian_error")
        add_digest(results, _held_out(context).states.double().numpy())
        tick(1)
        if context.has_hessians:
            results.add("", errors.hessian_errors(*fields, few, probe))
        tick(1)
        results.add("spectral_radius/", errors.spectral_radii(*fields, states, probe))
        tick(1)


def small_dt(context: Context, results: Results) -> None:
    """Compare the mismatch of the fields' Jacobians with that of their flow maps'."""
    system = context.system
    axes = torch.eye(min(context.space.compared, 64), context.space.compared, dtype=torch.float64)
    directions = context.probe.along(axes)
    states = _states(context, min(20_000, max(2_000_000 // (len(directions) * system.dim), 1)))
    integrator = context.run.objective(context.model).integrator
    results.add("small_dt/", small_dt_ratio(context.model, system, states, integrator, directions))

"""Results on measurements: the bad rows, the noise, the true states and the exponents' errors."""

import copy
from typing import Any

import numpy as np
import torch

from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.models import model_class
from dynlearn.optimizers.shooting.determinism import chaos_evidence, error_buildup
from dynlearn.optimizers.shooting.long_run import memory_of
from dynlearn.optimizers.shooting.screening import KINDS
from dynlearn.optimizers.shooting.series import embed
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.optimizers.shooting.uncertainty import exponent_uncertainty
from dynlearn.progress import AtMost

SHOWN_ROWS = 2000
OVERVIEW_ROWS, OVERVIEW_COLUMNS = 20_000, 4  # of the whole record, for its figure
LISTED_FAULTS = 100  # in the metrics; the arrays hold them all


def add_record(context: Context, results: Results) -> None:
    """Add the length of the data, their bad rows and any drift to the `results`."""
    sampler: Any = context.run.sampler
    if not hasattr(sampler, "screened"):  # a user's own sampler may not look for bad rows
        return
    faults, drift, names = sampler.screened.faults, sampler.drift, sampler.system.column_names
    pieces = [x[:, : len(names)] for x in sampler.screened.pieces]
    listed = [f"{x.kind}, rows {x.first} to {x.first + x.count - 1}" for x in faults]
    results.add(
        "data/",
        rows=sum(map(len, pieces)),
        correlation_rows=memory_of(pieces),
        drift=drift and drift.sentence(names),
        bad_rows=sum(x.count for x in faults),
        faults=listed[:LISTED_FAULTS],
        columns=np.array(names + sampler.system.input_names),
    )
    if faults or drift:
        bad = [(x.first + i, x.column, KINDS.index(x.kind)) for x in faults for i in range(x.count)]
        table, rows = np.array(bad, int).reshape(-1, 3), sampler.as_read
        places = np.union1d(np.arange(0, len(rows), 1 + len(rows) // OVERVIEW_ROWS), table[:, 0])
        shown = rows[places, : min(len(names), OVERVIEW_COLUMNS)]
        results.add("data/", record=shown, record_rows=places, bad=table)


def without_held_out_rows(context: Context) -> Surrogate:
    """The model or, if that has learned from a record's held-out rows too, a twin that has not."""
    run, source = context.run, context.run.settings.source
    if not (context.system.recorded and model_class(run.settings.model.name).noisy_map):
        return context.model
    if source is not None and source.system.get("path") != run.settings.system.parameters["path"]:
        return context.model
    twin = run.new_model(all_rows=False).to(context.device)
    twin.noise = context.model.noise
    return twin


def refitted(context: Context) -> MultipleShooting:
    """Find the true states behind the data again, for a stored model, by fitting a copy of it."""
    run, model = context.run, copy.deepcopy(context.model).cpu().requires_grad_()
    fit = run.shooting(model)
    with context.workers.progress("Fitting the states", AtMost(fit.max_steps)) as tick:
        while not fit.finished:
            fit.step()
            tick(1)
    return fit


def start_from_fitted_states(context: Context, fit: MultipleShooting) -> None:
    """Start rollouts from the `fit`'s states: noise may put measured ones outside the basin."""
    pieces = [x for x in fit.fitted_states() if len(x) > (fit.delays or 1)]
    states = embed(pieces, fit.delays, context.space.forced)
    context.settled_states = torch.from_numpy(np.concatenate(states))


def fit_states(context: Context, results: Results) -> None:
    """Give the `context` its fit, and the states to start from. The `results` get nothing."""
    context.fit = context.fit or refitted(context)
    start_from_fitted_states(context, context.fit)


def add_fit(context: Context, results: Results, fit: MultipleShooting | None = None) -> None:
    """Add the noise levels of the `fit`, and widen the exponents' errors by its uncertainty."""
    fit = fit or context.fit or refitted(context)
    own = fit.network is context.model.learned.networks[0]
    longest = int(np.argmax([len(x) for x in fit.pieces]))
    rows = {"measured": fit.pieces[longest], "fitted": fit.fitted_states()[longest]}
    heldout = context.run.rows(context.run.validation)
    results.add(
        "data/",
        {key: x[:SHOWN_ROWS, : len(fit.noise)] for key, x in rows.items()},
        noise=fit.noise.tolist(),
        noise_share=(fit.noise / fit.scale).tolist(),
        delays=fit.delays,
        error_buildup=error_buildup(fit, heldout),
    )
    if not (learned := results.metrics.get("lyapunov/learned")):
        return
    seed, progress = context.run.settings.seed, context.workers.progress
    found = exponent_uncertainty(fit, len(learned), seed=seed, progress=progress)
    evidence = chaos_evidence(fit, heldout, found)
    if own and found.bounded:  # these come from more and longer rollouts
        results.add("lyapunov/", learned=found.exponents.tolist())
        sampling = found.sampling_error
    else:
        sampling = np.array(results.metrics["lyapunov/learned_se"], float)
    widening = np.hypot(found.deviation, sampling) / np.hypot(found.deviation, found.sampling_error)
    results.add(
        "lyapunov/learned_",
        se=np.hypot(found.deviation, sampling).tolist(),
        sampling_se=sampling.tolist(),
        half_width=(found.half_width * widening).tolist(),
        fixed=(found.fixed & evidence.deterministic).tolist(),
    )
    if np.isfinite((record := found.along_record).half_width):
        results.add("data/", lambda1=record.value, lambda1_half_width=record.half_width)
    results.add(
        "data/",
        chaotic=evidence.chaotic,
        chaos_evidence=evidence.reason,
        linear_error_ratio=evidence.error_ratio,
    )

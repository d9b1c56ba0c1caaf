"""Results of a multiple-shooting fit: the noise, the true states and the exponents' errors."""

import copy

import numpy as np
import torch

from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.measurements.determinism import chaos_evidence
from dynlearn.measurements.series import embed
from dynlearn.measurements.shooting import MultipleShooting
from dynlearn.measurements.uncertainty import exponent_uncertainty
from dynlearn.progress import AtMost
from dynlearn.samplers.recorded import rows_of

SHOWN_ROWS = 2000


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
    context.settled_states = torch.from_numpy(np.concatenate(embed(pieces, fit.delays)))


def add_fit(context: Context, results: Results, fit: MultipleShooting) -> None:
    """Add the noise levels of the `fit`, and widen the exponents' errors by its uncertainty."""
    own = fit.network is context.model.learned.networks[0]
    longest = int(np.argmax([len(x) for x in fit.pieces]))
    rows = {"measured": fit.pieces[longest], "fitted": fit.fitted_states()[longest]}
    results.add("data/", {key: x[:SHOWN_ROWS] for key, x in rows.items()})
    shares = (fit.noise / fit.scale).tolist()
    results.add("data/", noise=fit.noise.tolist(), noise_share=shares, delays=fit.delays)
    if not (learned := results.metrics.get("lyapunov/learned")):
        return
    seed, progress = context.run.settings.seed, context.workers.progress
    found = exponent_uncertainty(fit, len(learned), seed=seed, progress=progress)
    evidence = chaos_evidence(fit, rows_of(context.run.validation, len(fit.scale)), found)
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
    results.add("data/", chaotic=evidence.chaotic, chaos_evidence=evidence.reason)
    results.add("data/", linear_error_ratio=evidence.error_ratio)

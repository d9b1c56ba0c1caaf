"""Whether errors come from the field or from where it goes, and what lies off the attractor."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.time_series.means import mean, standard_error
from dynlearn.evaluation.context import CAPTURE, Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.capture import CaptureRule, scan_captures
from dynlearn.evaluation.statistics.curvature import curvature_lengths, median_estimate
from dynlearn.evaluation.statistics.ensemble import roll_ensemble
from dynlearn.systems.base import normal


def cross_spectrum(context: Context, results: Results) -> None:
    """Compute the exponents of each field's Jacobians along each field's trajectories."""
    plan = replace(context.plan, k=min(context.settings.cross_exponents, context.plan.k))
    system, members = context.system, slice(context.settings.cross_members)
    ensembles = {"true_on_true": context.reference, "learned_on_learned": context.learned}
    flows = {"true": context.true_flow, "learned": context.learned_flow}
    for tangent, driver in (("learned", "true"), ("true", "learned")):
        name = f"{tangent}_on_{driver}"
        flow = system.stepping.crossed(flows[driver], flows[tangent])
        # A stiff solver needs the two fields to share their linear part.
        if system.stiff_split() is None or flow.field.stiff_split() is not None:
            starts, label = context.starts[members], f"Spectrum, {tangent} on {driver}"
            ensembles[name] = roll_ensemble(flow, starts, plan, context.workers, label)
    true = mean(context.reference.exponents[members, : plan.k])
    for name, ensemble in ensembles.items():
        exponents = ensemble.exponents[members][ensemble.finite[members], : plan.k]
        median, error = median_estimate(exponents[:, 0])
        found = {"": mean(exponents).tolist(), "_se": standard_error(exponents).tolist()}
        mse = np.mean((mean(exponents) - true) ** 2)
        results.add(f"cross_spectrum/{name}", found, _median=median, _median_se=error, _mse=mse)


def curvature_length(context: Context, results: Results) -> None:
    """The median of ‖J‖ / ‖H‖ for each field, on the states that each field visits."""
    sources = {
        "true": (context.system, context.reference),
        "learned": (context.model, context.learned),
    }
    step = 1e-3 * context.scale.min()
    with context.workers.progress("Curvature lengths", 4) as tick:
        for place, (_, ensemble) in sources.items():
            states = ensemble.snapshots[0]
            states = context.tensor(states[np.isfinite(states).all(1)])
            for name, (field, _) in sources.items():
                lengths = curvature_lengths(field, states, step)
                median, error = median_estimate(lengths)
                found = {"": median, "_se": error, "_values": lengths}
                results.add(f"curvature_length/{name}_on_{place}", found)
                tick(1)


def _scan(
    context: Context, states: Tensor, directions: Tensor, sizes: list[float], rule: CaptureRule
) -> dict[str, Any]:
    system, states = context.system, states.to(context.device)
    duration = context.settings.capture.duration or context.duration / 5
    directions = pad(directions, (0, system.space.full - context.space.compared))
    steps = max(round(duration / context.dt), 2)
    trial = (states, directions, sizes, steps, rule, context.workers)
    starts = states[:, : min(context.space.compared, 64)].cpu().numpy()
    found = vars(scan_captures(context.learned_flow, *trial)) | {"starts": starts}
    if context.measured:
        # A displaced state may leave the true attractor's basin too. That is the floor.
        true = scan_captures(context.true_flow, *trial, "Capture scan, reference")
        found["reference_captured"] = true.captured
    return found


def directional_capture(context: Context, results: Results) -> None:
    """Run the paper's capture scan, for a system that names its weakest direction."""
    if (protocol := context.system.capture) is None:
        return
    pool, size = context.run.validation.states, context.space.compared
    low = pool[pool[:, protocol.coordinate] < protocol.below]
    if not len(states := spread_evenly(low, context.settings.capture.states)):
        return
    support = KDTree(context.run.training.states[:, :size].numpy())
    rule = CaptureRule(support, np.ones(size), protocol.localised_radius, protocol.support_distance)
    down = -torch.eye(size)[protocol.coordinate]
    results.add("capture/", _scan(context, states, down, list(protocol.displacements), rule))


def random_capture(context: Context, results: Results) -> None:
    """Run a capture scan in random directions. A displacement is an RMS over scaled coordinates."""
    run, size, scale = context.run, context.space.compared, context.scale
    count = context.settings.capture.states
    noise = context.probe.along(normal(context.generator(CAPTURE), count, size))
    directions = noise / noise.square().mean(1, keepdim=True).sqrt() * run.scale[:size]
    sets = (run.training, max(1_000_000 // size**2, 2000)), (run.validation, 1000)
    known, held_out = (spread_evenly(x.states, n)[:, :size].numpy() / scale for x, n in sets)
    support = KDTree(known)
    at_rest = (context.typical.std < 0.05 * scale).all()
    rule = CaptureRule(
        support,
        scale,
        localised_radius=0 if at_rest else 0.1 * size**0.5,
        support_distance=max(1.5 * support.query(held_out)[0].max(), 0.05 * size**0.5),
    )
    states, sizes = context.attractor_states(count), context.settings.capture.displacements
    results.add("random_capture/", _scan(context, states, directions, sizes, rule))

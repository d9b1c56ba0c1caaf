"""Whether errors come from the field or from where it goes, and what lies off the attractor."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.diagnostics.capture import CaptureRule, scan_captures
from dynlearn.diagnostics.curvature import curvature_lengths, median_estimate
from dynlearn.diagnostics.ensemble import roll_ensemble
from dynlearn.diagnostics.statistics import mean, standard_error
from dynlearn.evaluation.context import CAPTURE, Context
from dynlearn.evaluation.results import Results
from dynlearn.numerics.composite import Crossed
from dynlearn.numerics.flow import Flow, Step
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.systems.base import normal


def _crossed(driver: Flow, tangent: Flow, stepped: bool) -> Flow:
    if not stepped:
        return replace(driver, field=Crossed(driver.field, tangent.field))
    steps = Crossed(Step(driver), Step(tangent))
    return Flow(steps, Integrator("iterate", driver.dt), driver.space)


def cross_spectrum(context: Context, results: Results) -> None:
    """The spectrum of each field's Jacobians along each field's trajectories."""
    plan = replace(context.plan, k=min(context.settings.cross_exponents, context.plan.k))
    system, members = context.system, slice(context.settings.cross_members)
    ensembles = {"true_on_true": context.reference, "learned_on_learned": context.learned}
    flows = {"true": context.true_flow, "learned": context.learned_flow}
    for tangent, driver in (("learned", "true"), ("true", "learned")):
        name = f"{tangent}_on_{driver}"
        flow = _crossed(flows[driver], flows[tangent], system.stepping.discrete)
        # A stiff solver needs the two fields to share their linear part.
        if system.stiff_split() is None or flow.field.stiff_split() is not None:
            label = f"Spectrum, {name.replace('_', ' ')}"
            ensembles[name] = roll_ensemble(
                flow, context.starts[members], plan, context.workers, label
            )
    true = mean(context.reference.exponents[members, : plan.k])
    for name, ensemble in ensembles.items():
        exponents = ensemble.exponents[members][ensemble.finite[members], : plan.k]
        median, error = median_estimate(exponents[:, 0])
        found = {"": mean(exponents).tolist(), "_se": standard_error(exponents).tolist()}
        found |= {
            "_median": median,
            "_median_se": error,
            "_mse": np.mean((mean(exponents) - true) ** 2),
        }
        results.add(f"cross_spectrum/{name}", found)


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
    context: Context,
    results: Results,
    prefix: str,
    states: Tensor,
    directions: Tensor,
    displacements: list[float],
    rule: CaptureRule,
) -> None:
    system = context.system
    duration = context.settings.capture.duration or context.duration / 5
    directions = pad(directions, (0, system.space.full - system.size))
    trial = (states, directions, displacements, max(round(duration / context.dt), 2))
    results.add(prefix, scan_captures(context.learned_flow, *trial, rule, context.workers))
    results.add(prefix, {"starts": states[:, : min(system.size, 64)].cpu().numpy()})
    if context.measured:
        # A displaced state may leave the true attractor's basin too. That is the floor.
        true = scan_captures(
            context.true_flow, *trial, rule, context.workers, "Capture scan, reference"
        )
        results.add(prefix, {"reference_captured": true.captured})


def directional_capture(context: Context, results: Results) -> None:
    """The paper's scan, for a system that says where it is weakest."""
    protocol, run = context.system.capture, context.run
    if protocol is None:
        return
    pool = run.validation.states
    states = spread_evenly(
        pool[pool[:, protocol.coordinate] < protocol.below], context.settings.capture.states
    )
    if not len(states):
        return
    size = context.system.size
    support = KDTree(run.training.states[:, :size].numpy())
    rule = CaptureRule(support, np.ones(size), protocol.localised_radius, protocol.support_distance)
    down = -torch.eye(size)[protocol.coordinate]
    _scan(
        context,
        results,
        "capture/",
        states.to(context.device),
        down,
        list(protocol.displacements),
        rule,
    )


def random_capture(context: Context, results: Results) -> None:
    """Random states and directions. A displacement is an RMS over the scaled coordinates."""
    run, size, scale = context.run, context.system.size, context.scale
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
    displacements = context.settings.capture.displacements
    _scan(
        context,
        results,
        "random_capture/",
        context.attractor_states(count),
        directions,
        displacements,
        rule,
    )

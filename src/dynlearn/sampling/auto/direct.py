"""Steps, lengths and η from the reference itself, for a run that can afford thousands of calls."""

import math

import torch
from torch import Tensor

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.errors import notice
from dynlearn.sampling.auto import steps
from dynlearn.sampling.auto.scales import WIDEST_ETA, Scales, lengths, narrowed, pace
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.auto.stepping import field_steps
from dynlearn.systems.base import normal

STEEPER = 2  # times the usual mean square of the Jacobian, which perturbed states may have
SLOW_SUBSTEPS = 8  # in an interval; training takes time in proportion
STIFF_POOL = 4096  # segments, each of which costs hundreds of calls


def measure_scales(calibration: Calibration, generator: torch.Generator) -> Calibration:
    """Settle what is left, at the states of the `calibration`'s pilot run, with `generator`."""
    pilot, settings = calibration.pilot, calibration.settings
    reference = calibration.problem.reference
    assert pilot is not None
    scale = reference.space.full_scale(torch.from_numpy(pilot.scale))
    time_scale, probes = pace(reference, pilot)
    step, eta = math.inf, WIDEST_ETA
    scales = Scales(torch.from_numpy(pilot.states), scale, time_scale, pilot.period)
    if not reference.stepping.discrete:
        rows = steps.with_a_tangent(reference, probes, scale, generator)
        step = steps.safe_step(reference, rows, scale, time_scale, settings.solver.name)
    values = field_steps(calibration, step, pilot.period) | lengths(pilot)
    if (
        "system.substeps" in calibration.automatic
        and values.get("system.substeps", 0) > SLOW_SUBSTEPS
    ):
        notice(
            f"system.dt={values['system.dt']:g} takes {values['system.substeps']} solver steps, so "
            f"training is slow. system.dt={step:.1g} would serve as well."
        )
    if any(key.endswith("eta") for key in calibration.automatic):
        eta = _safe_eta(reference, scales, generator)
    values["method.eta"] = eta if settings.data.standardize else eta * float(pilot.scale.mean())
    values |= {"data.pool": STIFF_POOL} if settings.system.stiff else {}
    return calibration.with_values(values | scales.values(reference.dim))


def _safe_eta(dynamics: Dynamics, scales: Scales, generator: torch.Generator) -> float:
    states, scale = spread_evenly(scales.states, 256), scales.scale
    noise = scale * normal(generator, *states.shape)
    noise[:, dynamics.dim :] = 0
    directions = steps.with_a_tangent(dynamics, states, scale, generator)[:, 1:]

    def steepness(eta: float) -> Tensor:
        return (dynamics.actions(states + eta * noise, directions) / scale).square().sum((1, 2))

    tolerated, eta, wider = STEEPER * steepness(0).nanmean(), WIDEST_ETA, math.inf
    while eta < wider:
        found, wider = steepness(eta), eta
        lost = float(found.isnan().double().mean())
        eta = narrowed(eta, lost, float(found.nanmean() / tolerated))
    return eta

"""Work out each setting that is `auto` from the system itself."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration import diagnoses, steps, structure
from dynlearn.calibration.advance import field_steps, how_to_advance, usual_exponents
from dynlearn.calibration.pilot import MOST_STEPS, Pilot, count_turns, explore, typical_period
from dynlearn.calibration.scales import pace, with_given_scale
from dynlearn.calibration.walk import Walk
from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import notice
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.progress import Progress, tell
from dynlearn.systems.base import System, normal
from dynlearn.systems.data import Recorded

WIDEST_ETA = 0.2  # in standard deviations
FULL_JACOBIAN_UP_TO = 8  # dimensions; beyond it two Jacobian actions are the better buy
BATCH_SIZE, BATCH_SITES = 256, 640  # a stencil learns from each site of each segment
BY_OPTIMIZER = ("optimizer.name", "trainer.max_steps", "trainer.validate_every")


@dataclass(frozen=True)
class Calibration:
    values: Config  # for every key that may be `auto`
    pilot: Pilot | None = None

    def starts(self, system: System, count: int, generator: torch.Generator) -> Tensor:
        if self.pilot is None:
            return system.initial_states(count, generator)
        states = torch.from_numpy(self.pilot.states)
        chosen = spread_evenly(states, count)[
            torch.randperm(count, generator=generator) % len(states)
        ]
        # A nudge that stays within the hull of the pilot's states stays within any sane domain.
        others = states[torch.randint(len(states), (count,), generator=generator)]
        return system.space.towards(chosen, others, 0.02 if self.pilot.at_rest else 1e-3)


def by_size(system: System, settings: Settings) -> Config:
    """The values that need no call."""
    lattice = settings.model.name in ("stencil", "spectral")
    sites = BATCH_SITES * (2 if settings.model.name == "spectral" else 1)
    return structure.network_size(system.space, settings.recipe.name == "precise") | {
        "method.directions": None if system.size <= FULL_JACOBIAN_UP_TO else 2,
        "method.eta": WIDEST_ETA,
        "method.alpha_mcjac": 1,
        "evaluation.exponents": usual_exponents(system),
        "evaluation.heldout": 2000,
        "data.pool": 32_768,
        "data.calls": None,
        "data.batch_size": max(sites // system.size, 8) if lattice else BATCH_SIZE,
        "system.lattice": lattice,
        "model.keeps_mean": False,
    }


def provisional(settings: Settings, values: Config, pending: tuple[str, ...] = ()) -> Settings:
    """With the automatic keys set for which there is a value, except those `pending`."""
    known = (key for key in settings.automatic if key in values and key not in pending)
    return resolved(settings, {key: values[key] for key in known})


def run_pilot(
    system: System, walk: Walk, calls: float, progress: Progress, calls_if_stiff: float = 0
) -> Pilot:
    """A walk of about so many calls at most, which stops at once at what cannot be learned."""
    watch_angles, first = diagnoses.AngleWatch(system), system.calls_asked

    def watch(walk: Walk) -> int | None:
        watch_angles(walk)
        diagnoses.require_no_jumps(walk)
        allowed = calls if walk.explicit_step is None else max(calls, calls_if_stiff)
        if math.isinf(allowed):
            return None
        return int((allowed - (system.calls_asked - first)) / (1 if walk.iterated else 8))

    return explore(walk, MOST_STEPS, progress, watch)


def calibrate(system: System, settings: Settings, progress: Progress) -> Calibration:
    """Values that the user has set are built upon."""
    values, keys = by_size(system, settings), settings.automatic
    if isinstance(system, Recorded):
        return Calibration(values | _from_data(system, settings))
    # A system that was calibrated starts from its pilot run, also when it is resumed.
    needs_nothing = all(x in values or x.endswith((".eta", *BY_OPTIMIZER)) for x in keys)
    if needs_nothing and settings.system.time_scale is None and system.simulator is None:
        return Calibration(values)
    generator = torch.Generator().manual_seed(settings.data.seed)
    cap = settings.system.parameters.get("max_calls")
    walk = Walk(system, system.initial_states(1, generator)[0].numpy())
    pilot = run_pilot(system, walk, math.inf if cap is None else max(cap / 5, 600), progress)
    diagnoses.require_bounded(pilot)
    jacobians = diagnoses.affordable_jacobians(system, 400) // (1 if cap is None else 4)
    if not pilot.at_rest and diagnoses.conserves_volume(system, walk, jacobians):
        notice(diagnoses.CONSERVATIVE)
    pilot = with_given_scale(pilot, settings)
    values |= how_to_advance(system, pilot, settings, generator)
    values |= model_for(system, settings, pilot, values, system.calls_left, progress)
    return Calibration(values | from_pilot(system, pilot, settings, values, generator), pilot)


def model_for(
    system: System,
    settings: Settings,
    pilot: Pilot,
    values: Config,
    calls: float,
    progress: Progress,
) -> Config:
    """The model, if none was named, and all that follows from which it is."""
    keys = settings.automatic
    found: Config = {}
    scale = system.space.full_scale(torch.from_numpy(pilot.scale))
    if "model.name" in keys or (settings.model.name == "spectral" and "model.keeps_mean" in keys):
        form = structure.examine(system, torch.from_numpy(pilot.states), scale)
        found = {"model.keeps_mean": form.keeps_mean, "system.lattice": form.ring}
        if "model.name" in keys:
            found |= structure.choose_model(system, form, provisional(settings, values), calls)
            tell(progress, f"Chose model={found['model.name']}: {found['model.reason']}.")
        sized = by_size(system, provisional(settings, found))
        found |= {"data.batch_size": sized["data.batch_size"]}
        found["system.lattice"] |= sized["system.lattice"]
    if found.get("model.name", settings.model.name) == "spectral" and system.stepped:
        # Its linear part takes the stiffness, so a field fits the step.
        found |= {"system.learn_as": "field"} | ({"system.substeps": 1} if system.is_map else {})
    return found


def shape_space(system: System, settings: Settings, states: Tensor) -> None:
    """Tell the system what has been found out about its coordinates."""
    if settings.system.lattice:
        system.space = replace(system.space, lattice=True)
    if settings.model.name == "spectral" and system.simulator is not None:
        system.space = structure.with_smooth_noise(system.space, states, settings.model.keeps_mean)


def lengths(pilot: Pilot) -> Config:
    period, settling = pilot.period, pilot.settling
    return {
        "system.transient": 0.0 if pilot.at_rest else max(10 * period, min(settling, 50 * period)),
        "data.duration": settling / 2 if pilot.at_rest else 60 * period,
        "evaluation.transient": min(2 * settling, 30 * period) if pilot.at_rest else 10 * period,
        "evaluation.duration": min(2 * settling if pilot.at_rest else math.inf, 100 * period),
    }


def from_pilot(
    system: System, pilot: Pilot, settings: Settings, known: Config, generator: torch.Generator
) -> Config:
    """Steps, lengths and η, from a few thousand calls."""
    scale = system.space.full_scale(torch.from_numpy(pilot.scale))
    (time_scale, probes), step = pace(system, pilot), math.inf
    if not system.stepped:
        rows = steps.with_a_tangent(system, probes, scale, generator)
        step = steps.safe_step(system, rows, scale, time_scale, settings.solver.name)
    values = field_steps(system, settings, step, pilot.period) | lengths(pilot)
    wants_eta = any(key.endswith("eta") for key in settings.automatic)
    eta = _safe_eta(system, pilot, scale, generator) if wants_eta else WIDEST_ETA
    if known["system.stiff"]:  # each of its steps costs hundreds of calls
        values["data.pool"] = 4096
    return values | {
        "system.scale": pilot.scale.tolist(),
        "system.time_scale": time_scale,
        "method.eta": eta if settings.data.standardize else eta * float(pilot.scale.mean()),
    }


def _safe_eta(dynamics: Dynamics, pilot: Pilot, scale: Tensor, generator: torch.Generator) -> float:
    """Halve η until most perturbed states are in the domain, and the field there is not wild."""
    states = spread_evenly(torch.from_numpy(pilot.states), 256)
    noise = scale * normal(generator, *states.shape)
    noise[:, dynamics.dim :] = 0
    directions = steps.with_a_tangent(dynamics, states, scale, generator)[:, 1:]

    def steepness(eta: float) -> Tensor:
        return (dynamics.actions(states + eta * noise, directions) / scale).square().sum((1, 2))

    usual, eta = steepness(0).nanmean(), WIDEST_ETA
    while eta > WIDEST_ETA / 16:
        found = steepness(eta)
        if found.isnan().double().mean() <= 0.2 and found.nanmean() <= 2 * usual:
            break
        eta /= 2
    return eta


def _from_data(system: Recorded, settings: Settings) -> Config:
    states, dt = torch.cat(system.trajectories), system.interval
    scale = states.std(0)
    rates = torch.cat([x.diff(dim=0) for x in system.trajectories]) / scale / dt
    time_scale = float(rates.square().mean() ** -0.5)
    if dt > time_scale and not settings.shoots:  # which has said so
        notice("Successive rows are far apart on the attractor. Sample more densely if you can.")
    turns = sum((count_turns(x.numpy()) for x in system.trajectories), np.zeros(system.dim))
    period = typical_period(turns, len(states) * dt)
    return {
        "system.dt": dt,
        "system.substeps": math.ceil(dt / (0.2 * time_scale)),
        "system.rollout_dt": 0.1 * time_scale,
        "system.scale": scale.tolist(),
        "system.time_scale": time_scale,
        "system.transient": 0.0,
        "data.duration": len(states) * dt,
        "method.eta": 0.0,
        "evaluation.transient": 10 * period,
        "evaluation.duration": 100 * period,
    }

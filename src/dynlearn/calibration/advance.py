"""How a system and its model are advanced: as a field or by steps, and by which solver."""

import math

import torch

from dynlearn.calibration import diagnoses, steps
from dynlearn.calibration.pilot import Pilot
from dynlearn.calibration.scales import given_scale, pace
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError, notice
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.simulators.counted import STEPS_A_PERIOD
from dynlearn.systems.base import System, normal


def usual_exponents(system: System) -> int:
    return system.dim if system.dim <= 40 else 20


def how_to_advance(
    system: System, pilot: Pilot, settings: Settings, generator: torch.Generator, count: int = 256
) -> Config:
    """Check the user's functions on the attractor, and settle whether the system is stiff and
    whether it is learned as a field. `count` states are looked at."""
    keys, section, space = settings.automatic, settings.system, system.space
    scale, simulator = space.full_scale(torch.from_numpy(pilot.scale)), system.simulator
    dt = pilot.period / STEPS_A_PERIOD if "system.dt" in keys else section.dt
    stiff = diagnoses.is_stiff(pilot, dt) if "system.stiff" in keys else section.stiff
    values: Config = {"system.stiff": stiff, "system.learn_as": "map" if stiff else "field"}
    if simulator is None:
        return values
    values |= {"evaluation.heldout": 512} if stiff else {}
    simulator.scale = scale
    if stiff:
        system.steps_by(steps.implicit_integrator(dt, 1, scale))
    elif section.learn_as == "map" and not system.is_map:
        system.stepped = True
    few = spread_evenly(torch.from_numpy(pilot.states), max(count // 8, 3))
    simulator.verify(few, scale * normal(generator, len(few), 2, space.full), STEPS_A_PERIOD * dt)
    if not system.stepped:
        return values
    time_scale, probes = pace(system, pilot, count)
    sampled = spread_evenly(
        probes, max(diagnoses.affordable_jacobians(system, 640 // system.dim) // 2, 2)
    )
    eigenvalues = steps.multipliers(system.flow_over(None, probes), sampled[:16])
    exponents = steps.resolved_exponents(eigenvalues, 1e-2 if stiff else 1e-7)
    values["evaluation.exponents"] = min(exponents, usual_exponents(system))
    if not stiff and not system.is_map:
        return values | {"system.dt": dt, "system.substeps": math.ceil(10 * dt / time_scale)}
    if stiff:
        rows = steps.with_a_tangent(system, probes, scale, generator)
        substeps = steps.tangent_substeps(system, rows, scale, dt)
        system.steps_by(steps.implicit_integrator(dt, substeps, scale))
        return values | {"system.dt": dt, "system.substeps": substeps}
    needed = None if section.kind == "map" else steps.field_substeps(eigenvalues, dt, time_scale)
    as_field = section.learn_as == "field" if "system.learn_as" not in keys else bool(needed)
    return values | {
        "system.dt": dt,
        "system.learn_as": "field" if as_field else "map",
        "system.substeps": (needed or 4) if as_field else 1,
    }


def field_steps(system: System, settings: Settings, step: float, period: float) -> Config:
    """The interval and the solver's steps, given the longest step that is accurate."""
    if system.stepped:
        return {"system.rollout_dt": None}
    keys, step = settings.automatic, min(step, (system.space.period or math.inf) / 12)
    dt = min(step, period / STEPS_A_PERIOD) if "system.dt" in keys else settings.system.dt
    substeps = math.ceil(dt / step - 1e-9)
    if "system.substeps" in keys and substeps > 8 and settings.recipe.name != "precise":
        notice(
            f"system.dt={dt:g} takes {substeps} solver steps, so training is slow. "
            f"system.dt={step:.1g} would serve as well."
        )
    return {"system.dt": dt, "system.substeps": substeps, "system.rollout_dt": step}


def integrator_of(settings: Settings, long: bool = False) -> Integrator:
    """The model's, for a segment of training or for a `long` rollout."""
    system, solver = settings.system, settings.solver
    if system.learn_as == "map":
        return Integrator("increment", system.dt)
    step = (system.rollout_dt, 1) if long and system.rollout_dt else (system.dt, system.substeps)
    if settings.model.name == "spectral" and system.stiff:  # its substeps are the reference's
        step = system.dt, 1
    return Integrator(solver.name, *step, solver.rtol, solver.atol)


def advance_as_set(system: System, settings: Settings) -> None:
    """Give the reference the integrator that the settled settings call for."""
    section, solver = settings.system, settings.solver
    if system.simulator is not None and section.scale is not None:
        system.simulator.scale = system.space.full_scale(given_scale(settings, system.dim))
    if section.stiff:
        if section.learn_as != "map" and settings.model.name != "spectral":
            raise UserError(
                "system.learn_as=field: a stiff field is learned by its step. Leave it out, or add "
                "system.stiff=false."
            )
        scale = system.space.full_scale(given_scale(settings, system.dim))
        system.steps_by(steps.implicit_integrator(section.dt, section.substeps, scale))
    elif not system.is_map:
        system.steps_by(
            Integrator(solver.name, section.dt, section.substeps, solver.rtol, solver.atol)
        )
        system.stepped = section.learn_as == "map"
    if section.learn_as == "map" and system.known is not None:
        raise UserError(
            "system.known is a part of a field, and this system is stiff or has "
            "system.learn_as=map, so its step is learned. Leave system.known out."
        )

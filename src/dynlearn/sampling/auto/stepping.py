"""Choosing whether the field or the step is learned, and which solver advances the reference."""

import math

import torch

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.stepping import FieldStepping, MapStepping
from dynlearn.errors import UserError
from dynlearn.models import model_class
from dynlearn.sampling.auto import diagnoses, steps
from dynlearn.sampling.auto.scales import given_scale, pace
from dynlearn.sampling.auto.sizes import usual_exponents
from dynlearn.sampling.auto.state import Calibration
from dynlearn.systems.base import normal
from dynlearn.systems.problem import Problem
from dynlearn.systems.simulators.counted import STEPS_A_PERIOD

STIFF_HELDOUT = 512  # held-out segments, each of which takes hundreds of calls
# A step that shrinks a direction by more than this leaves its exponent to the solver's error.
LEAST_MULTIPLIER, LEAST_IMPLICIT_MULTIPLIER = 1e-7, 1e-2


def choose_stepping(
    calibration: Calibration, generator: torch.Generator, count: int
) -> Calibration:
    """Check the user's functions on the attractor, and settle stiffness and stepping.

    Args:
        calibration: With its pilot run.
        generator: Draws the directions in which derivatives are checked.
        count: How many of the pilot's states are looked at.
    """
    pilot, keys, section = calibration.pilot, calibration.automatic, calibration.settings.system
    assert pilot is not None
    solver = calibration.settings.solver.name
    scale = calibration.problem.space.full_scale(torch.from_numpy(pilot.scale))
    problem = calibration.problem.with_scale(scale)
    dt = pilot.period / STEPS_A_PERIOD if "system.dt" in keys else section.dt
    stiff = diagnoses.is_stiff(pilot, dt) if "system.stiff" in keys else section.stiff
    values: Config = {"system.stiff": stiff, "system.learn_as": "map" if stiff else "field"}
    if problem.simulator is None:
        return calibration.with_values(values)

    few = spread_evenly(torch.from_numpy(pilot.states), max(count // 8, 3))
    directions = scale * normal(generator, len(few), 2, len(scale))
    exact = problem.simulator.verify(few, directions, STEPS_A_PERIOD * dt)
    values["system.derivatives"] = "given" if exact else "differences"
    if calibration.with_values(values).settings.system.derivatives == "differences":
        problem = problem.by_differences()
    if stiff:
        problem = problem.advanced_by(steps.implicit_integrator(dt, 1, scale))
    elif section.learn_as == "map" and not problem.is_map:
        problem = problem.advanced_by(Integrator(solver, dt), MapStepping())
    if not problem.stepping.discrete:
        return calibration.with_values(values, problem)

    reference = problem.reference
    time_scale, probes = pace(reference, pilot, count)
    jacobians = max(diagnoses.affordable_jacobians(problem, 640 // reference.dim) // 2, 2)
    sampled = spread_evenly(probes, jacobians)[:16]
    eigenvalues = steps.multipliers(reference.flow_over(None, probes), sampled)
    least = LEAST_IMPLICIT_MULTIPLIER if stiff else LEAST_MULTIPLIER
    exponents = min(steps.resolved_exponents(eigenvalues, least), usual_exponents(problem))
    values |= {"evaluation.exponents": exponents, "system.dt": dt}
    if stiff:
        rows = steps.with_a_tangent(reference, probes, scale, generator)
        substeps = steps.tangent_substeps(reference, rows, scale, dt)
        problem = problem.advanced_by(steps.implicit_integrator(dt, substeps, scale))
        values["evaluation.heldout"] = STIFF_HELDOUT
    elif problem.is_map:
        needed = not reference.whole_times and steps.field_substeps(eigenvalues, dt, time_scale)
        as_field = bool(needed) if "system.learn_as" in keys else section.learn_as == "field"
        values["system.learn_as"] = "field" if as_field else "map"
        substeps = (needed or 4) if as_field else 1
    else:
        substeps = math.ceil(10 * dt / time_scale)
        problem = problem.advanced_by(Integrator(solver, dt, substeps))
    return calibration.with_values(values | {"system.substeps": substeps}, problem)


def field_steps(calibration: Calibration, step: float, period: float) -> Config:
    """The sampling interval and the solver's steps.

    Args:
        calibration: With its stepping chosen.
        step: The longest solver step that is accurate.
        period: Of a typical oscillation.
    """
    problem, dt = calibration.problem, calibration.settings.system.dt
    if problem.stepping.discrete:
        return {"system.rollout_dt": None}
    step = min(step, (problem.space.period or math.inf) / steps.FEWEST_A_PERIOD)
    dt = min(step, period / STEPS_A_PERIOD) if "system.dt" in calibration.automatic else dt
    substeps = math.ceil(dt / step - 1e-9)
    return {"system.dt": dt, "system.substeps": substeps, "system.rollout_dt": step}


def integrator_of(settings: Settings, long: bool = False) -> Integrator:
    """The model's integrator under these `settings`, for a segment or for a `long` rollout."""
    system, solver = settings.system, settings.solver
    if system.learn_as == "map":
        return Integrator("increment", system.dt)
    step = (system.rollout_dt, 1) if long and system.rollout_dt else (system.dt, system.substeps)
    if system.stiff:  # the substeps are the reference's, and the model's solver is exponential
        step = system.dt, 1
    return Integrator(solver.name, *step, solver.rtol, solver.atol)


def stepped_as_set(problem: Problem, settings: Settings) -> Problem:
    """The `problem` with the stepping and the integrator that the final `settings` call for."""
    section, solver, as_map = settings.system, settings.solver, settings.system.learn_as == "map"
    if as_map and problem.known is not None:
        raise UserError(
            "system.known is a part of a field, and this system is stiff or has "
            "system.learn_as=map, so its step is learned. Leave system.known out."
        )
    if section.stiff and not as_map and not model_class(settings.model.name).has_linear_part:
        raise UserError(
            "system.learn_as=field: a stiff field is learned by its step. Leave it out, or add "
            "system.stiff=false."
        )
    problem = problem.by_differences() if section.derivatives == "differences" else problem
    if problem.simulator is not None and section.scale is not None:
        scale = problem.space.full_scale(given_scale(settings, problem.space.dim))
        problem = problem.with_scale(scale)
    if section.stiff:
        scale = problem.space.full_scale(given_scale(settings, problem.space.dim))
        return problem.advanced_by(steps.implicit_integrator(section.dt, section.substeps, scale))
    if problem.is_map:
        return problem
    integrator = Integrator(solver.name, section.dt, section.substeps, solver.rtol, solver.atol)
    return problem.advanced_by(integrator, MapStepping() if as_map else FieldStepping())

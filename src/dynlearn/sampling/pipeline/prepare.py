"""The pipeline up to training: problem → calibration → samples."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dynlearn.config.checks import resolved, validate
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.errors import UserError
from dynlearn.losses import Objective
from dynlearn.losses.samples import residual_count
from dynlearn.progress import Progress, silent, tell
from dynlearn.sampling.active import Explored, Judging
from dynlearn.sampling.auto.budget import whole_method
from dynlearn.sampling.auto.planned_calls import announce, announce_path
from dynlearn.sampling.auto.scales import given_scale, with_given_scale
from dynlearn.sampling.auto.sizes import first_estimates
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.auto.stepping import choose_stepping, integrator_of, stepped_as_set
from dynlearn.sampling.auto.structure import settle_model, shared_among_values, with_structure
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.path import OwnPath
from dynlearn.sampling.pipeline.build import build_model, build_system
from dynlearn.sampling.pipeline.candidates import comparable_with
from dynlearn.sampling.pipeline.optimizers import optimizer_for
from dynlearn.sampling.pipeline.reference import require_reference
from dynlearn.sampling.pipeline.run import Run
from dynlearn.sampling.pipeline.terms import require_effect, with_segments, with_terms_checked
from dynlearn.sampling.registry import Sampler, path_sampler_class, sampler_class
from dynlearn.sampling.replay import RecordedPath
from dynlearn.systems.base import System
from dynlearn.systems.problem import Problem
from dynlearn.systems.reduction import describe_modes

MOST_RECORDED = 4096  # coordinates whose learned range is written down
FULLY_OBSERVED = {"system.delays": None, "system.lattice": False, "method.alpha_mc": 1}
MEMORY_LIMIT = 8e9  # bytes that the derivatives of one batch may take


def announce_calls(system: System, settings: Settings, progress: Progress) -> None:
    """Tell `progress` the calls that a run of these `settings` plans, if a `system`'s count."""
    problem, learns = Problem.of(system), settings.source is None and settings.judged is None
    if system.simulator is not None and not system.along_path:
        training = sampler_class(settings).usual_calls(problem, settings) if learns else 0
        announce(problem, settings, training, progress)
    elif system.simulator is not None and system.simulator.steps:  # a solver's calls are not known
        announce_path(problem, OwnPath.most_calls(problem, settings), progress)
    elif system.recorded and system.modes is not None:
        tell(progress, describe_modes(system.modes))


def calibrate(problem: Problem, settings: Settings, sampler: Sampler) -> Calibration:
    """Work out every setting that is `auto`. The recipes differ only in their sampler.

    Args:
        problem: As the user gave it.
        settings: With their `auto` keys open. Those that the user has set are built upon.
        sampler: Says how many calls each stage may spend, and where.
    """
    found = Calibration(problem, settings, settings.automatic)
    found = sampler.begin(found.with_values(first_estimates(problem, found.model, sampler.precise)))
    with sampler.showing_calls(found.problem):
        if (pilot := sampler.pilot(found)) is None:
            return found
        found = replace(found, pilot=with_given_scale(pilot, settings))
        found = choose_stepping(found, sampler.generator, sampler.probes)
        found = settle_model(found, min(sampler.calls, problem.max_calls), sampler.progress)
        return shared_among_values(sampler.explore(found))


@torch.no_grad()
def prepare(
    config: Config | Settings,
    progress: Progress = silent,
    system: System | None = None,
    earlier: Exploration | None = None,
    factory: Any = None,
    candidate: Dynamics | None = None,
) -> Run:
    """Check the system, work out what is `auto`, and find states and samples to learn from.

    Args:
        config: The run's configuration, or its settings.
        progress: Shows the stages.
        system: The system, if it has been built already.
        earlier: What active learning found in the run that is resumed or evaluated.
        factory: Builds the user's network, if `model.factory` is not to be imported.
        candidate: A model that is only to be judged.
    """
    settings = config if isinstance(config, Settings) else validate(config)
    problem = Problem.of(system or build_system(settings))
    problem = problem if candidate is None else comparable_with(candidate, problem)
    if settings.system.reference is not None:
        require_reference(settings, problem.system)
    settings = with_terms_checked(settings, problem.system)
    sampler: Sampler
    if problem.system.along_path and problem.system.recorded:
        sampler = RecordedPath(settings, progress, earlier)
    elif problem.system.along_path:
        sampler = path_sampler_class(settings, earlier is not None)(settings, progress, earlier)
    elif earlier is not None:
        sampler = Explored(settings, progress, earlier)
    elif candidate is not None and math.isfinite(problem.max_calls):
        sampler = Judging(settings, progress, candidate)
    else:
        sampler = sampler_class(settings).suited_to(problem)(settings, progress)

    found = calibrate(problem, settings, sampler)
    settings = resolved(found.settings, _facts(found))
    problem = stepped_as_set(found.problem, settings)
    explored = sampler.exploration.states if sampler.exploration else None
    problem = with_structure(problem, settings, explored)
    model = build_model(problem.reference, settings, factory)
    loss = Objective(problem.reference, model, integrator_of(settings), whole_method(settings), 1)
    require_memory(loss, settings)

    sampler.collect(problem, settings, found.pilot)
    scale = _scale(problem, settings, sampler.training.states)
    run = Run(problem, settings, sampler, sampler.training, sampler.validation, scale, factory)
    sampler.ask(run.objective(model))
    require_effect(run)
    run = with_segments(run)
    residuals = residual_count(sampler.samples or {}, problem.space.compared)
    values = optimizer_for(model.learned, settings, residuals, progress, run)
    values = {key: x for key, x in values.items() if key in settings.automatic}
    brief = problem.space.grid is not None or problem.space.compared <= MOST_RECORDED
    if settings.system.region is None and brief:
        values["system.region"] = _region(run).tolist()
    return replace(run, settings=resolved(settings, values))


def _facts(found: Calibration) -> Config:
    """What a run folder must hold to stand without the user's code and start file."""
    facts: Config = {"system.dim": found.problem.space.dim}
    if not found.problem.system.along_path:  # all of it is observed, and it needs no noise
        facts |= {key: x for key, x in FULLY_OBSERVED.items() if key in found.settings.automatic}
        if found.settings.system.observe is not None:
            facts["system.observe"] = None
        if found.settings.model.noise != "none" and not found.settings.noise_drives_data:
            facts["model.noise"] = "none"
    if found.problem.system.recorded and (inputs := found.problem.space.parameters):
        facts["system.vary"] = {name: list(ends) for name, ends in inputs.items()}
    system, section = found.problem.system, found.settings.system
    if "system.reduce" in found.settings.automatic or system.modes is not None:
        facts["system.reduce"] = system.modes and system.modes.count
    if system.space.grid or system.baseline:
        facts["system.shape"] = list(system.view.seen.shape)
    if section.grid is not None or system.space.grid:
        facts["system.grid"] = system.space.grid and system.space.grid.kinds
    if isinstance(section.parameters.get("u0"), str):
        facts["system.u0"] = found.problem.system.start_as_plain()
    return facts


def _scale(problem: Problem, settings: Settings, states: Tensor) -> Tensor:
    space = problem.space
    if settings.system.scale is not None:
        return space.full_scale(given_scale(settings, space.dim)[: space.compared])[: space.read]
    sample = spread_evenly(states, 20_000)[:, : space.compared].double()
    scale = sample.std().expand(space.compared) if space.lattice else sample.std(0)
    # At a fixed point there is no spread to measure.
    return space.full_scale(scale.maximum(1e-2 * sample.abs().max()).clamp(min=1e-3))[: space.read]


def _region(run: Run) -> Tensor:
    """The box round the training states, with room for their perturbations and rarer excursions.

    It is `[2, compared]` or, on a grid, `[2, fields]`.
    """
    n = run.problem.space.compared
    states = run.training.states
    if run.system.reduces and run.sampler.samples:  # which lie far out, in the faint modes' tails
        states = torch.cat([x[:, 0] for key, x in run.sampler.samples.items() if "/" not in key])
    low, high = states[:, :n].double().aminmax(dim=0)
    if (grid := run.problem.space.grid) is not None:
        low, high = low.view(grid.fields, -1).amin(1), high.view(grid.fields, -1).amax(1)
        room = (high - low) / 2  # few of its states are held, and a field's tails may be long
        return torch.stack([low - room, high + room])
    if run.problem.space.lattice:
        low, high = low.min().expand(n), high.max().expand(n)
    return torch.stack([low - run.scale[:n], high + run.scale[:n]])


def require_memory(objective: Objective, settings: Settings) -> None:
    """Refuse an `objective` whose derivatives would not fit in memory, under these `settings`."""
    method, size = objective.method, objective.system.space.compared
    order, inputs = method.highest_order, objective.probe.width(size)
    columns = inputs**order if order == 2 or method.directions is None else method.directions
    numbers = 6 * size * columns + objective.model.learned.working_numbers(columns, order)
    states = settings.data.batch_size * (settings.m + 1)
    needed = numbers * states * getattr(torch, settings.precision).itemsize
    if order > 0 and needed > MEMORY_LIMIT:
        remedy = "method=mcjac with method.directions=1" if order == 2 else "method.directions=1"
        raise UserError(
            f"The {('Jacobians', 'Hessians')[order - 1]} of one batch, in {size} dimensions, would "
            f"take about {needed / 1e9:,.0f} GB; the limit is {MEMORY_LIMIT / 1e9:.0f}. "
            f"Use {remedy}, or lower data.batch_size."
        )

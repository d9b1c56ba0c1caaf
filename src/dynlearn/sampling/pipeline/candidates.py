"""Making any model comparable with a reference, for `judge`."""

import copy
from dataclasses import replace
from typing import cast

from dynlearn.config.schema import Settings
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.reduced import ReducedModel
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem


def comparable_with(candidate: Dynamics, problem: Problem) -> Problem:
    """The `problem`, with its known part set aside unless the `candidate` shares it."""
    ours, true = candidate.space, problem.space
    if problem.system.reduces:
        if not isinstance(candidate, ReducedModel):
            raise UserError("system.reduce judges a reduced model, by its own modes. Leave it out.")
        return Problem.of(cast(Observed, problem.system).reduced_to(candidate.modes))
    if ours.dim != true.dim:
        raise UserError(f"The candidate has {ours.dim} coordinates, and the reference {true.dim}.")
    if (ours.period, ours.angles) != (true.period, true.angles):
        raise UserError(
            f"The candidate has period {ours.period} and angles {list(ours.angles)}. Give the "
            'reference the same, as overrides={"system.period": …, "system.angles": …}.'
        )
    if problem.known is None or (isinstance(candidate, Surrogate) and candidate.known):
        return problem
    return replace(
        problem, known=None, space=Space.of(true.dim) if true.compared < true.dim else true
    )


def as_model(candidate: Dynamics, system: System, settings: Settings) -> Surrogate:
    """The `candidate` in the calibrated `system`'s space, stepped as the final `settings` say."""
    if system.reduces:
        return cast(ReducedModel, candidate).reduced
    if system.along_path:  # it is only rolled out, as it is
        return candidate  # type: ignore[return-value]
    integrator = candidate.integrator
    if isinstance(candidate, System) and not candidate.stepping.discrete:
        solver, substeps = settings.solver.name, settings.system.substeps
        usual = replace(integrator_of(settings), solver=solver, substeps=substeps)
        integrator = system.integrator if settings.system.stiff else usual
    if isinstance(candidate, System) and system.simulator is not None:
        candidate = Problem.of(candidate).with_scale(system.simulator.scale).reference
    shares_known = isinstance(candidate, Surrogate) and system.known is not None
    model = copy.copy(candidate) if shares_known else Surrogate(None, candidate, system.space)
    assert isinstance(model, Surrogate)
    model.stepping = candidate.stepping if candidate.stepping.discrete else system.stepping
    model.integrator, model.insists_on_solver = integrator, candidate.insists_on_solver
    return model

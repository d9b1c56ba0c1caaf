"""Making any model comparable with a reference."""

import copy
from dataclasses import replace

from dynlearn.calibration.advance import integrator_of
from dynlearn.config.schema import Settings
from dynlearn.errors import UserError
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.space import Space
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.systems.base import System


def require_comparable(candidate: Dynamics, system: System) -> None:
    """Also sets the system's known part aside, unless the candidate shares it."""
    ours, true = candidate.space, system.space
    if ours.dim != true.dim:
        raise UserError(f"The candidate has {ours.dim} coordinates, and the reference {true.dim}.")
    if (ours.period, ours.angles) != (true.period, true.angles):
        raise UserError(
            f"The candidate has period {ours.period} and angles {list(ours.angles)}. Give the "
            'reference the same, as overrides={"system.period": …, "system.angles": …}.'
        )
    if system.known is not None and not (isinstance(candidate, Surrogate) and candidate.known):
        system.target, system.known = system.whole, None
        if true.compared < true.dim:
            system.space = Space.of(true.dim)


def as_model(candidate: Dynamics, system: System, settings: Settings) -> Surrogate:
    """The candidate in the system's space, stepped as the settled settings say."""
    if isinstance(candidate, Surrogate) and system.known is not None:
        model = copy.copy(candidate)
    else:
        model = Surrogate(None, candidate, system.space)
    model.integrator, model.stepped = candidate.integrator, candidate.stepped or system.stepped
    model.insists_on_solver = candidate.insists_on_solver
    if isinstance(candidate, System) and not candidate.stepped:
        usual = replace(
            integrator_of(settings), solver=settings.solver.name, substeps=settings.system.substeps
        )
        model.integrator = system.integrator if settings.system.stiff else usual
    if isinstance(candidate, System) and candidate.simulator and system.simulator:
        candidate.simulator.scale = system.simulator.scale
    return model

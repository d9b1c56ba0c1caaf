"""Systems and models from settings."""

from dataclasses import replace
from typing import Any

import torch

from dynlearn.config.checks import validate
from dynlearn.config.implied import path_key
from dynlearn.config.run_folder.folder import RunFolder, damaged
from dynlearn.config.run_folder.weights import read_model
from dynlearn.config.schema import Settings
from dynlearn.config.tree import AUTO, Config
from dynlearn.dynamics.integrator import REGISTRY, Integrator
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.models import make_model, model_class
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.sampling.pipeline.grids import grid_for
from dynlearn.sampling.pipeline.reducing import insists_on_reducing, reduces
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded
from dynlearn.systems.mesh import Mesh
from dynlearn.systems.observed import Observed
from dynlearn.systems.registry import keys_of, make_system, system_class
from dynlearn.systems.user import require_no_counts


def build_system(config: Config | Settings, code: dict[str, Any] | None = None) -> System:
    """The system of a `config`. `code` holds functions, in the place of their names there."""
    settings = config if isinstance(config, Settings) else validate(config)
    section = settings.system
    step = {} if "system.dt" in settings.automatic else {"dt": section.dt}
    accepted, code = keys_of(system_class(section.kind)), dict(code or {})
    observe, lift = code.pop("observe", None), code.pop("lift", section.lift)
    baseline = code.pop("baseline", section.baseline)
    if section.stochastic and "stochastic" not in accepted:
        raise UserError(f"system.stochastic: system={section.kind} draws no noise. Leave it out.")
    shared = {
        key: getattr(section, key)
        for key in ("timeout", "stochastic", "variables")
        if key in accepted
    }
    keys = section.parameters | step | shared | code
    if system_class(section.kind) is Recorded:
        from dynlearn.sampling.pipeline.records import build_record  # pandas is slow to import

        return build_record(settings, keys)
    system = make_system(section.kind, **keys)
    observe = observe if callable(observe) else section.observe
    observe = None if observe == list(range(system.dim)) else observe
    require_no_counts(system, observe)
    grid = None if insists_on_reducing(system, settings) else grid_for(system, settings, observe)
    given = {"system.observe": observe, "system.baseline": baseline}
    mesh = None
    if grid is None and reduces(system, settings, given):
        mesh = section.weights, section.nodes
        if settings.source is None and settings.system.dim is None:  # or else the modes are stored
            Mesh.of(system.view.layout, *mesh)  # refuses a bad file before the path is paid for
    given |= {"system.stochastic": section.stochastic, "system.coarsen": section.coarsen}
    given |= {"system": section.kind, "model": settings.model.name, "system.grid": grid}
    key = path_key(given | {"system.reduce": mesh and AUTO})
    if key and system.user_defined and system.known is not None:
        raise UserError(f"system.known cannot be used with {key}. Leave one of them out.")
    if key or system.along_path:
        system = Observed(
            system, observe, lift, section.parameters, grid, section.coarsen, baseline, mesh
        )
    if section.delays:
        system = system.with_delays(section.delays)
    if section.dim not in (None, system.dim) and not system.reduces:
        raise UserError(f"The run has {section.dim} coordinates, and this system has {system.dim}.")
    if (
        REGISTRY[system.solver].exponential
        and not Integrator(settings.solver.name, 1).exponential
        and section.substeps == 1
    ):
        raise UserError(
            f"system={section.kind} is too stiff for solver={settings.solver.name} in one "
            "step. Use solver=etdrk4, or raise system.substeps."
        )
    return system


def build_model(system: System, settings: Settings, factory: Any = None) -> Surrogate:
    """The system with an untrained model in the place of its unknown part.

    Args:
        system: Gives the space and the known part.
        settings: With nothing left at `auto`.
        factory: Builds the user's network. Without it, that is imported by its name.
    """
    space = replace(system.space, lattice=system.space.lattice or settings.system.lattice)
    keys: dict[str, Any] = settings.model.model_dump() | {"seed": settings.seed}
    keys |= {key: getattr(settings.system, key) for key in ("delays", "spacing", "dt")}
    keys |= {"substeps": settings.system.substeps, "corrects": settings.system.baseline is not None}
    keys["along_path"] = system.along_path
    learned = make_model(space, **keys | ({} if factory is None else {"factory": factory}))
    model = system.surrogate(learned.to_precision(getattr(torch, settings.precision)))
    model.space, model.integrator, model.modes = space, integrator_of(settings), system.modes
    model.labels = system.labels
    if settings.system.region is not None:
        points = space.dim // space.grid.fields if space.grid else 1  # which share their bounds
        region = torch.tensor(settings.system.region, dtype=torch.float64)
        model.region = region.repeat_interleave(points, 1)
    kind = system_class(settings.system.kind, settings.system.parameters)
    if model.is_map or settings.system.stiff or system.along_path or kind.steps:
        model.stepping = MapStepping()
    if model_class(settings.model.name).has_linear_part and not model.is_map:
        model.integrator = replace(model.integrator, solver=learned.solver)
        model.solver, model.insists_on_solver = learned.solver, True
    return model


def restore(
    system: System, settings: Settings, folder: RunFolder, factory: Any = None
) -> Surrogate:
    """As `build_model`, with the weights that a run `folder` holds."""
    tensors = read_model(folder)
    mismatch = damaged(folder.model, "it does not match the model in config.yaml")
    if model_class(settings.model.name).user_defined:
        mismatch = UserError(
            f"{folder.model} does not fit the module of model.factory. Give the one it is from."
        )
    # Checked first, so that a damaged configuration cannot ask for a huge network.
    hidden = settings.model.width**2 * (settings.model.depth - 1)
    if hidden > max(sum(x.numel() for x in tensors.values()), 1e6):
        raise mismatch
    model = build_model(system, settings, factory)
    try:
        model.load_tensors(tensors, settings.system.delays or 1)
    except RuntimeError:
        raise mismatch from None
    return model.requires_grad_(False).eval()

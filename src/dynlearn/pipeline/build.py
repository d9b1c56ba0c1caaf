"""Systems and models from settings."""

from dataclasses import replace
from typing import Any

import torch

import dynlearn
from dynlearn.calibration.advance import integrator_of
from dynlearn.config.checks import validate
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError
from dynlearn.models import make_model
from dynlearn.models.network import Network
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.runs.folder import RunFolder, damaged
from dynlearn.runs.weights import read_model
from dynlearn.systems import make_system
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded


def build_system(config: Config | Settings, code: dict[str, Any] | None = None) -> System:
    """`code` holds functions, to stand in the place of their names in the settings."""
    settings = config if isinstance(config, Settings) else validate(config)
    section = settings.system
    step = {} if "system.dt" in settings.automatic else {"dt": section.dt}
    system = make_system(section.kind, **section.parameters | step | (code or {}))
    if isinstance(system, Recorded):
        system.embed(section.delays)
    if section.dim not in (None, system.dim):
        raise UserError(f"The run has {section.dim} coordinates, and this system has {system.dim}.")
    if system.solver == "etdrk4" and settings.solver.name != "etdrk4" and section.substeps == 1:
        raise UserError(
            f"system={section.kind} is too stiff for solver={settings.solver.name} in one "
            "step. Use solver=etdrk4, or raise system.substeps."
        )
    return system


def build_model(system: System, settings: Settings, factory: Any = None) -> Surrogate:
    """The system with an untrained model in the place of its unknown part.

    Without a `factory`, the user's network is imported by its name in the settings.
    """
    if settings.system.lattice:
        system.space = replace(system.space, lattice=True)
    keys: dict[str, Any] = settings.model.model_dump() | {"seed": settings.seed}
    keys |= {"delays": settings.system.delays, "dt": settings.system.dt}
    learned = make_model(system.space, **keys | ({} if factory is None else {"factory": factory}))
    model = system.surrogate(learned.to(getattr(torch, settings.precision)))
    model.integrator = integrator_of(settings)
    if settings.system.region is not None:
        model.region = torch.tensor(settings.system.region, dtype=torch.float64)
    model.stepped = model.is_map or settings.system.stiff or settings.system.kind == "stepper"
    if learned.solver == "etdrk4" and not model.is_map:
        model.integrator = replace(model.integrator, solver=learned.solver)
        model.solver, model.insists_on_solver = learned.solver, True
    return model


def restore(
    system: System, settings: Settings, folder: RunFolder, factory: Any = None
) -> Surrogate:
    """The model that the folder holds, joined to this system's known part."""
    tensors = read_model(folder)
    mismatch = damaged(folder.model, "it does not match the model in config.yaml")
    if settings.model.name == "custom":
        mismatch = UserError(
            f"{folder.model} does not fit the module of model.factory. Give the one it is from."
        )
    # Checked first, so that a damaged configuration cannot ask for a huge network.
    hidden = settings.model.width**2 * (settings.model.depth - 1)
    if hidden > max(sum(x.numel() for x in tensors.values()), 1e6):
        raise mismatch
    model = build_model(system, settings, factory)
    try:
        model.learned.load_tensors(tensors)
    except RuntimeError:
        raise mismatch from None
    return model.requires_grad_(False).eval()


def network_of(model: torch.nn.Module) -> Network:
    """Release 0.1's way to the first of a model's `networks`."""
    return next(module for module in model.modules() if isinstance(module, Network))


def load(*arguments: Any, **named: Any) -> Surrogate:
    """`dynlearn.load`, which release 0.1 has here."""
    return dynlearn.load(*arguments, **named)

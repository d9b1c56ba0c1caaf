"""Systems and models from settings, and models from run folders."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dynlearn.config.checks import automatic_keys, validate
from dynlearn.config.schema import Settings
from dynlearn.config.tree import updated
from dynlearn.errors import UserError
from dynlearn.models.mlp import MLP
from dynlearn.models.network import Network
from dynlearn.models.stencil import StencilNetwork
from dynlearn.numerics.composite import Hybrid
from dynlearn.runs.folder import RunFolder, damaged
from dynlearn.runs.weights import read_model
from dynlearn.systems import make_system, system_class
from dynlearn.systems.base import System
from dynlearn.systems.custom import known_part
from dynlearn.systems.data import Absent


def build_model(system: System, settings: Settings) -> Hybrid:
    """The system with an untrained network in the place of its unknown part."""
    model = settings.model
    learned = (
        StencilNetwork(system.size, model.radius, model.width, model.depth)
        if model.name == "stencil"
        else MLP(system.size, model.width, model.depth)
    )
    return system.surrogate(learned.to(getattr(torch, settings.precision)))


def network_of(model: torch.nn.Module) -> Network:
    return next(module for module in model.modules() if isinstance(module, Network))


def restore(system: System, settings: Settings, folder: RunFolder) -> Hybrid:
    """The model that the folder holds, joined to this system's known part."""
    tensors = read_model(folder)
    mismatch = damaged(folder.model, "it does not match the model in config.yaml")
    first = tensors.get("weights.0", torch.empty(0))
    # Checked first, so that a damaged configuration cannot ask for a huge network.
    if len(first) != settings.model.width or len(tensors) != 2 * settings.model.depth + 6:
        raise mismatch
    model = build_model(system, settings)
    try:
        network_of(model).load_state_dict(tensors)
    except RuntimeError:
        raise mismatch from None
    return model.requires_grad_(False).eval()


def load(
    folder: str | os.PathLike[str],
    known: Callable[[Tensor], Tensor] | str | None = None,
    **parameters: Any,
) -> Hybrid:
    """A run's learned field: an `nn.Module` from `[batch, d]` states to du/dt, in physical units.

    `parameters` change the known physics, as in `load(folder, F=20)`. `known` is the user's own
    known part, for a run that had one: nothing in the folder is ever imported. The weights come
    frozen; `requires_grad_()` frees them.
    """
    run = RunFolder(folder)
    config = run.stored_config()
    kind = system_class(config["system"]["kind"])
    for key in parameters:
        if key not in kind.known_parameters:
            allowed = ", ".join(kind.known_parameters) or "none"
            raise UserError(
                f"{key} cannot change in a trained model. Parameters that can: {allowed}."
            )
    settings = validate(updated(config, {f"system.{key}": x for key, x in parameters.items()}))
    had_known = settings.system.parameters.get("known")
    if had_known and known is None:
        raise UserError(
            f"{run.path} learned only what {had_known} leaves out. Pass that function, as "
            "load(folder, known=function)."
        )
    if known is not None and not had_known:
        raise UserError(f"{run.path} was trained with no known part of yours. Leave known= out.")
    if kind.reproducible:
        system = make_system(settings.system.kind, **settings.system.parameters)
    elif settings.system.dim is None or automatic_keys(config):
        raise UserError(f"{run.path} holds a run that failed before training, and no model.")
    else:
        system = System(Absent(), settings.system.dim, known_part(known))
    return restore(system, settings, run)

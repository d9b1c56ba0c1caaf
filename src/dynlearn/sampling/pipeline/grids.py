"""Whether a run treats its state as fields on a grid."""

from typing import Any

import numpy as np
import torch

from dynlearn.config.schema import Settings
from dynlearn.config.unused import derivative_key
from dynlearn.dynamics.grid import Grid
from dynlearn.errors import UserError, notice
from dynlearn.models import model_class
from dynlearn.sampling.auto.structure import QUADRATIC_UP_TO
from dynlearn.systems.base import System
from dynlearn.systems.find_grid import find_grid, likely_grid, with_fields_first
from dynlearn.systems.observed import Observed


def _obstacle(system: System, settings: Settings, observe: Any) -> str | None:
    """The key of this run that a model of a grid cannot serve, if there is one."""
    space, model, recipe = system.space, model_class(settings.model.name), settings.recipe.name
    hessians, sampler = derivative_key(settings, order=2), settings.data.sampler
    # Each recipe of a few samples has a sampler that suits, so another is the user's own.
    sampling = f"data.sampler={sampler}" if recipe in ("precise", "closure") else f"recipe={recipe}"
    found = {
        "system.period": space.forced,
        "system.angles": space.angles,
        # A built-in solver's step is not linear in its parameters, as a `Family` needs.
        "system.vary": space.parameters and system.simulator is None,
        f"system.vary with model={settings.model.name}": space.parameters
        and model.on_grids
        and not model.reads_parameters,
        "system.known": system.user_defined and system.known is not None,
        "system.stochastic": system.stochastic,
        "a list in system.observe": isinstance(observe, list),
        str(hessians): hessians,
        f"model.noise={settings.model.noise}": settings.model.noise in ("white", "red"),
        sampling: sampler not in ("active", "path"),
        f"model={settings.model.name}": "model.name" not in settings.automatic
        and not model.on_grids,
    }
    return next(filter(found.get, found), None)


def _found(system: System, likely: Grid) -> Grid | None:
    whole = Observed(system, None, None, {})
    start = whole.start.numpy()

    @torch.no_grad()
    def step(states: np.ndarray) -> np.ndarray:
        return whole.stepped(whole.lifted(states, start.repeat(len(states), 0)))

    return find_grid(likely, start[0, : system.dim], step)


def _is_large(grid: Grid | None) -> bool:
    """Smaller states, and one field round a ring, have more accurate models than a grid's."""
    return grid is not None and grid.dim > QUADRATIC_UP_TO and grid.fields + len(grid.axes) > 2


def _notice_fields_last(system: System) -> None:
    layout = system.view.layout
    moved = with_fields_first(layout.shape, layout.is_complex)
    if moved and _is_large(moved):
        notice(
            f"The state has shape {list(layout.shape)}. If its last axis counts fields on a grid, "
            f"put the fields first, as {list(moved.shape)}, in system.u0 and in the simulator: "
            "np.moveaxis(u, -1, 0) does that. Only then can a model use the grid."
        )


def grid_for(system: System, settings: Settings, observe: Any) -> Grid | None:
    """The grid of a `system`'s state: as the `settings` give it, or as a few steps show it.

    Args:
        system: The simulator's own.
        settings: The run's.
        observe: `system.observe`, or the function that it names.
    """
    section, layout = settings.system, system.view.layout
    obstacle, grid = _obstacle(system, settings, observe), system.space.grid
    if section.grid is not None:
        grid = Grid.of(layout.shape, section.grid, layout.is_complex)
    model = model_class(settings.model.name)
    needed = section.coarsen is not None or model.on_grids and not model.user_defined
    if obstacle and (needed or system.space.grid):
        raise UserError(f"A model of fields on a grid cannot have {obstacle}. Leave that out.")
    if obstacle and grid:
        notice(f"system.grid has no effect here: a model of a grid cannot have {obstacle}.")
    if grid:
        if len(grid.axes) < len(layout.shape):  # the first axis was taken to count fields
            _notice_fields_last(system)
        return None if obstacle else grid
    likely = likely_grid(layout.shape, layout.is_complex)
    if needed:
        if likely is None or (grid := _found(system, likely)) is None:
            raise UserError(
                f"No grid could be found in a state of shape {list(layout.shape)}. Give system.u0 "
                "its shape, put the fields first, and say which axes are space, as "
                "system.grid=[periodic,bounded]."
            )
        return grid
    if observe or {"system.grid", "model.name"} - {*settings.automatic}:
        return None
    if obstacle and not obstacle.startswith("recipe"):
        return None
    if likely and _is_large(likely):
        if system.is_map and not obstacle:
            grid = _found(system, likely)
        else:
            notice(
                f"The state has shape {list(layout.shape)}. If it is fields on a grid, add "
                f"system.grid=[{','.join(likely.kinds)}], with bounded for an axis that has walls."
            )
    if grid is None:
        _notice_fields_last(system)
    return grid

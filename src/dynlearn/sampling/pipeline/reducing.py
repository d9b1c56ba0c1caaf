"""Whether a run reduces its state to the coefficients of some modes."""

from typing import Any

import numpy as np
import torch

from dynlearn.config.schema import Settings
from dynlearn.config.tree import IF_LARGE
from dynlearn.config.unused import derivative_key
from dynlearn.errors import UserError, notice
from dynlearn.systems.base import System
from dynlearn.systems.simulators.counted import generic_state

LARGE = 128  # unknowns. Beyond, a dense network has more weights than a few thousand calls can fix
ALIKE = 1e-2  # of a step, within which a ring's commutes with a shift, even in single precision


def _conflict(system: System, settings: Settings, given: dict[str, Any]) -> str | None:
    """What the user gave that cannot go with a reduced state, if anything."""
    found = given | {
        "system.angles": system.space.angles,
        "system.known": system.user_defined and system.known is not None,
        "system.coarsen": settings.system.coarsen,
    }
    return next((key for key, x in found.items() if x), None)


def _prefers_whole_state(settings: Settings) -> bool:
    """Whether the user has chosen a model or a way of training, which the default then serves."""
    named = "model.name" not in settings.automatic or settings.judged is not None
    usual = settings.data.sampler in ("active", "path")
    return named or not usual or derivative_key(settings, order=2) is not None


@torch.no_grad()
def _is_ring(system: System) -> bool:
    """Whether the simulator commutes with a shift of its coordinates, from two calls."""
    d, start = system.dim, system.initial_states(1, torch.Generator().manual_seed(0))[0]
    states = np.tile(generic_state(start.numpy(), system.space), (2, 1))
    states[1, :d] = np.roll(states[0, :d], 1)
    here, there = system.forward(torch.from_numpy(states))[:, :d].numpy()
    motion = here - states[0, :d] if system.is_map else here
    return bool(abs(np.roll(here, 1) - there).max() <= ALIKE * abs(motion).max())


def insists_on_reducing(system: System, settings: Settings) -> bool:
    """Whether the `settings` ask for modes, or the `system`'s mask leaves no other choice."""
    section, value = settings.system, settings.tree["system"].get("reduce")
    on_a_mesh = section.weights is not None or section.nodes is not None
    asked = on_a_mesh if value == IF_LARGE else value is not None
    return not system.recorded and (asked or len(system.view.layout.mask) > 0)


def reduces(system: System, settings: Settings, given: dict[str, Any]) -> bool:
    """Whether to reduce the state of a `system` in which no grid was found.

    Args:
        system: The simulator's own.
        settings: The run's.
        given: `system.observe` and `system.baseline`, which may be functions.
    """
    value, conflict = settings.tree["system"].get("reduce"), _conflict(system, settings, given)
    if insists_on_reducing(system, settings):
        masked = value in (None, IF_LARGE) and len(system.view.layout.mask)
        cause = "A state with NaN in system.u0" if masked else "A reduced state"
        if conflict or value is None:
            other = conflict or "system.reduce=null"
            raise UserError(f"{cause} cannot have {other}. Leave that out.")
        return True
    large = value == IF_LARGE and system.dim > LARGE
    found = large and not (conflict or _prefers_whole_state(settings) or _is_ring(system))
    for key in ("weights", "nodes"):
        if not found and not system.recorded and getattr(settings.system, key) is not None:
            notice(f"system.{key} has no effect here: it is for system.reduce.")
    return found

"""The attractor's scales: its size, its pace, the width η to perturb by, and how long to run."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.errors import UserError
from dynlearn.sampling.auto.pilot import Pilot

WIDEST_ETA = 0.2  # in standard deviations
NARROWEST_ETA = WIDEST_ETA / 16  # narrower perturbations teach nothing beside the attractor
MOST_LOST = 0.2  # the share of perturbed states that may leave the simulator's domain


@dataclass(frozen=True)
class Scales:
    """What is known of the attractor so far."""

    states: Tensor  # [n, full], on it
    scale: Tensor  # [full]: each coordinate's spread
    time_scale: float  # in which a state moves by one spread
    period: float  # of a typical oscillation
    halvings: int = 0  # of a field's solver step, beyond what its local error calls for

    def values(self, dim: int) -> Config:
        """The scales as settings, for a user's state of `dim` coordinates."""
        return {"system.scale": self.scale[:dim].tolist(), "system.time_scale": self.time_scale}


def given_scale(settings: Settings, size: int) -> Tensor:
    """`system.scale` of the `settings`, as `[size]`."""
    scale = torch.tensor(settings.system.scale, dtype=torch.float64)
    if scale.ndim and settings.system.grid and size % len(scale) == 0:  # one for each field
        return scale.repeat_interleave(size // len(scale))
    if scale.ndim and len(scale) != size:
        raise UserError(f"system.scale has {len(scale)} numbers. Give one, or {size}.")
    return scale.expand(size).clone()


def with_given_scale(pilot: Pilot, settings: Settings) -> Pilot:
    """The `pilot` with the user's `system.scale`, if the `settings` have one."""
    if "system.scale" in settings.automatic or settings.system.scale is None:
        return pilot
    return replace(pilot, scale=given_scale(settings, len(pilot.scale)).numpy())


def _speeds(dynamics: Dynamics, states: Tensor, scale: Tensor) -> Tensor:
    return (dynamics.rates(states) / scale[: dynamics.dim]).square().mean(1)


def time_scale_of(dynamics: Dynamics, states: Tensor, scale: Tensor) -> float | None:
    """The time in which `dynamics` move `[n, full]` states by one `scale`; None if they rest."""
    time = float(_speeds(dynamics, states, scale).nanmean() ** -0.5)
    return time if 0 < time < math.inf else None


def pace(dynamics: Dynamics, pilot: Pilot, count: int = 256) -> tuple[float, Tensor]:
    """The time scale at `count` of the pilot's states, and a few of those, the fastest included."""
    probes = spread_evenly(torch.from_numpy(pilot.states), count)
    speeds = _speeds(dynamics, probes, torch.from_numpy(pilot.scale))
    fastest = speeds.nan_to_num().argsort()[-max(count // 32, 1) :]
    few = torch.cat([probes[fastest], spread_evenly(probes, max(3 * count // 32, 2))])
    return float(speeds.nanmean() ** -0.5), few


def narrowed(eta: float, lost: float, wildness: float) -> float:
    """Half of η if the perturbations are too wide, and else η.

    Args:
        eta: Their width, in standard deviations.
        lost: The share of perturbed states at which the simulator failed.
        wildness: How much the field grows at the others, as a share of what is tolerated.
    """
    return eta / 2 if eta > NARROWEST_ETA and (lost > MOST_LOST or wildness > 1) else eta


def lengths(pilot: Pilot) -> Config:
    """The transients and durations of training and evaluation, from the `pilot`'s period.

    They count oscillations, so that none depends on the user's unit of time.
    """
    period, settling = pilot.period, pilot.settling
    return {
        "system.transient": 0.0 if pilot.at_rest else max(10 * period, min(settling, 50 * period)),
        "data.duration": settling / 2 if pilot.at_rest else 60 * period,
        "evaluation.transient": min(2 * settling, 30 * period) if pilot.at_rest else 10 * period,
        "evaluation.duration": min(2 * settling if pilot.at_rest else math.inf, 100 * period),
    }

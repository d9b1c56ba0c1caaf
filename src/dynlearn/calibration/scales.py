"""The attractor's size in each coordinate, and how fast it is crossed."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dynlearn.calibration.pilot import Pilot
from dynlearn.config.schema import Settings
from dynlearn.errors import UserError
from dynlearn.models.scaling import rates_at
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.systems.base import System


def with_given_scale(pilot: Pilot, settings: Settings) -> Pilot:
    if "system.scale" in settings.automatic or settings.system.scale is None:
        return pilot
    return replace(pilot, scale=given_scale(settings, len(pilot.scale)).numpy())


def given_scale(settings: Settings, size: int) -> Tensor:
    scale = torch.tensor(settings.system.scale, dtype=torch.float64)
    if scale.ndim and len(scale) != size:
        raise UserError(f"system.scale has {len(scale)} numbers. Give one, or {size}.")
    return scale.expand(size).clone()


def _speeds(dynamics: Dynamics, states: Tensor, scale: Tensor) -> Tensor:
    rates = rates_at(dynamics, states, isinstance(dynamics, System) and dynamics.wraps)
    return (rates / scale[: dynamics.dim]).square().mean(1)


def time_scale_of(dynamics: Dynamics, states: Tensor, scale: Tensor) -> float | None:
    """The time in which a state moves by one scale; None if it does not move."""
    time = float(_speeds(dynamics, states, scale).nanmean() ** -0.5)
    return time if 0 < time < math.inf else None


def pace(dynamics: Dynamics, pilot: Pilot, count: int = 256) -> tuple[float, Tensor]:
    """The time scale, and a few states, among which are the fastest."""
    probes = spread_evenly(torch.from_numpy(pilot.states), count)
    speeds = _speeds(dynamics, probes, torch.from_numpy(pilot.scale))
    fastest = speeds.nan_to_num().argsort()[-max(count // 32, 1) :]
    few = torch.cat([probes[fastest], spread_evenly(probes, max(3 * count // 32, 2))])
    return float(speeds.nanmean() ** -0.5), few

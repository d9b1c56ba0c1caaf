"""Work out each setting that is `auto` from the system itself."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError, notice
from dynlearn.experiment.pilot import MOST_STEPS, Pilot, count_turns, explore, typical_period
from dynlearn.experiment.trajectories import spread_evenly
from dynlearn.losses.method import draw_directions
from dynlearn.numerics.integrator import Integrator
from dynlearn.progress import Progress
from dynlearn.systems.base import System, normal
from dynlearn.systems.data import Recorded
from dynlearn.systems.user import UserSystem

WIDEST_ETA = 0.2  # in standard deviations
FULL_JACOBIAN_UP_TO = 8  # dimensions; beyond it two Jacobian actions are the better buy
STATE_ERROR = 3e-4  # that the solver may add in one time scale, in standard deviations
TANGENT_ERROR = 3e-3  # that it may add in one step


@dataclass(frozen=True)
class Calibration:
    values: Config  # for every key that may be `auto`
    pilot: Pilot | None = None

    def starts(self, system: System, count: int, generator: torch.Generator) -> Tensor:
        if self.pilot is None:
            return system.initial_states(count, generator)
        states = torch.from_numpy(self.pilot.states)
        chosen = spread_evenly(states, count)[
            torch.randperm(count, generator=generator) % len(states)
        ]
        # A nudge that stays within the hull of the pilot's states stays within any sane domain.
        others = states[torch.randint(len(states), (count,), generator=generator)]
        return chosen.lerp(others, 0.02 if self.pilot.at_rest else 1e-3)


def calibrate(
    system: System, settings: Settings, keys: list[str], progress: Progress
) -> Calibration:
    """`keys` are the ones that are `auto`. Values that the user has set are built upon."""
    values: Config = {
        "method.directions": None if system.size <= FULL_JACOBIAN_UP_TO else 2,
        "evaluation.exponents": system.dim if system.dim <= 40 else 20,
        "evaluation.heldout": 2000,
        "data.pool": 32_768,
    }
    if isinstance(system, Recorded):
        return Calibration(values | _from_data(system))
    # A system that was calibrated starts from its pilot run, also when it is resumed.
    if set(keys) <= set(values) and settings.system.time_scale is None:
        return Calibration(values)
    generator = torch.Generator().manual_seed(settings.data.seed)
    cap = settings.system.parameters.get("max_calls")
    most_steps = MOST_STEPS if cap is None else int(min(MOST_STEPS, max(cap / 30, 100)))
    pilot = explore(system, system.initial_states(1, generator)[0].numpy(), most_steps, progress)
    if "system.scale" not in keys and settings.system.scale is not None:
        pilot = replace(pilot, scale=given_scale(settings, system.dim).numpy())
    scale, states = torch.from_numpy(pilot.scale), torch.from_numpy(pilot.states)
    if isinstance(system, UserSystem):
        system.simulator.scale = scale
    probes = spread_evenly(states, 256)
    speeds = (system.forward(probes) / scale).square().mean(1)
    time_scale = float(speeds.mean() ** -0.5)
    # Steps must suit the fastest moments too.
    probes = torch.cat([probes[speeds.argsort()[-8:]], spread_evenly(probes, 24)])
    directions = scale * draw_directions((len(probes), 1, system.dim), generator)
    if isinstance(system, UserSystem):
        tilted = scale * normal(generator, len(probes), 2, system.dim)
        system.simulator.verify(probes, tilted, pilot.period)
    rows = torch.cat([probes[:, None], directions], 1)
    step = _safe_step(system, rows, scale, time_scale, settings.solver.name)
    dt = min(step, pilot.period / 50) if "system.dt" in keys else settings.system.dt
    substeps = math.ceil(dt / step - 1e-9)
    if "system.substeps" in keys and substeps > 8:
        notice(
            f"system.dt={dt:g} takes {substeps} solver steps, so training is slow. "
            f"system.dt={step:.1g} would serve as well."
        )
    period, settling = pilot.period, pilot.settling
    wants_eta = any(key.endswith("eta") for key in keys)
    eta = _safe_eta(system, states, scale, generator) if wants_eta else WIDEST_ETA
    return Calibration(
        values
        | {
            "system.dt": dt,
            "system.substeps": substeps,
            "system.rollout_dt": step,
            "system.scale": scale.tolist(),
            "system.time_scale": time_scale,
            "system.transient": 0.0
            if pilot.at_rest
            else max(10 * period, min(settling, 50 * period)),
            "data.duration": settling / 2 if pilot.at_rest else 60 * period,
            "method.eta": eta if settings.data.standardize else eta * float(scale.mean()),
            "evaluation.transient": 2 * settling if pilot.at_rest else 10 * period,
            "evaluation.duration": 2 * settling if pilot.at_rest else 100 * period,
        },
        pilot,
    )


def given_scale(settings: Settings, size: int) -> Tensor:
    scale = torch.tensor(settings.system.scale, dtype=torch.float64)
    if scale.ndim and len(scale) != size:
        raise UserError(f"system.scale has {len(scale)} numbers. Give one, or {size}.")
    return scale.expand(size).clone()


def _safe_step(system: System, z: Tensor, scale: Tensor, time_scale: float, solver: str) -> float:
    """The longest step that two half steps agree with, in the state and in a tangent."""
    for attempt in range(30):
        h = 0.5 * time_scale * 0.7**attempt
        coarse, fine = (Integrator(solver, h, n).advance(system, z) for n in (1, 2))
        errors = ((coarse - fine) / scale).square().mean(2).sqrt().nan_to_num(math.inf)
        # Passing over the two worst states keeps a kink in the field from forcing tiny steps.
        state, tangent = errors.sort(0).values[-3]
        if state <= STATE_ERROR * h / time_scale and tangent <= TANGENT_ERROR:
            return h
    raise UserError(
        "No explicit solver step is accurate for system.field: it is too stiff, noisy or "
        "discontinuous. Smooth the field, or remove its fastest variables."
    )


def _safe_eta(system: System, states: Tensor, scale: Tensor, generator: torch.Generator) -> float:
    """Halve η until most perturbed states are in the domain, and the field there is not wild."""
    states = spread_evenly(states, 256)
    noise = scale * normal(generator, *states.shape)
    directions = scale * draw_directions((len(states), 1, system.dim), generator)

    def steepness(eta: float) -> Tensor:
        return (system.actions(states + eta * noise, directions) / scale).square().sum((1, 2))

    usual, eta = steepness(0).nanmean(), WIDEST_ETA
    while eta > WIDEST_ETA / 16:
        found = steepness(eta)
        if found.isnan().double().mean() <= 0.2 and found.nanmean() <= 2 * usual:
            break
        eta /= 2
    return eta


def _from_data(system: Recorded) -> Config:
    states = torch.cat(system.trajectories)
    scale = states.std(0)
    if not (scale > 0).all():
        raise UserError(
            f"Column {system.names[int(scale.argmin())]} of system.path is constant, so it is no "
            "part of the dynamics. List the others in system.columns."
        )
    rates = torch.cat([x.diff(dim=0) for x in system.trajectories]) / scale / system.dt
    time_scale = float(rates.square().mean() ** -0.5)
    if system.dt > time_scale:
        notice("Successive rows are far apart on the attractor. Sample more densely if you can.")
    turns = sum((count_turns(x.numpy()) for x in system.trajectories), np.zeros(system.dim))
    period = typical_period(turns, len(states) * system.dt)
    return {
        "system.dt": system.dt,
        "system.substeps": math.ceil(system.dt / (0.2 * time_scale)),
        "system.rollout_dt": 0.1 * time_scale,
        "system.scale": scale.tolist(),
        "system.time_scale": time_scale,
        "system.transient": 0.0,
        "data.duration": len(states) * system.dt,
        "method.eta": 0.0,
        "evaluation.transient": 10 * period,
        "evaluation.duration": 100 * period,
    }

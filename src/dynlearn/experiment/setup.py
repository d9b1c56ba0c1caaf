"""Everything that training and evaluation need, made from a configuration."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.checks import automatic_keys, validate
from dynlearn.config.schema import Settings
from dynlearn.config.tree import AUTO, Config, updated
from dynlearn.errors import UserError
from dynlearn.experiment.build import build_model, network_of
from dynlearn.experiment.calibration import calibrate, given_scale
from dynlearn.experiment.limits import fit_to_budget, method_of, require_memory
from dynlearn.experiment.trajectories import StateSet, hold_out, simulate, spread_evenly
from dynlearn.losses import Batch, Method, Objective, Units
from dynlearn.numerics.composite import Hybrid
from dynlearn.numerics.integrator import Integrator
from dynlearn.progress import Progress, silent
from dynlearn.systems import make_system, system_class
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded
from dynlearn.systems.user import UserSystem


def generator_for(*keys: int) -> torch.Generator:
    """Independent randomness for each tuple of keys, so that any step can be drawn again."""
    state = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


@dataclass(frozen=True)
class Experiment:
    config: Config  # with nothing left at `auto`
    settings: Settings
    system: System
    training: StateSet
    validation: StateSet
    scale: Tensor  # of the coordinates that the learned part reads

    @property
    def dtype(self) -> torch.dtype:
        return self.training.states.dtype

    @property
    def rollout_integrator(self) -> Integrator:
        return _integrator(self.settings, long=True)

    def objective(self, model: Hybrid, method: Method | None = None) -> Objective:
        """The training objective, or another method's in the same units."""
        settings, units = self.settings, None
        if settings.data.standardize:
            units = Units(self.scale, settings.system.time_scale or 1.0)
        method = method or method_of(settings)
        return Objective(self.system, model, _integrator(settings), method, settings.m, units)

    def segment_rows(self, states: StateSet) -> Tensor:
        """Where a segment may start. A simulator can continue from any state."""
        return states.segment_starts(0 if self.system.has_field else self.settings.m)

    def batch(
        self, objective: Objective, states: StateSet, rows: Tensor, generator: torch.Generator
    ) -> Batch:
        """Segments from these rows, on the model's device."""
        device = network_of(objective.model).weights[0].device
        if self.system.has_field:
            return objective.targets(states.states[rows].to(device), generator)
        return {"nominal": states.segments(rows, objective.m).to(device)}

    def new_model(self) -> Hybrid:
        """Seeded weights, with inputs and outputs scaled to the training states."""
        model, input_scale = (
            build_model(self.system, self.settings),
            self.settings.model.input_scale,
        )
        network = network_of(model)
        network.initialise(self.settings.model.init, generator_for(self.settings.seed))
        if input_scale is None:
            return model
        system, rows = self.system, spread_evenly(self.training.segment_starts(1), 1024)
        pairs = self.training.segments(rows, 1)[..., : system.size].double()
        with torch.no_grad():
            rates = (
                system.target.forward(pairs[:, 0])
                if system.has_field
                else (pairs[:, 1] - pairs[:, 0]) / self.settings.system.dt
            )
        # A component that is zero on the attractor is not zero beside it.
        least = 0.01 * self.scale / (self.settings.system.time_scale or np.inf)
        spread = rates.std(0).maximum(least).clamp(min=torch.finfo(self.dtype).tiny)
        shared = system.lattice or self.settings.model.name == "stencil"
        for buffer, value in (
            (network.input_shift, pairs[:, 0].mean(0)),
            (network.input_scale, input_scale * self.scale),
            (network.output_shift, rates.mean(0)),
            (network.output_scale, 2 * spread),
        ):
            buffer.copy_(value.mean() if shared else value)
        return model


def _integrator(settings: Settings, long: bool = False) -> Integrator:
    system, solver = settings.system, settings.solver
    step = (system.rollout_dt, 1) if long and system.rollout_dt else (system.dt, system.substeps)
    return Integrator(solver.name, *step, solver.rtol, solver.atol)


def build_system(config: Config) -> System:
    section = validate(config).system
    parameters = section.parameters
    if issubclass(system_class(section.kind), Recorded) and config["system"]["dt"] != AUTO:
        parameters["dt"] = section.dt
    system = make_system(section.kind, **parameters)
    if section.dim not in (None, system.dim):
        raise UserError(f"The run has {section.dim} coordinates, and this system has {system.dim}.")
    if system.solver == "etdrk4" and config["solver"]["name"] != "etdrk4" and section.substeps == 1:
        raise UserError(
            f"system={section.kind} is too stiff for solver={config['solver']['name']} in one "
            "step. Use solver=etdrk4, or raise system.substeps."
        )
    return system


@torch.no_grad()
def prepare(
    config: Config, progress: Progress = silent, system: System | None = None
) -> Experiment:
    """Check the system, work out what is `auto`, and make the trajectories."""
    system = system or build_system(config)
    settings, keys = validate(config), automatic_keys(config)
    calibration = calibrate(system, settings, keys, progress)
    values = calibration.values
    chosen = {key: values["method.eta" if key.endswith(".eta") else key] for key in keys}
    if isinstance(system, UserSystem):
        chosen = fit_to_budget(system, validate(updated(config, chosen)), chosen)
    config = updated(config, chosen | {"system.dim": system.dim})
    settings = validate(config)
    dtype = getattr(torch, settings.precision)
    objective = Objective(
        system,
        build_model(system, settings),
        _integrator(settings),
        method_of(settings),
        settings.m,
    )
    require_memory(objective, settings)
    if isinstance(system, Recorded):
        training, validation = hold_out([x.to(dtype) for x in system.trajectories], settings.m)
    else:
        generator = generator_for(settings.data.seed, 0)
        starts = calibration.starts(system, 2 * settings.data.trajectories, generator).to(dtype)
        integrator = _integrator(settings, long=True)
        training, validation = simulate(system, starts, integrator, settings, progress)
    if settings.system.scale is not None:
        scale = given_scale(settings, system.dim)[: system.size]
    else:
        sample = spread_evenly(training.states, 20_000)[:, : system.size].double()
        scale = sample.std().expand(system.size) if system.lattice else sample.std(0)
        # At a fixed point there is no spread to measure.
        scale = scale.maximum(1e-2 * sample.abs().max()).clamp(min=1e-3)
    return Experiment(config, settings, system, training, validation, scale)

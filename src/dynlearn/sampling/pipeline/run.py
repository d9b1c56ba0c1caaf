"""A prepared run: all that training and evaluation need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.corrected import Corrected
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.sampling import generator_for, spread_evenly
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.losses import Method, Objective, Units, samples
from dynlearn.models import model_class
from dynlearn.models.base import ScalingData
from dynlearn.models.quadratic import term_count
from dynlearn.optimizers.shooting.noise import estimate_noise
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.sampling.auto import structure
from dynlearn.sampling.auto.budget import method_of
from dynlearn.sampling.auto.scaling import fit_scaling
from dynlearn.sampling.auto.stepping import integrator_of
from dynlearn.sampling.pipeline.build import build_model
from dynlearn.sampling.recorded import recorded_rows
from dynlearn.sampling.registry import Sampler
from dynlearn.sampling.trajectories import StateSet
from dynlearn.systems.base import System
from dynlearn.systems.problem import Problem

SCALING = 22  # keeps its random stream apart


@dataclass(frozen=True)
class Run:
    """A calibrated problem, with its settings and its samples.

    Args:
        problem: What is learned.
        settings: With nothing left at `auto`.
        sampler: Has the samples, or calls the simulator for them.
        training: States of the attractor. After active learning they are a proxy model's.
        validation: Further such states, from which the evaluation starts.
        scale: The spreads `[read]` of the coordinates that the learned part reads.
        factory: Builds the user's network, where that is not imported by its name.
        segments: The `TrueSegments` for added terms, where the samples are no such segments.
    """

    problem: Problem
    settings: Settings
    sampler: Sampler
    training: StateSet
    validation: StateSet
    scale: Tensor
    factory: Any = None
    segments: Any = None

    @cached_property
    def config(self) -> Config:
        """The settings as a run folder stores them."""
        return self.settings.tree

    @property
    def system(self) -> System:
        """The true dynamics."""
        return self.problem.reference

    @property
    def dtype(self) -> torch.dtype:
        """The precision of training."""
        return self.training.states.dtype

    @property
    def rollout_integrator(self) -> Integrator:
        """What advances the model in long rollouts."""
        return integrator_of(self.settings, long=True)

    @cached_property
    def noise(self) -> np.ndarray:
        """The standard deviation `[compared]` with which each coordinate was measured."""
        if self.system.along_path or not self.system.recorded:
            return np.zeros(self.problem.space.compared)
        return np.tile(estimate_noise(self.system.smooth_pieces), self.settings.system.delays or 1)  # type: ignore[arg-type]

    def whole(self, model: Surrogate) -> Surrogate:
        """The trained `model` as it steps a state: after the baseline, if there is one."""
        baseline = self.problem.system.baseline
        return model if baseline is None or self.settings.judged else Corrected(baseline, model)

    def shooting(self, model: Surrogate) -> MultipleShooting:
        """The optimiser of this `model`'s weights, and of the true states behind the data."""
        return MultipleShooting(*self.shooting_arguments(model))

    def shooting_arguments(self, model: Surrogate) -> tuple[Any, ...]:
        """Those of `MultipleShooting`, for this `model`."""
        settings, pieces = self.settings, self.rows(self.training)
        flow, spread = model.flow(integrator_of(settings)), np.concatenate(pieces).std(0)
        delays, steps = settings.system.delays, settings.trainer.max_steps
        decay = settings.optimizer.weight_decay
        return flow, pieces, spread, delays, steps, decay, settings.noise_drives_data

    def rows(self, states: StateSet) -> list[np.ndarray]:
        """The recorded `[rows, columns]` pieces that these `states` were made of."""
        section = self.settings.system
        return recorded_rows(states, section.delays, section.dt, self.problem.space.period)

    def objective(self, model: Surrogate, method: Method | None = None) -> Objective:
        """The loss of a `model` on segments of `system.dt`, by the run's `method` or another."""
        settings, method = self.settings, method or method_of(self.settings)
        units = Units(self.scale, settings.system.time_scale or 1.0)
        units_used = units if settings.data.standardize else None
        return Objective(
            self.system, model, integrator_of(settings), method, settings.m, units_used
        )

    def training_objective(self, model: Surrogate) -> Objective:
        """As `objective`; but single samples of a field compare its values, with no solver."""
        objective = self.objective(model)
        if self.sampler.samples is None or self.problem.stepping.discrete:
            return objective
        euler = Integrator("increment", self.settings.system.time_scale or 1.0)
        return replace(objective, integrator=euler)

    @torch.no_grad()
    def new_model(self, all_rows: bool = True) -> Surrogate:
        """An untrained model: seeded weights, and inputs and outputs scaled to the samples.

        A linear model of a record is fitted here, to `all_rows` or to those that are not held out.
        """
        settings, kind = self.settings, model_class(self.settings.model.name)
        model = build_model(self.system, settings, self.factory)
        model.learned.initialise(settings.model.init, generator_for(settings.seed))
        if settings.model.input_scale or kind.linear_in_weights or kind.has_linear_part:
            least = 0.01 * self.scale / (settings.system.time_scale or np.inf)
            states, rates = self._states_and_rates(model, all_rows)
            noisy = settings.system.stochastic or settings.noise_drives_data
            steps = self.system.recorded and kind.linear_in_weights
            data = ScalingData(
                states, rates, self.scale, least, model.space.lattice, noisy=noisy, steps=steps
            )
            if kind.has_linear_part:
                data = replace(
                    data, linear=structure.growth_rates(self.problem, self.training.states)
                )
            fit_scaling(model, data, settings.model.input_scale or 2)
        return model

    def _states_and_rates(self, model: Surrogate, all_rows: bool) -> tuple[Tensor, Tensor]:
        system, settings = self.system, self.settings
        if self.sampler.samples is not None:
            return samples.rates_of(self.sampler.samples, system)
        direct = model_class(settings.model.name).linear_in_weights
        count = max(1024, 3 * term_count(system.space.read) * direct)
        if settings.shoots or settings.system.delays or (direct and system.recorded):
            count = len(self.training.states)  # their range is wanted, or each is precious
        pairs = self.training.segments(spread_evenly(self.training.segment_starts(1), count), 1)
        if all_rows and model_class(settings.model.name).noisy_map:
            sets = self.training, self.validation
            pairs = torch.cat([x.segments(x.segment_starts(1), 1) for x in sets])
        states = pairs[:, 0].double()
        if system.recorded:
            return states, system.space.difference(pairs[:, 1], states) / settings.system.dt
        objective = self.objective(model)
        if direct and objective.method.order("perturbed") >= 0:
            states = objective.perturb(states, generator_for(settings.data.seed, SCALING))
        rates = structure.learned_rates(system, states)
        finite = rates.isfinite().all(1)
        extras = rates.new_tensor(system.space.known_rates).expand(len(rates), -1)
        read = system.space.read
        return states[finite, :read], torch.cat([rates, extras], 1)[finite, :read]

"""Everything that training and evaluation need, made from a configuration."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration import advance, budget, rules, scales, structure
from dynlearn.calibration.survey import Survey, glance, survey
from dynlearn.config.checks import resolved, validate
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.losses import Batch, Method, Objective, Units, answers
from dynlearn.measurements.noise import estimate_noise
from dynlearn.measurements.shooting import MultipleShooting
from dynlearn.models.base import Sample
from dynlearn.models.quadratic import term_count
from dynlearn.models.scaling import fit_scaling
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.sampling import generator_for, spread_evenly
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.build import build_model, build_system
from dynlearn.pipeline.measured import planned, shooting_for
from dynlearn.pipeline.optimizers import optimizer_for
from dynlearn.pipeline.trajectories import StateSet, hold_out, state_sets
from dynlearn.progress import Progress, silent
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded
from dynlearn.systems.user import UserSystem

ANSWERS, SAMPLE = 21, 22  # keep the random streams apart
MOST_RECORDED = 4096  # coordinates whose learned range is written down
FREE_RESIDUALS, FREE_ANSWERS = 7500, 6000  # that are taken of a system whose calls cost nothing


@dataclass(frozen=True)
class Run:
    config: Config  # with nothing left at `auto`
    settings: Settings
    system: System
    training: StateSet
    validation: StateSet
    scale: Tensor  # of the coordinates that the learned part reads
    survey: Survey | None = None  # if there is one, the two sets of states are a model's
    factory: Any = None  # of the user's network, where it is not taken from its name

    @property
    def dtype(self) -> torch.dtype:
        return self.training.states.dtype

    @property
    def rollout_integrator(self) -> Integrator:
        return advance.integrator_of(self.settings, long=True)

    @cached_property
    def noise(self) -> np.ndarray:
        """With which each compared coordinate was measured."""
        if not isinstance(system := self.system, Recorded):
            return np.zeros(system.size)
        return np.tile(estimate_noise(system.pieces), system.delays or 1)

    def shooting(self, model: Surrogate) -> MultipleShooting:
        assert isinstance(self.system, Recorded)
        return shooting_for(model, self.system, self.training, self.settings)

    @property
    def seen(self) -> Tensor:
        """States that the reference itself went through, in order."""
        return self.validation.states if self.survey is None else self.survey.seen

    def batches(
        self, objective: Objective, first_step: int, rank: int, whole: bool, progress: Progress
    ) -> Iterator[Batch]:
        """The training batches from `first_step` on. With `whole`, each holds all the samples."""
        from dynlearn.pipeline.batches import Batches

        return Batches(self, objective, first_step, whole, progress).batches(rank)

    def validation_batch(self, objective: Objective) -> Batch:
        """The held-out samples, on the model's device."""
        from dynlearn.pipeline.batches import Batches

        return Batches(self, objective, 0, False).validation_batch()

    def objective(self, model: Surrogate, method: Method | None = None) -> Objective:
        """On segments of `system.dt`: the run's own method, or another in the same units."""
        settings, units = self.settings, None
        if settings.data.standardize:
            units = Units(self.scale, settings.system.time_scale or 1.0)
        method, integrator = method or budget.method_of(settings), advance.integrator_of(settings)
        return Objective(self.system, model, integrator, method, settings.m, units)

    def training_objective(self, model: Surrogate) -> Objective:
        """Where a field is learned from single answers, its values are compared as they are."""
        objective = self.objective(model)
        if self.answers is None or self.system.stepped:
            return objective
        return replace(objective, integrator=Integrator("increment", self._unit_of_time))

    @property
    def _unit_of_time(self) -> float:
        return self.settings.system.time_scale or 1.0

    @cached_property
    def answers(self) -> Batch | None:
        """The fixed set that `recipe=precise` learns from."""
        if self.settings.recipe.name != "precise" or self.system.recorded:
            return None
        if self.survey is not None:
            return self.survey.answers
        objective = self.objective(build_model(self.system, self.settings, self.factory))
        share = budget.most_answers(self.system, self.settings) / budget.MOST_RESIDUALS
        count = self.settings.data.calls or int(min(share * FREE_RESIDUALS, FREE_ANSWERS))
        generator, states = generator_for(self.settings.data.seed, ANSWERS), self.training.states
        chosen = states[torch.randint(len(states), (count,), generator=generator)]
        if objective.method.order("perturbed") < 0:
            return answers.ask(objective, "nominal", chosen, generator)
        nominal = answers.ask(objective, "nominal", chosen[::3], generator)
        return nominal | answers.ask(
            objective, "perturbed", objective.perturb(chosen, generator), generator
        )

    def answer_batches(self) -> tuple[Batch, Batch]:
        """For training, and held out."""
        assert self.answers is not None
        return answers.split(answers.as_segments(self.answers, self.system, self._unit_of_time))

    def segment_rows(self, states: StateSet) -> Tensor:
        """Where a segment may start. A simulator can continue from any state."""
        return states.segment_starts(self.settings.m if self.system.recorded else 0)

    def batch(
        self, objective: Objective, states: StateSet, rows: Tensor, generator: torch.Generator
    ) -> Batch:
        """Segments from these rows, on the model's device."""
        device = objective.model.device
        if self.system.recorded:
            return {"nominal": states.segments(rows, objective.m).to(device)}
        return objective.targets(states.states[rows].to(device), generator)

    def _states_and_rates(self, model: Surrogate) -> tuple[Tensor, Tensor]:
        system, settings = self.system, self.settings
        solves = settings.model.name == "quadratic"
        if self.answers is not None:
            return answers.rates_of(self.answers, system)
        count = max(1024, 3 * term_count(system.space.read) * solves)
        if settings.shoots or settings.system.delays:  # their range is wanted
            count = len(self.training.states)
        pairs = self.training.segments(spread_evenly(self.training.segment_starts(1), count), 1)
        states = pairs[:, 0].double()
        if system.recorded:
            return states, (pairs[:, 1].double() - states) / self.settings.system.dt
        objective = self.objective(model)
        if solves and objective.method.order("perturbed") >= 0:
            states = objective.perturb(states, generator_for(self.settings.data.seed, SAMPLE))
        rates = structure.learned_rates(system, states)
        finite = rates.isfinite().all(1)
        extras = rates.new_tensor(system.space.known_rates).expand(len(rates), -1)
        return states[finite, : system.space.read], torch.cat([rates, extras], 1)[finite]

    @torch.no_grad()
    def new_model(self) -> Surrogate:
        """Seeded weights, with inputs and outputs scaled to the training states."""
        settings, system = self.settings, self.system
        model = build_model(system, settings, self.factory)
        model.learned.initialise(settings.model.init, generator_for(settings.seed))
        if settings.model.input_scale is None and settings.model.name not in (
            "quadratic",
            "spectral",
        ):
            return model
        least = 0.01 * self.scale / (settings.system.time_scale or np.inf)
        sample = Sample(*self._states_and_rates(model), self.scale, least, system.space.lattice)
        if settings.model.name == "spectral":
            sample = replace(sample, linear=structure.growth_rates(system, self.training.states))
        fit_scaling(model, sample, settings.model.input_scale or 2)
        return model


def _chosen(settings: Settings, values: Config) -> Config:
    keys = {key: "method.eta" if key.endswith(".eta") else key for key in settings.automatic}
    return {key: values[source] for key, source in keys.items() if source in values}


@torch.no_grad()
def prepare(
    config: Config | Settings,
    progress: Progress = silent,
    system: System | None = None,
    earlier: Survey | None = None,
    factory: Any = None,
    candidate: Dynamics | None = None,
) -> Run:
    """Check the system, work out what is `auto`, and find states on its attractor.

    Args:
        config: The run's configuration, or its settings.
        progress: Shows the stages.
        system: The system, if it has been built already.
        earlier: The survey of the run that is resumed or evaluated.
        factory: Builds the user's network, if `model.factory` is not to be imported.
        candidate: A model that is only to be judged.
    """
    asked = config if isinstance(config, Settings) else validate(config)
    system = system or build_system(asked)
    if isinstance(system, Recorded):
        asked = planned(system, asked, progress)
    found = earlier or _survey(system, asked, progress, candidate)
    calibration = rules.calibrate(system, asked, progress) if found is None else None
    chosen = _chosen(asked, calibration.values if calibration else found.values if found else {})
    advance.advance_as_set(system, resolved(asked, chosen))
    if calibration is not None:
        chosen = budget.fit_to_budget(system, asked, chosen)
    # A run folder must stand without the file that its start came from.
    if isinstance(asked.system.parameters.get("u0"), str) and isinstance(system, UserSystem):
        chosen["system.u0"] = system.start_as_plain()
    settings = resolved(asked, chosen | {"system.dim": system.dim})
    if calibration is not None:
        if calibration.pilot is not None:
            rules.shape_space(system, settings, torch.from_numpy(calibration.pilot.states))
        _require_memory(system, settings, factory)
        training, validation = _trajectories(system, settings, calibration, progress)
    else:
        assert found is not None
        rules.shape_space(system, settings, found.states)
        dtype = getattr(torch, settings.precision)
        training, validation = (StateSet.of([x.to(dtype)]) for x in found.state_sets())
    scale = _scale(system, settings, training)
    run = Run(settings.tree, settings, system, training, validation, scale, found, factory)
    residuals = answers.residual_count(run.answers or {}, system.size)
    learned = build_model(system, settings, factory).learned
    values = optimizer_for(learned, settings, residuals, progress)
    chosen = _chosen(settings, values)
    if settings.system.region is None and system.size <= MOST_RECORDED:
        chosen["system.region"] = _region(run).tolist()
    settings = resolved(settings, chosen)
    return replace(run, config=settings.tree, settings=settings)


def _region(run: Run) -> Tensor:
    """The box round the training states, with room for their perturbations and rarer excursions."""
    n, space = run.system.size, run.system.space
    low, high = run.training.states[:, :n].double().aminmax(dim=0)
    if space.lattice:
        low, high = low.min().expand(n), high.max().expand(n)
    return torch.stack([low - run.scale[:n], high + run.scale[:n]])


def _survey(
    system: System, settings: Settings, progress: Progress, candidate: Dynamics | None
) -> Survey | None:
    """Where calls are to be spared."""
    if system.simulator is None:
        return None
    if candidate is not None:
        return None if np.isinf(system.calls_left) else glance(system, settings, candidate)
    return survey(system, settings, progress) if settings.recipe.name == "precise" else None


def _require_memory(system: System, settings: Settings, factory: Any) -> None:
    model, method = build_model(system, settings, factory), budget.method_of(settings)
    objective = Objective(system, model, advance.integrator_of(settings), method, settings.m)
    budget.require_memory(objective, settings)


def _trajectories(
    system: System, settings: Settings, calibration: rules.Calibration, progress: Progress
) -> tuple[StateSet, StateSet]:
    dtype = getattr(torch, settings.precision)
    if isinstance(system, Recorded):
        return hold_out([x.to(dtype) for x in system.trajectories], settings.m)
    generator = generator_for(settings.data.seed, 0)
    # Each trajectory has its own values of the parameters, so a family needs more of them.
    count = settings.data.trajectories * (1 + 3 * len(system.space.parameters))
    starts = calibration.starts(system, 2 * count, generator).to(dtype)
    if system.space.parameters:
        starts = torch.cat(
            [system.space.with_spread_parameters(x, generator) for x in starts.chunk(2)]
        )
    flow = system.flow(advance.integrator_of(settings, long=True))
    return state_sets(flow, starts, settings, progress)


def _scale(system: System, settings: Settings, training: StateSet) -> Tensor:
    if settings.system.scale is not None:
        return system.space.full_scale(scales.given_scale(settings, system.dim)[: system.size])
    sample = spread_evenly(training.states, 20_000)[:, : system.size].double()
    scale = sample.std().expand(system.size) if system.space.lattice else sample.std(0)
    # At a fixed point there is no spread to measure.
    return system.space.full_scale(scale.maximum(1e-2 * sample.abs().max()).clamp(min=1e-3))

"""The terms that `method.terms` adds to a run: whether it can have them, and what they are given.

The paper's terms take the samples in the form in which they are cheapest to fit. An added term is
promised true segments, and the model as `load` gives it, whatever the recipe.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.dynamics.memory import as_served
from dynlearn.dynamics.sampling import generator_for
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import RunFailed, UserError
from dynlearn.losses import Batch, LossTerm, Objective, Residual, samples
from dynlearn.losses.method import Weighted
from dynlearn.losses.objective import Mismatch
from dynlearn.losses.paper import PAPER
from dynlearn.losses.registry import make_term
from dynlearn.losses.term import Draw, TermBatch, as_residual, named
from dynlearn.models import model_class
from dynlearn.optimizers.gauss_newton import keeps_rows_apart
from dynlearn.progress import tell
from dynlearn.sampling.auto import budget
from dynlearn.sampling.auto.budget import added_terms
from dynlearn.sampling.pipeline.run import Run
from dynlearn.sampling.slopes import obstacle_to_derivatives
from dynlearn.systems.base import System
from dynlearn.systems.simulators.code import describe

SEGMENTS = 23  # keeps their random stream apart
FEWEST_SEGMENTS, MOST_SEGMENTS = 2, 256  # one is held out; each step takes all the others


def with_terms_checked(settings: Settings, system: System) -> Settings:
    """The `settings` with the defaults of their terms' fields, if the `system` can serve those."""
    defaults: dict[str, Any] = {}
    for name, section in settings.method.terms.items() if settings.trains else ():
        term, keys = make_term(name, section.fields)
        defaults |= {f"method.terms.{name}.{key}": x for key, x in keys.items()}
        if section.weight and (why_not := _obstacle(term, settings, system)):
            raise UserError(f"{named(name, type(term))} cannot be used: {why_not}.")
    return resolved(settings, defaults) if defaults else settings


def _obstacle(term: LossTerm, settings: Settings, system: System) -> str | None:
    named_optimizer = "optimizer.name" not in settings.automatic and settings.optimizer.name
    if settings.shoots:
        return "method=shooting fits the states too, and so has no true segments. Add method=naive"
    if named_optimizer == "gauss_newton" and not term.is_squares:
        return "optimizer.name=gauss_newton needs a residual, and it gives a loss. Use soap"
    if system.baseline is not None:
        return "no gradient passes through system.baseline. Leave one of the two out"
    if system.recorded and (term.order or term.branch != "nominal"):
        return "it needs perturbed states or derivatives, and system=data has trajectories alone"
    if system.along_path and term.order:
        return obstacle_to_derivatives(system, settings, term.order)
    if system.space.grid and term.branch != "nominal":
        return "on a grid, the perturbed steps are among the nominal ones. Use that branch"
    if system.space.full > system.space.dim and not term.full_states:
        return (
            "a step here also depends on the time or on varied parameters. Set full_states = True "
            "in the class, to get states that end in those"
        )
    return None


def require_effect(run: Run) -> None:
    """Refuse a term that the `run`, now that it has its samples, would leave without effect."""
    name, fixed = run.settings.model.name, run.sampler.samples
    for key, (_, term) in added_terms(run.settings).items():
        refusal = f"{named(key, type(term))} would have no effect"
        if model_class(name).linear_in_weights and not run.new_model().learned.trainable:
            raise UserError(
                f"{refusal}: least squares fits model={name} exactly, and leaves nothing to "
                "train. Use model=mlp."
            )
        if run.system.along_path and not term.order and term.branch not in (fixed or ()):
            raise UserError(f"{refusal}: no perturbed state was asked. Set method.alpha_mc=1.")


@dataclass(frozen=True)
class TrueSegments:
    """Segments of `system.dt` beside a fixed set of samples, with the objective that asked them."""

    objective: Objective
    training: Batch
    heldout: Batch

    @classmethod
    def ask(cls, run: Run, objective: Objective) -> "TrueSegments":
        """Follow the `run`'s reference as an `objective` needs, for a share of the run's calls."""
        problem, settings = run.problem, run.settings
        count, each = MOST_SEGMENTS, budget.calls_per_segment(problem, settings, objective.method)
        if each:
            affordable = int(budget.calls_for_terms(problem, settings) / each)
            count = min(max(affordable, FEWEST_SEGMENTS), count)
            cost = f"{count} take about {count * each:,.0f} calls"
            tell(run.sampler.progress, f"method.terms needs true segments: {cost}.")
        generator, states = generator_for(settings.data.seed, SEGMENTS), run.training.states
        starts = states[torch.randint(len(states), (count,), generator=generator)]
        return cls(objective, *samples.split(objective.targets(starts, generator)))


@dataclass(frozen=True)
class WithTerms(Objective):
    """An objective that keeps the promises of `LossTerm` to the added terms, and checks them.

    Args:
        own: Their segments, where the batches hold none that would do.
        delays: How many steps the model's state holds, if `load` hides all but the newest.
    """

    own: TrueSegments | None = None
    delays: int = 1

    @cached_property
    def added(self) -> dict[str, Weighted]:
        return dict((self.own.objective if self.own else self).method.terms)

    @cached_property
    def weighted(self) -> dict[str, Weighted]:
        return self.method.weighted | self.added

    def serves(self, name: str, batch: Batch) -> bool:
        return (self.own is not None and name in self.added) or super().serves(name, batch)

    def arguments(self, name: str, mismatch: Mismatch, draw: Draw) -> tuple[Surrogate, TermBatch]:
        if name not in self.added:
            return super().arguments(name, mismatch, draw)
        if self.own is not None:
            segments = self.own.training if draw else self.own.heldout
            segments = {key: x.to(self.model.device) for key, x in segments.items()}
            mismatch = Mismatch(self.own.objective, segments, shared=False)
        model, batch = super().arguments(name, mismatch, draw)
        if model.space.full > model.dim:
            model = copy.copy(model)
            model.space, model.dim = Space.of(model.space.full), model.space.full
        if self.delays > 1:
            # The stored pasts are the batch's own, so each true state recalls its true past.
            windows = {key: x.unflatten(-1, (self.delays, -1)) for key, x in batch.items()}
            model = copy.copy(model)
            model.pasts = torch.cat([x.flatten(0, 1) for x in windows.values()]).cpu()
            batch.update({key: x[..., -1, :] for key, x in windows.items()})
        return as_served(model), batch

    def evaluate(self, name: str, method: str, mismatch: Mismatch, draw: Draw) -> Any:
        if name not in self.added:
            return super().evaluate(name, method, mismatch, draw)
        term = self.added[name].term
        try:
            value = super().evaluate(name, method, mismatch, draw)
        except Exception as error:
            raise UserError(f"{named(name, type(term))} failed: {describe(error)}") from error
        if fault := _fault(value, method):
            raise UserError(f"{named(name, type(term))} {fault}.")
        # Gauss–Newton tries steps that may go too far, so a residual need not be finite.
        if method == "loss" and not value.isfinite():
            where = f"at step {draw[1] + 1}" if draw else "on the held-out samples"
            raise RunFailed(
                f"{named(name, type(term))} is {value.item()} {where}. Mend the term or, if the "
                "model has diverged, lower its weight or optimizer.lr."
            )
        return value


def _fault(value: Any, method: str) -> str | None:
    """What is wrong with a `value` that a term's `method` gave, if anything."""
    tensor = value.errors if isinstance(value, Residual) else value
    if not (isinstance(tensor, Tensor) and tensor.is_floating_point()):
        return f"gave {value!r:.40}. Return a real tensor, computed by PyTorch from the model"
    if method == "loss" and tensor.ndim:
        return f"gave shape {list(tensor.shape)}. Return a scalar, as by .mean()"
    if torch.is_grad_enabled() and not tensor.requires_grad:
        return "has no gradient. Compute it from the model, with no detach(), item() or NumPy"
    return None


def _batches_serve(run: Run, added: dict[str, Weighted]) -> bool:
    """Whether the sampler's own batches hold true segments, with all that these terms need."""
    if run.sampler.samples is None or run.system.along_path:
        return True
    plain = all((x.term.branch, x.term.order) == ("nominal", 0) for x in added.values())
    return plain and run.problem.stepping.discrete and run.settings.m == 1


def with_segments(run: Run) -> Run:
    """The `run`, with true segments for its terms if its samples are something else."""
    added = added_terms(run.settings)
    if not added or _batches_serve(run, added):
        return run
    objective = run.objective(run.new_model())
    unweighted: dict[str, Any] = {f"alpha_{name}": 0 for name in PAPER if name != "data"}
    objective = replace(objective, method=replace(objective.method, terms=added, **unweighted))
    return replace(run, segments=TrueSegments.ask(run, objective))


def training_objective(run: Run, model: Surrogate) -> Objective:
    """What a `model` is trained on in this `run`: the paper's terms, and the added ones."""
    objective = run.training_objective(model)
    if not (added := added_terms(run.settings)):
        return objective
    own, method = run.segments, objective.method
    if own is None:
        method = replace(method, terms=added)
    else:
        own = replace(own, objective=replace(own.objective, model=model))
    delays = (run.settings.system.delays or 1) if run.system.along_path else 1
    parts = objective.system, model, objective.integrator, method, objective.m, objective.units
    return WithTerms(*parts, own, delays)


def obstacle_to_least_squares(run: Run) -> str | None:
    """Why Gauss–Newton cannot take one of the `run`'s terms, for a model that it could fit."""
    objective = training_objective(run, model := run.new_model())
    for name, (_, term) in added_terms(run.settings).items():
        if not term.is_squares:
            return f"{named(name, type(term))} gives a loss, and no residual"
        with torch.enable_grad():
            mismatch = Mismatch(objective, run.sampler.validation_batch(objective), shared=False)
            errors = as_residual(objective.evaluate(name, "residual", mismatch, ())).errors
            if not errors.ndim or not keeps_rows_apart(model.learned.networks[0], errors):
                return f"the rows of {named(name, type(term))} do not follow one segment each"
    return None

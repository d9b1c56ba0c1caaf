"""Models from run folders."""

import math
import os
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor, nn

from dynlearn.config.checks import resolved, validate
from dynlearn.config.implied import path_key
from dynlearn.config.plugins import import_plugins
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.labels import read_labels
from dynlearn.config.schema import SystemSettings
from dynlearn.config.stored import lacks_plugins
from dynlearn.config.tree import flatten
from dynlearn.dynamics.corrected import Corrected
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.reduced import by_whole_states
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError
from dynlearn.models import model_class
from dynlearn.sampling.pipeline.build import restore
from dynlearn.systems.base import Absent, System
from dynlearn.systems.family import ranges_of
from dynlearn.systems.observed import baseline_system, coefficient_space, observed_space
from dynlearn.systems.registry import system_class
from dynlearn.systems.simulators.states import Layout


def _layout(section: SystemSettings) -> Layout:
    """Of the model's state, which is complex if it has two numbers for each of its shape."""
    shape = tuple(section.shape or [section.dim or 0])
    return Layout(shape, np.dtype(complex if 2 * math.prod(shape) == section.dim else float))


def _stored_part(section: SystemSettings) -> System:
    """As much of an `Observed` system as a stored model needs."""
    dim, layout = section.dim or 0, _layout(section)
    if layout.dim != dim:
        raise UserError(f"system.shape={section.shape} does not hold the run's {dim} coordinates.")
    if section.grid is not None:
        grid = Grid.of(layout.shape, section.grid, layout.is_complex)
        space = Space.on(grid, parameters=ranges_of(section.parameters.get("vary")))
    else:
        columns = dim // (section.delays or 1)
        space = observed_space(section.parameters, section.observe, columns, section.delays)
        if section.reduce is not None:
            space = coefficient_space(section.parameters, columns, section.delays)
    system = System(Absent(), dim, space=space)
    system.along_path = True
    return system


def _baseline(step: Any, model: Surrogate, section: SystemSettings) -> System:
    middle = model.learned.extent()[0][: model.dim].double().numpy()
    return baseline_system(step, _layout(section).shaped(middle), model.space, section.dt)


def load(
    folder: str | os.PathLike[str],
    known: Callable[[Tensor], Tensor] | str | None = None,
    *,
    factory: Callable[[int], nn.Module] | nn.Module | str | None = None,
    baseline: Callable[..., Any] | str | None = None,
    plugins: list[str] | None = None,
    **parameters: Any,
) -> Surrogate:
    """A run's model, in physical units. Nothing in the folder is ever imported.

    Args:
        folder: The run folder.
        known: Your own known part, for a run that had one.
        factory: What builds your own network, for `model=custom`.
        baseline: Your own cheap step, for a run that had one. Without it only `correct` works.
        plugins: Files or modules to import, for a run whose system or model they register.
        **parameters: Values of varied parameters, as `rho=35`, or of the known physics, as `F=20`.

    Returns:
        An `nn.Module` from `[batch, d]` states to du/dt, with `step`, `step_jacobian` and `rhs`; a
        map has the first two alone. Its weights are frozen, until `requires_grad_()`.

    Raises:
        UserError: If the folder is damaged or holds no model, code that it needs is not given, or
            a parameter cannot change.
    """
    run = RunFolder(folder)
    settings = validate(run.stored_config())
    import_plugins(plugins)
    if lacks_plugins(settings.tree):
        raise UserError(
            f"{run.path} needs a system or a model of your own, which a run folder may not import. "
            f"If you trust it, use load(folder, plugins={settings.plugins})."
        )
    kind = system_class(settings.system.kind)
    varied = ranges_of(settings.system.parameters.get("vary"))
    along_path = kind.along_path or path_key(flatten(settings.tree))
    free = [*(() if along_path else kind.known_parameters), *varied]
    for key in parameters:
        if key not in free:
            allowed = ", ".join(free) or "none"
            raise UserError(
                f"{key} cannot change in a trained model. Parameters that can: {allowed}."
            )
    fixed = {name: parameters.pop(name) for name in varied if name in parameters}
    settings = resolved(settings, {f"system.{key}": x for key, x in parameters.items()})
    had_known = settings.system.parameters.get("known")
    if had_known and known is None:
        raise UserError(
            f"{run.path} learned only what {had_known} leaves out. Pass that function, as "
            "load(folder, known=function)."
        )
    if known is not None and not had_known:
        raise UserError(f"{run.path} was trained with no known part of yours. Leave known= out.")
    if baseline is not None and settings.system.baseline is None:
        raise UserError(f"{run.path} was trained with no baseline. Leave baseline= out.")
    if (factory is None) == model_class(settings.model.name).user_defined:
        raise UserError(
            f"{run.path} holds the weights of your own network, {settings.model.factory}, which a "
            "run folder may not import. Pass what builds it, as load(folder, factory=build)."
            if factory is None
            else f"{run.path} was trained with no network of yours. Leave factory= out."
        )
    if settings.automatic:
        raise UserError(f"{run.path} holds a run that failed before training, and no model.")
    section = settings.system
    if along_path:
        system = _stored_part(section)
    else:
        system = kind.for_stored_model(section.parameters, section.dim or 0, known)
    system.labels = read_labels(run)
    model = restore(system, settings, run, factory)
    for name, value in fixed.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise UserError(f"{name}={value!r}: use a finite number.")
        model.space.notice_beyond(name, float(value), float(value))
    model.fixed = {name: float(value) for name, value in fixed.items()}
    if section.baseline is not None:
        model = Corrected(None if baseline is None else _baseline(baseline, model, section), model)
    return by_whole_states(model)

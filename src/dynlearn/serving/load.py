"""Models from run folders."""

import math
import os
from collections.abc import Callable
from numbers import Real
from typing import Any

from torch import Tensor, nn

from dynlearn.config.checks import resolved, validate
from dynlearn.errors import UserError
from dynlearn.models import model_class
from dynlearn.numerics.memory import as_served
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.build import restore
from dynlearn.runs.folder import RunFolder
from dynlearn.systems import system_class
from dynlearn.systems.family import ranges_of
from dynlearn.systems.observed import stored_part


def load(
    folder: str | os.PathLike[str],
    known: Callable[[Tensor], Tensor] | str | None = None,
    *,
    factory: Callable[[int], nn.Module] | nn.Module | str | None = None,
    **parameters: Any,
) -> Surrogate:
    """A run's model, in physical units. Nothing in the folder is ever imported.

    Args:
        folder: The run folder.
        known: Your own known part, for a run that had one.
        factory: What builds your own network, for `model=custom`.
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
    kind = system_class(settings.system.kind)
    varied = ranges_of(settings.system.parameters.get("vary"))
    free = [] if settings.system.partial else [*kind.known_parameters, *varied]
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
    if section.partial:
        system = stored_part(section.parameters, section.observe, section.dim or 0, section.delays)
    else:
        system = kind.for_stored_model(section.parameters, section.dim or 0, known)
    model = as_served(restore(system, settings, run, factory))
    for name, value in fixed.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise UserError(f"{name}={value!r}: use a finite number.")
        model.space.notice_beyond(name, float(value), float(value))
    model.fixed = {name: float(value) for name, value in fixed.items()}
    return model

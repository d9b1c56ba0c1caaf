"""Refuse a bad configuration before any long work, naming the key and the remedy."""

import math
from typing import Any

from pydantic import ValidationError

from dynlearn._compat.config import upgraded
from dynlearn.config.schema import MethodSettings, Settings
from dynlearn.config.sizes import require_within_limits
from dynlearn.config.tree import Config, flatten, is_open, matches, updated
from dynlearn.errors import UserError, notice

# What a key reads as while it is `auto`, where that is not 1.
PLACEHOLDERS = {
    **dict.fromkeys(("system.stiff", "system.lattice", "model.keeps_mean"), False),
    "system.learn_as": "field",
    "system.delays": None,
    "model.name": "mlp",
    "model.reason": None,
    "optimizer.name": "soap",
}
CALIBRATED = (
    *(f"system.{key}" for key in ("dt", "substeps", "rollout_dt", "transient", "scale")),
    *(f"evaluation.{key}" for key in ("duration", "transient", "heldout", "exponents")),
    "system.time_scale",
    "data.duration",
    "data.pool",
    "method.eta",
    "method.directions",
    "evaluation.objectives",
    *(f"model.{key}" for key in ("width", "depth", "radius", "input_scale")),
    "data.batch_size",
    "data.calls",
    "method.alpha_mcjac",
    "trainer.max_steps",
    "trainer.validate_every",
    *PLACEHOLDERS,
)
PERTURBED = ("alpha_mc", "alpha_mcjac", "alpha_mches")
WEIGHTS = (*PERTURBED, "alpha_jac", "alpha_hes")


def automatic_keys(config: Config) -> list[str]:
    """The keys that are still to be worked out."""
    flat = flatten(config)
    return [key for key, value in flat.items() if is_open(key, value) and matches(key, CALIBRATED)]


def validate(config: Config) -> Settings:
    """The typed settings."""
    config = upgraded(config)
    automatic = tuple(automatic_keys(config))
    try:
        settings = Settings.model_validate(
            updated(config, {key: PLACEHOLDERS.get(key, 1) for key in automatic})
        )
    except ValidationError as error:
        problems = dict(map(_describe, reversed(error.errors())))
        raise UserError("\n".join(list(problems.values())[::-1][:5])) from None
    for key, value in flatten(config).items():
        if isinstance(value, float) and not math.isfinite(value):
            raise UserError(f"{key}={value}: use a finite number.")
    require_within_limits(settings, automatic_keys(config))
    settings._tree, settings._automatic, method = config, automatic, settings.method
    if settings.system.kind == "data" and any(getattr(method, key) for key in WEIGHTS):
        raise UserError(
            f"method={method.name} asks a simulator for Jacobians or for runs from perturbed "
            "states, and system=data has trajectories alone. Leave method= out, use "
            "method=naive, or bring the simulator with system=scipy."
        )
    _require_what_shooting_needs(settings)
    return settings


def _require_what_shooting_needs(settings: Settings) -> None:
    if settings.system.delays and settings.model.name != "mlp":
        raise UserError(f"system.delays needs model=mlp, not model={settings.model.name}.")
    if not settings.shoots:
        return
    if settings.system.kind != "data":
        raise UserError("method=shooting fits measurements. Use it with system=data.")
    needs = {
        "recipe=precise": settings.recipe.name == "precise",
        "model=mlp": settings.model.name == "mlp",
        "model.input_scale above 0": settings.model.input_scale is not None,
        "precision=float64": settings.precision == "float64",
        "trainer.devices=1": settings.trainer.devices == 1,
        "solver=rk4": settings.solver.name == "rk4",
        "optimizer.name=gauss_newton": settings.optimizer.name == "gauss_newton"
        or "optimizer.name" in settings.automatic,
    }
    for need, met in needs.items():
        if not met:
            raise UserError(
                f"Data are fitted by method=shooting, which needs {need}. Use that, or add "
                "method=naive to train on the rows as they are."
            )


def resolved(settings: Settings, values: Config) -> Settings:
    """New settings, with these dotted keys set."""
    return validate(updated(settings.tree, values))


def _describe(problem: Any) -> tuple[str, str]:
    # A union's members and a list's positions follow the key itself in `loc`.
    names = [part for part in problem["loc"] if isinstance(part, str) and part.isidentifier()]
    key = ".".join(names)
    if problem["type"] == "extra_forbidden":
        return key, f"{key} is not a setting. See the keys with --cfg job."
    if problem["type"] == "missing" or problem["input"] is None:
        return key, f"{key} is missing. Set it, as {key}=VALUE."
    remedy = problem["msg"].replace("Input should be", "use a value that is")
    return key, f"{key}={problem['input']}: {remedy}."


def notice_unused(settings: Settings, keys: list[str]) -> None:
    """Say so when the user has set a key that this run does not use."""
    unused = _unused_by_method(settings.method)
    if settings.system.kind == "data":
        reason = "the trajectories come from the files"
        generated = ("data.trajectories", "data.duration", "data.stride", "system.transient")
        unused |= dict.fromkeys((*generated, "data.pool"), reason)
    if settings.shoots:
        steps = ("m", "data.batch_size", "optimizer.lr", "trainer.keep")
        unused |= dict.fromkeys(steps, "method=shooting fits all the rows at once")
    elif settings.recipe.name == "precise":
        unused |= dict.fromkeys(("data.pool", "m"), "recipe=precise fits single answers")
    if settings.model.name == "spectral" and settings.solver.name != "etdrk4":
        unused["solver"] = "model=spectral is stepped by etdrk4, and only the reference by this"
    if not settings.evaluation.diagnostics:
        evaluation = [key for key in keys if key.startswith("evaluation.")]
        unused |= dict.fromkeys(evaluation, "nothing is evaluated")
    for key in keys:
        if key in unused:
            notice(f"{key} has no effect here: {unused[key]}.")


def _unused_by_method(method: MethodSettings) -> dict[str, str]:
    unused: dict[str, str] = {}
    if not any(getattr(method, key) for key in PERTURBED):
        reason = f"method={method.name} perturbs no state"
        unused |= {"method.eta": reason, "method.noise": reason}
    if not (method.alpha_jac and not method.alpha_hes) and not (
        method.alpha_mcjac and not method.alpha_mches
    ):
        unused["method.directions"] = f"method={method.name} matches no Jacobian by its actions"
    return unused

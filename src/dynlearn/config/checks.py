"""Refuse a bad configuration before any long work, naming the key and the remedy."""

import math
from typing import Any

from pydantic import ValidationError

from dynlearn._compat.config import upgraded
from dynlearn.config.implied import path_key
from dynlearn.config.schema import BY_LEAST_SQUARES, Settings
from dynlearn.config.sizes import require_within_limits
from dynlearn.config.trainer_arguments import REFUSED
from dynlearn.config.tree import AUTO, CONF, TARGET, Config, flatten, is_open, matches, updated
from dynlearn.config.unused import WEIGHTS, unused_keys
from dynlearn.errors import UserError, notice

# What a key reads as while it is `auto`, where that is not 1.
PLACEHOLDERS = {
    **dict.fromkeys(("system.stiff", "system.lattice", "model.keeps_mean"), False),
    "model.forcing": False,
    "model.walls": None,
    "model.kinks": None,
    "system.grid": None,
    "system.reduce": None,
    "evaluation.members": 16,
    "system.learn_as": "field",
    "system.derivatives": "given",
    "system.delays": None,
    "model.name": "mlp",
    "model.reason": None,
    "optimizer.name": "soap",
    "trainer.keep": "best",
}
# The keys that may be `auto`, for calibration to work out.
CALIBRATED = (
    *(f"system.{key}" for key in ("dt", "substeps", "rollout_dt", "transient", "scale")),
    *(f"evaluation.{key}" for key in ("duration", "transient", "heldout", "exponents", "members")),
    "system.time_scale",
    "m",
    "system.spacing",
    "system.held_out_fifth",
    "optimizer.weight_decay",
    "data.duration",
    "data.pool",
    "method.eta",
    "method.directions",
    "evaluation.objectives",
    *(f"model.{key}" for key in ("width", "depth", "radius", "input_scale", "filters")),
    "data.batch_size",
    "data.calls",
    "method.alpha_mc",
    "method.alpha_mcjac",
    "trainer.max_steps",
    "trainer.validate_every",
    *PLACEHOLDERS,
)
# Multiple shooting works with these values alone. Each is written as the user would set it.
SHOOTING_NEEDS = {
    "recipe": "precise",
    "model": "mlp",
    "precision": "float64",
    "trainer.devices": 1,
    "solver": "rk4",
    "optimizer.name": "gauss_newton",
}
DELAYS_NEED = "mlp"  # the only model of delay coordinates


def automatic_keys(config: Config) -> list[str]:
    """The dotted keys that are `auto`, and that calibration is still to work out."""
    flat = flatten(config)
    return [key for key, value in flat.items() if is_open(key, value) and matches(key, CALIBRATED)]


def validate(config: Config) -> Settings:
    """Check a configuration of this or an earlier release.

    Args:
        config: Nested dictionaries, as `compose` gives them or a run folder holds them.

    Returns:
        The typed settings. A key that is `auto` holds a placeholder, and is in `automatic`.

    Raises:
        UserError: For a missing or unknown key, a bad value, or values that conflict.
    """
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
        if matches(key, ("model", "system")) and TARGET in f"{key}{value}":
            raise UserError(
                f"{key} holds a {TARGET}, which is never built here. Give plain values."
            )
    settings._tree, settings._automatic = config, automatic
    require_within_limits(settings, automatic)
    _require_consistent(settings)
    return settings


def _require_consistent(settings: Settings) -> None:
    method, model, system = settings.method, settings.model, settings.system
    flat, recorded = flatten(settings.tree), settings.data.sampler == "recorded"
    has_inputs = recorded and system.parameters.get("inputs") not in (None, [])
    # A model from outside the package may have keys of its own.
    built_in = model.name in (file.stem for file in CONF.glob("model/*.yaml"))
    unknown = min(model.model_extra or (), default=None)
    unmet = [
        f"{key}={value}"
        for key, value in SHOOTING_NEEDS.items()
        if flat.get(key, flat.get(f"{key}.name")) not in (value, AUTO)
    ]
    unscaled = "model.input_scale above 0" if model.input_scale is None else None
    for_shooting = next(iter(unmet), unscaled)
    as_they_are = model.name in BY_LEAST_SQUARES
    as_field = flat.get("system.learn_as") == "field"
    conflicts: list[tuple[object, str]] = [
        (
            recorded and path_key(flat),
            f"{path_key(flat)} needs a simulator, and system=data has trajectories alone. Leave it "
            "out; system.columns picks from the data.",
        ),
        (unknown and built_in, f"model.{unknown} is not a setting of model={model.name}."),
        (
            model.args and built_in and model.name != "custom",
            f"model.args is for model.factory, and not for model={model.name}.",
        ),
        (
            (recorded or system.kind == "data") and any(getattr(method, key) for key in WEIGHTS),
            f"method={method.name} asks a simulator for Jacobians or for runs from perturbed "
            "states, and system=data has trajectories alone. Leave method= out, use "
            "method=naive, or bring the simulator with system=scipy.",
        ),
        (
            system.lift is not None and not (system.observe or system.coarsen),
            "system.lift undoes system.observe. Give that too, or leave it out.",
        ),
        (
            system.coarsen is not None and system.observe is not None,
            "system.coarsen is a case of system.observe. Give only one of them.",
        ),
        (
            system.variables is not None and system.reference is None and system.kind != "data",
            "system.variables picks from system.reference. Give that, or leave it out.",
        ),
        (
            system.delays and model.name != DELAYS_NEED,
            f"system.delays cannot be used with model={model.name}. It needs model={DELAYS_NEED}.",
        ),
        (
            model.depth == 0 and not as_they_are,
            "model.depth=0 leaves out the network of model=quadratic. Use 1 or more.",
        ),
        (
            model.name == "lim" and (system.baseline or as_field),
            "model=lim is a map of its own, so it takes neither system.baseline nor "
            "system.learn_as=field. Leave that out.",
        ),
        (
            has_inputs and as_they_are,
            f"system.inputs cannot be used with model={model.name}. Leave model= out.",
        ),
        (
            has_inputs and not settings.shoots,
            "system.inputs needs method=shooting. Leave method= out.",
        ),
        (
            has_inputs and settings.noise_drives_data,
            f"model.noise={model.noise} cannot go with system.inputs. Give one.",
        ),
        (
            settings.shoots and not recorded,
            "method=shooting fits measurements. Use it with system=data.",
        ),
        (
            settings.shoots and for_shooting and not as_they_are,
            f"Data are fitted by method=shooting, which needs {for_shooting}. Use that, or add "
            "method=naive to train on the rows as they are.",
        ),
    ]
    for holds, message in conflicts:
        if holds:
            raise UserError(message)


def resolved(settings: Settings, values: Config) -> Settings:
    """New settings, checked, with these dotted keys set."""
    return validate(updated(settings.tree, values))


def _describe(problem: Any) -> tuple[str, str]:
    """The dotted key of one of pydantic's errors, and a message for the user."""
    # A union's members and a list's positions follow the key itself in `loc`.
    names = [part for part in problem["loc"] if isinstance(part, str) and part.isidentifier()]
    key = ".".join(names)
    if key in REFUSED:
        return key, f"{key}={problem['input']} cannot work here: {REFUSED[key]}."
    if problem["type"] == "extra_forbidden":
        return key, f"{key} is not a setting. See the keys with --cfg job."
    if problem["type"] == "missing" or problem["input"] is None:
        return (
            key,
            f"{key} is missing. Set it, as {'+' * key.startswith('method.terms')}{key}=VALUE.",
        )
    remedy = problem["msg"].replace("Input should be", "use a value that is")
    return key, f"{key}={problem['input']}: {remedy}."


def notice_unused(settings: Settings, keys: list[str]) -> None:
    """Give a notice for each of `keys`, which the user has set, that this run does not use."""
    for unused, reason in unused_keys(settings):
        for key in keys:
            section, dot, _ = key.partition(".")
            if key in unused or section + dot in unused:
                notice(f"{key} has no effect here: {reason}.")

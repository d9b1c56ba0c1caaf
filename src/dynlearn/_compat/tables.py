"""Overrides of `tables.*`, the section from which earlier releases looked up a group's numbers."""

import json
import warnings
from collections.abc import Callable

from omegaconf import DictConfig, OmegaConf

from dynlearn.config.implied import BLACK_BOXES
from dynlearn.config.overrides import parse
from dynlearn.config.tree import Config, flatten, matches
from dynlearn.errors import notice

WEIGHTS = {
    "mc": ("eta", "alpha_mc"),
    "mcjac": ("eta", "alpha_mc", "alpha_mcjac"),
    "jac": ("alpha_jac",),
    "hes": ("alpha_jac", "alpha_hes"),
}
MODEL_KEYS = {
    "mlp": ("width", "depth", "input_scale"),
    "stencil": ("width", "depth", "input_scale", "radius"),
    "spectral": ("width",),
}
SIZES = ("members", "duration", "transient", "heldout")
SHARED = ("exponents", "cross_exponents", "cross_members", "capture.states", "capture.duration")


def _lookups(
    recipe: str, system: str, method: str, model: str, evaluation: str
) -> list[tuple[str, str]]:
    """Each entry of the tables that this composition read, with the key that took its value.

    Of two entries for one key, the later wins.
    """
    found: list[tuple[str, str]] = []
    for table in ("published", "methods") if recipe == "paper" else ("methods",):
        eta = f"{table}.{'mc' if method == 'mc' else 'mcjac'}.eta", "method.eta"
        found += [eta, *((f"{table}.{method}.{x}", f"method.{x}") for x in WEIGHTS.get(method, ()))]
    for name, key in ((name, key) for name, keys in WEIGHTS.items() for key in keys):
        fixed = system in ("lorenz63", "lorenz96") or (recipe, key) == ("precise", "alpha_mcjac")
        tables = ("published",) if fixed else ("methods", "published")
        found += [(f"{x}.{name}.{key}", f"evaluation.objectives.{name}.{key}") for x in tables]
    by_model, by_actions = (
        (recipe, system) == ("fast", "lorenz96_single"),
        method in ("jac", "mcjac"),
    )
    size = "paper" if evaluation == "paper" else "quick"
    # When an entry was read, the entry, and its key.
    sometimes = [
        (by_model, f"by_model.{model}.steps", "trainer.max_steps"),
        (by_model, f"by_model.{model}.batch_size", "data.batch_size"),
        (by_model and by_actions, f"by_model.{model}.directions", "method.directions"),
        (by_actions, "directions", "method.directions"),
        ((recipe, system) == ("paper", "lorenz96"), f"lr.{method}", "optimizer.lr"),
        (model in ("mlp", "stencil", "auto"), "init", "model.init"),
    ]
    return [
        *found,
        *((entry, key) for read, entry, key in sometimes if read),
        *((key, f"method.{key}") for key in ("noise", "mean_over")),
        *((f"models.{model}.{key}", f"model.{key}") for key in MODEL_KEYS.get(model, ())),
        *((f"evaluation.{size}.{key}", f"evaluation.{key}") for key in SIZES),
        *((f"evaluation.{key}", f"evaluation.{key}") for key in SHARED),
    ]


def compose_raw(
    function: Callable[..., DictConfig], application: str, overrides: list[str]
) -> DictConfig:
    """Compose with each override of a table turned into overrides of the keys that read it."""
    old = [text for text in overrides if text.lstrip("+~").startswith(("tables.", "tables="))]
    parsed = parse(old)
    if not old or application != "train" or any(x.is_sweep_override() for x in parsed):
        return function(application, overrides)
    tables = flatten({x.key_or_group: x.value() for x in parsed if not x.is_delete()})
    others = [text for text in overrides if text not in old]
    chosen = function(application, others).hydra.runtime.choices
    groups = {x: chosen[x] for x in ("recipe", "system", "method", "model", "evaluation")}
    # A deleted entry left the group's own value. Under recipe=paper `methods` was a link to
    # `published`, and setting one of its entries cut that link for them all.
    deleted = tuple(x.key_or_group for x in parsed if x.is_delete())
    unlinked = groups["recipe"] == "paper" and any(x.startswith("tables.methods") for x in tables)
    plain = groups | {"recipe": "fast", "system": "custom"}
    untuned = function(application, [f"{group}={name}" for group, name in plain.items()])
    values = {}
    for entry, key in _lookups(**groups):
        name = f"tables.{entry}"
        if name in tables:
            values[key] = tables[name]
        elif matches(name, deleted) or (unlinked and entry.startswith("methods.")):
            values[key] = OmegaConf.select(untuned, key)
    new = [f"{key}={json.dumps(value)}" for key, value in values.items()]
    advice = f"Here it stands for {' '.join(new)}." if new else "Here it has no effect."
    warnings.warn(f"{' '.join(old)} is kept for earlier commands. {advice}", DeprecationWarning, 3)
    return function(application, new + others)


def implied_groups(function: Callable[..., dict[str, str]], given: Config) -> dict[str, str]:
    """A table belongs to `recipe=fast`, and a table of models asks for the plain network."""
    tables, groups = [key for key in given if matches(key, ("tables",))], {}
    if tables and given.get("system") in BLACK_BOXES and "recipe" not in given:
        notice(f"Since {tables[0]} is set, this run uses recipe=fast, which spends more calls.")
        groups["recipe"] = "fast"
    sized = {"model.init": None} if any(x.startswith("tables.models") for x in tables) else {}
    return groups | function(given | groups | sized)


def choices(function: Callable[[Config], list[str]], values: Config) -> list[str]:
    """Tables among the `overrides` of `fit` are composed with the groups."""
    tables = {key: values.pop(key) for key in list(values) if matches(key, ("tables",))}
    return function(values) + [f"{key}={json.dumps(x)}" for key, x in flatten(tables).items()]

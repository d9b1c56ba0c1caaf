"""The groups that follow from the keys that a user sets, where the user does not choose them."""

from dynlearn.config.registered import is_registered_simulator
from dynlearn.config.tree import Config, matches
from dynlearn.errors import notice

BLACK_BOXES = ("scipy", "stepper", "map", "program", "umbridge", "dysts")
BLACK_BOX = {"recipe": "precise", "model": "auto"}
CLOSURE = {"recipe": "closure", "model": "auto"}
ON_GRIDS = ("kolmogorov",)
GRID_KEYS = ("system.grid", "system.coarsen")  # with these, `model.width=…` is a key of conv
# The groups that each system prefers. They give way to keys that only another option reads.
PREFERRED = {
    **dict.fromkeys(BLACK_BOXES, BLACK_BOX),
    "custom": {"model": "auto"},
    "data": {"method": "shooting", "recipe": "precise", "model": "auto"},
}
# Whoever sets one of these means training by gradient steps on trajectory segments.
SEGMENT_TRAINING = (
    *("optimizer", "trainer.max_steps", "trainer.keep", "precision", "m"),
    *(f"data.{key}" for key in ("pool", "batch_size", "trajectories", "duration", "stride")),
)
LARGE_NETWORK = 2500  # weights between hidden layers; Gauss–Newton is too slow for more


def _is_large(given: Config) -> bool:
    width, depth = given.get("model.width", 24), given.get("model.depth", 2)
    numbers = isinstance(width, int) and isinstance(depth, int)
    return numbers and width * max(width * (depth - 1), 8) > LARGE_NETWORK


def is_closure(given: Config) -> bool:
    """Whether these dotted keys ask for a model that is learned along the simulator's path."""
    keys = (f"system.{key}" for key in ("observe", "grid", "coarsen", "baseline"))
    named = given.get("model") == "conv" or given.get("system") in ON_GRIDS
    return (
        named
        or any(given.get(x) not in (None, "auto") for x in keys)
        or bool(given.get("system.stochastic"))
    )


def implied_groups(given: Config) -> dict[str, str]:
    """Choose the recipe, the model and the method where the user has not.

    Args:
        given: The dotted keys and the groups that the user has set, with their values.

    Returns:
        An option for each group that should depart from its default in `conf/train.yaml`.
    """
    system = str(given.get("system"))
    preferred = BLACK_BOX if is_registered_simulator(system) else PREFERRED.get(system, {})
    if is_closure(given):
        preferred = CLOSURE
    groups = {group: name for group, name in preferred.items() if group not in given}
    if "method" in preferred:
        if given.get("method", preferred["method"]) == preferred["method"]:
            return groups  # the method needs them all
        groups = {}
    reasons = [key for key in given if matches(key, SEGMENT_TRAINING)]
    reasons += ["a large network"] * _is_large(given)
    if "recipe" in groups and reasons and preferred is not CLOSURE:
        notice(
            f"Since {reasons[0]} is set, this run uses recipe=fast, which spends many more calls. "
            f"Leave it out, or add recipe={groups['recipe']}."
        )
        groups["recipe"] = "fast"
    on_grid = given.get("system") in ON_GRIDS or any(given.get(key) for key in GRID_KEYS)
    if not on_grid and any(key.startswith("model.") and key != "model.noise" for key in given):
        groups.pop("model", None)
    if "model" not in given and "model.factory" in given:
        groups["model"] = "custom"
    elif "model" not in given and given.get("system.learn") == "all":
        groups["model"] = "spectral"
    return groups

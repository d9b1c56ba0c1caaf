"""The groups that follow from the keys that a user sets, where the user does not choose them."""

from dynlearn.config.registered import is_registered_simulator
from dynlearn.config.tree import AUTO, IF_LARGE, Config, matches
from dynlearn.errors import notice

BLACK_BOXES = ("scipy", "stepper", "map", "program", "umbridge", "dysts")
BLACK_BOX = {"recipe": "precise", "model": "auto"}
CLOSURE = {"recipe": "closure", "model": "auto"}
ON_GRIDS = ("kolmogorov",)
PATH_KEYS = tuple(f"system.{x}" for x in ("observe", "stochastic", "baseline", "coarsen", "grid"))
GRID_KEYS = ("system.grid", "system.coarsen")
STRUCTURE_KEYS = (*GRID_KEYS, "system.reduce")  # with these, `model.width=…` names no other model
MESH_KEYS = ("weights", "nodes")  # either asks for modes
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


def path_key(given: Config) -> str | None:
    """The first of these dotted keys that asks for learning along the simulator's path, if any.

    They may be what the user gave, with the groups, or a whole configuration.
    """
    system = given.get("system", given.get("system.kind"))
    model = given.get("model", given.get("model.name"))
    asking = {
        f"system={system}": system in ON_GRIDS,
        **{key: str(given.get(key)) not in ("None", "False", "auto") for key in PATH_KEYS},
        # A record's coefficients are its columns, and no path.
        "system.reduce": given.get("system.reduce") not in (None, IF_LARGE) and system != "data",
        "model=conv": model == "conv",
        "model=lim": model == "lim" and system != "data",
    }
    return next(filter(asking.get, asking), None)


def implied_groups(given: Config) -> dict[str, str]:
    """Choose the recipe, the model and the method where the user has not.

    Args:
        given: The dotted keys and the groups that the user has set, with their values.

    Returns:
        An option for each group that should depart from its default in `conf/train.yaml`.
    """
    system = str(given.get("system"))
    if system in BLACK_BOXES and any(given.get(f"system.{x}") is not None for x in MESH_KEYS):
        given = {"system.reduce": AUTO} | given
    preferred = BLACK_BOX if is_registered_simulator(system) else PREFERRED.get(system, {})
    # Only fields on a grid are replayed. Other data have no path to follow, and the checks say so.
    follows = system != "data" or given.get("data.sampler") == "path"
    preferred = CLOSURE if path_key(given) and follows else preferred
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
    structured = given.get("system") in ON_GRIDS or any(map(given.get, STRUCTURE_KEYS))
    if not structured and any(key.startswith("model.") and key != "model.noise" for key in given):
        groups.pop("model", None)
    if "model" not in given and "model.factory" in given:
        groups["model"] = "custom"
    elif "model" not in given and given.get("system.learn") == "all" and preferred is not CLOSURE:
        groups["model"] = "spectral"
    return groups

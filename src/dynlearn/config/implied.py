"""The groups that follow from what a command sets, where it does not name them."""

from typing import Any

from dynlearn.config.tree import matches
from dynlearn.errors import notice

BLACK_BOXES = ("scipy", "stepper", "map", "dysts")
# Whoever sets one of these means training by gradient steps on segments.
SEGMENT_TRAINING = (
    *("optimizer", "trainer.max_steps", "trainer.keep", "precision", "m", "tables"),
    *(f"data.{key}" for key in ("pool", "batch_size", "trajectories", "duration", "stride")),
)
LARGE_NETWORK = 2500  # weights between hidden layers


def _is_large(given: dict[str, Any]) -> bool:
    width, depth = given.get("model.width", 24), given.get("model.depth", 2)
    numbers = isinstance(width, int) and isinstance(depth, int)
    return numbers and width * max(width * (depth - 1), 8) > LARGE_NETWORK


def implied_groups(given: dict[str, Any]) -> dict[str, str]:
    """`given` holds the keys and the groups that the user has set."""
    system, groups = given.get("system"), {}
    if system in BLACK_BOXES and "recipe" not in given:
        own = [key for key in given if matches(key, SEGMENT_TRAINING)]
        own += ["a large network"] * _is_large(given)
        if own:
            notice(
                f"Since {own[0]} is set, this run uses recipe=fast, which spends many more calls. "
                "Leave it out, or add recipe=precise."
            )
        groups["recipe"] = "fast" if own else "precise"
    shoots = system == "data" and given.get("method", "shooting") == "shooting"
    if shoots:
        wanted = {"method": "shooting", "recipe": "precise", "model": "auto"}
        return {group: name for group, name in wanted.items() if group not in given}
    if "model" not in given:
        sized = any(key.startswith(("model.", "tables.models")) for key in given)
        if "model.factory" in given:
            groups["model"] = "custom"
        elif system in (*BLACK_BOXES, "custom") and not sized:
            groups["model"] = "auto"
        elif system == "ks" and given.get("system.learn") == "all":
            groups["model"] = "spectral"
    return groups

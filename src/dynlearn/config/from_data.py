"""What follows from the files of `system=data`: fields on a regular grid are learned as a path."""

from contextlib import suppress

from dynlearn.config.tree import AUTO, IF_LARGE, Config
from dynlearn.errors import UserError

ALONG_PATH = {"data.sampler": "path", "method": "naive"}
# Whoever sets one of these means a model of columns, or of leading modes.
OF_MODES = ("system.reduce", "system.weights", "system.nodes")
OF_COLUMNS = ("system.angles", "system.inputs", "system.columns")
NOT_ON_GRIDS = (*OF_MODES, *OF_COLUMNS, "system.period", "system.delays")


def first_set(keys: Config, among: tuple[str, ...]) -> str | None:
    """The first `among` some dotted `keys` that is set, and is not left to dynlearn."""
    for key in among:
        value, usual = keys.get(key), IF_LARGE if key == "system.reduce" else AUTO
        if not (value is None or value is False or isinstance(value, str) and value == usual):
            return key
    return None


def implied_by_data(given: Config) -> Config:
    """The keys and the groups that a user's data call for, beyond those that are `given`."""
    if given.get("system") != "data":
        return {}
    grid, model = given.get("system.grid", AUTO), given.get("model", AUTO)
    open_to_it = (
        model in (AUTO, "conv")
        and given.get("method", "naive") == "naive"
        and not first_set(given, NOT_ON_GRIDS)
    )
    found: Config = {}
    if grid == AUTO and open_to_it and (kinds := _kinds(given)):
        found["system.grid"] = kinds
    if found or isinstance(grid, list) or model == "conv":
        found |= {key: x for key, x in ALONG_PATH.items() if key not in given}
    return found


def _kinds(given: Config) -> list[str] | None:
    from dynlearn.systems.records.regular import find_kinds  # pandas is slow to import

    keys = {key.removeprefix("system."): x for key, x in given.items()}
    with suppress(UserError, OSError):  # which come again, and are shown, when the data are read
        return find_kinds(keys) if keys.get("path") is not None else None
    return None

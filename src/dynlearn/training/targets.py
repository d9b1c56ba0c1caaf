"""Objects that a configuration names by `_target_`, with their arguments as further keys.

Hydra's `instantiate` would interpolate a stored run's values, and finds nothing in a file.
"""

import inspect
import os
import pkgutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dynlearn.errors import UserError
from dynlearn.systems.simulators.code import NOT_THE_USERS, describe, load_function, search_last


def _found(key: str, target: str, plugins: Sequence[str]) -> Any:
    """What `package.module.Name` or `file.py:Name` names. A plug-in's file counts as a module."""
    module, _, name = target.partition(".")
    if ":" in target:
        return load_function(key, target, instantiate=False)
    for plugin in plugins:
        if Path(plugin).name == f"{module}.py":
            return load_function(key, f"{plugin}:{name}", instantiate=False)
    try:
        return pkgutil.resolve_name(target)
    except (Exception, SystemExit) as error:
        raise UserError(
            f"{key}={target} cannot be imported. Name a class in full, as "
            f"lightning.pytorch.callbacks.Timer or mine.py:Mine.\n{describe(error)}"
        ) from None


def users_file(target: Any) -> str:
    """` (FILE)` for a class or a function of the user's own, and otherwise nothing."""
    try:
        file = inspect.getfile(target)
    except (OSError, TypeError):
        return ""
    return "" if file.startswith(NOT_THE_USERS) else f" ({file})"


def built(key: str, node: Any, plugins: Sequence[str] = ()) -> Any:
    """The value, with each mapping in it that has a `_target_` replaced by what that makes.

    Args:
        key: The dotted key of the value, for errors.
        node: The value. A mapping may have Hydra's `_args_` and `_partial_` too.
        plugins: The run's `plugins`.
    """
    if isinstance(node, list):
        return [built(f"{key}.{index}", item, plugins) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    arguments = {name: built(f"{key}.{name}", item, plugins) for name, item in node.items()}
    if "_target_" not in arguments:
        return arguments
    search_last(os.getcwd())
    name = str(arguments.pop("_target_"))
    target = _found(f"{key}._target_", name, plugins)
    arguments.pop("_convert_", None)  # the arguments are plain containers already
    positional, deferred = arguments.pop("_args_", ()), arguments.pop("_partial_", False)
    try:
        call = partial(target, *positional, **arguments)
        return call if deferred else call()
    except (Exception, SystemExit) as error:
        raise UserError(
            f"{key}._target_={name}{users_file(target)} cannot be made. Its arguments are the "
            f"further keys of {key}.\n{describe(error)}"
        ) from None

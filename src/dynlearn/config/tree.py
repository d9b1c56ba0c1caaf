"""A configuration as plain nested dictionaries, addressed by dotted keys."""

import copy
from importlib import import_module
from pathlib import Path
from typing import Any

Config = dict[str, Any]
CONF = Path(str(import_module("dynlearn.conf").__file__)).parent
AUTO = "auto"
IF_LARGE = "if_large"  # of `system.reduce`: auto for a large state with no structure, and else null
TARGET = "_target_"  # the key that names a class for Hydra to import and build
LEAVES = ("system.args", "system.vary")  # mappings whose keys are the user's own


def flatten(config: Config, prefix: str = "") -> Config:
    """One dictionary from dotted keys, each behind `prefix`, to their values."""
    flat: Config = {}
    for key, value in config.items():
        if isinstance(value, dict) and value and not f"{prefix}{key}".endswith(LEAVES):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def updated(config: Config, values: Config) -> Config:
    """A copy with these dotted keys set."""
    result = copy.deepcopy(config)
    for key, value in values.items():
        *parents, leaf = key.split(".")
        node = result
        for parent in parents:
            node[parent] = node[parent] if isinstance(node.get(parent), dict) else {}
            node = node[parent]
        node[leaf] = value
    return result


def matches(key: str, patterns: tuple[str, ...]) -> bool:
    """Whether the key is one of these, or lies below one."""
    return any(key == pattern or key.startswith(f"{pattern}.") for pattern in patterns)


def system_name(config: Config) -> str:
    """A name to show: that of the user's function, of a catalogue's entry or of the kind."""
    system = config["system"]
    function = system.get("field") or system.get("step")
    if not function:
        return str(system.get("name") or system["kind"])
    source, _, name = str(function).rpartition(":")
    name = "your function" if name == "<lambda>" else name
    home = source.replace("\\", "/").rpartition("/")[2]
    return name if home in ("", "__main__", "None") else f"{name} ({home})"


def is_open(key: str, value: Any) -> bool:
    """Whether the value asks calibration to work the key out."""
    return value == AUTO or (key, value) in (
        ("system.delays", "choose"),
        ("system.reduce", IF_LARGE),
    )

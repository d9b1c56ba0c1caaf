"""Options for systems that a program has added to the registry, with no file in `conf/`."""

import sys
from pathlib import Path

from hydra.core.config_store import ConfigStore

from dynlearn.config.tree import CONF

GROUP = "system/registered"
PLAIN = (type(None), bool, int, float, str, list, tuple)  # defaults that a configuration can hold


def options(group: str, folders: tuple[Path, ...] = ()) -> list[str]:
    """A group's options: its files in `conf/` and `folders`, and those in Hydra's `ConfigStore`."""
    stored = ConfigStore.instance().repo.get(group, ())
    paths = [path for folder in (CONF, *folders) for path in (folder / group).glob("*.yaml")]
    files = [*(path.name for path in paths), *stored]
    return sorted({file.removesuffix(".yaml") for file in files if file.endswith(".yaml")})


def registered_systems() -> dict[str, type[Any]]:
    """The classes in `SYSTEMS` that are no option of the `system` group, by name."""
    # Whoever has registered a system has imported this. A typo is refused without PyTorch.
    systems, known = sys.modules.get("dynlearn.systems.registry"), options("system")
    names = [name for name in getattr(systems, "SYSTEMS", ()) if name not in known]
    return {name: systems.system_class(name) for name in names}  # type: ignore[union-attr]


def is_registered_simulator(name: str) -> bool:
    """Whether this is such a system, and calls a simulator as a black box."""
    return hasattr(registered_systems().get(name), "simulator_class")


def store_option(name: str) -> str:
    """Make an option from a registered system's arguments, and return the override for it."""
    from dynlearn.systems.registry import keys_of

    arguments = keys_of(registered_systems()[name])
    keys = {key: None if x.default is x.empty else x.default for key, x in arguments.items()}
    keys = {key: value for key, value in keys.items() if isinstance(value, PLAIN)}
    keys |= {"dt": 1} if registered_systems()[name].whole_times else {}  # as in system/map.yaml
    shared = ["/system/shared/black_box"] * is_registered_simulator(name)
    node = {"defaults": [*shared, "_self_"], "system": {"kind": name, **keys}}
    ConfigStore.instance().store(name, node, GROUP, package="_global_")
    return f"system=registered/{name}"

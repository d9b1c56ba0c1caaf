"""The user's code that fills the registries: importing it, and taking it to other processes."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import cloudpickle

import dynlearn
from dynlearn.errors import UserError, notice
from dynlearn.systems.simulators.code import MODULE_PREFIX, describe, import_file, search_last

ENTRY_POINTS = "dynlearn.plugins"
_imported: dict[str, Path] = {}  # each plug-in of this process by name, with its file or folder


def registries() -> dict[str, dict[str, Any]]:
    """The public registries that are in use. Asking for the others would import PyTorch."""
    homes = {name: home for name, home in dynlearn._HOMES.items() if name.isupper()}
    used = [name for name, home in homes.items() if f"dynlearn.{home}" in sys.modules]
    return {name: getattr(dynlearn, name) for name in used}


def _entries() -> dict[tuple[str, str], Any]:
    return {(name, key): x for name, found in registries().items() for key, x in found.items()}


@contextmanager
def _importing(title: str) -> Iterator[None]:
    """Turn whatever goes wrong in a plug-in into a short error that begins with `title`."""
    before = _entries()
    try:
        yield
    except (Exception, SystemExit) as error:
        raise UserError(f"{title} cannot be imported.\n{describe(error)}") from None
    for (registry, key), entry in _entries().items():
        if entry is not before.get((registry, key)) and not inspect.isclass(entry):
            raise UserError(f"{title} sets {registry}[{key!r}] to {entry!r}. Give a class.")


@cache
def _import_installed(places: tuple[str, ...]) -> None:
    """Searching takes a while, so it is done once for each value of `sys.path`."""
    for entry in entry_points(group=ENTRY_POINTS):
        with _importing(f"The installed plug-in {entry.name} ({entry.value})"):
            found = entry.load()
            if inspect.isfunction(found):
                found()


def import_plugins(names: Any = None) -> None:
    """Import the installed plug-ins, and then these.

    Args:
        names: A list of Python files and modules. It must never come from a stored configuration.
    """
    names = [] if names is None else names
    if not isinstance(names, list | tuple) or not all(isinstance(x, str | Path) for x in names):
        raise UserError(f"plugins={names}: give a list, as plugins=[terms.py,my_package].")
    _import_installed(tuple(sys.path))
    for name in map(str, names):
        file = Path(name).expanduser().resolve() if name.endswith(".py") else None
        if file and not file.is_file():
            raise UserError(f"plugins lists {name}, and there is no file {file}. Check the path.")
        with _importing(f"plugins lists {name}, which"):
            module = import_file(file) if file else import_module(name)
        home = [*getattr(module, "__path__", ()), getattr(module, "__file__", None) or name][0]
        _imported[str(file or name)] = Path(home)


def raised_in_plugin(error: BaseException) -> bool:
    """Whether the code of a listed plug-in led to this error."""
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    return any(file.is_relative_to(home) for file in files for home in _imported.values())


@dataclass(frozen=True)
class Registrations:
    """Pickled, it is all that this process has registered. Unpickling it registers the same."""

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        pickled = {}
        for (registry, key), entry in _entries().items():
            try:
                pickled[registry, key] = cloudpickle.dumps(entry)
            except Exception as error:
                notice(f"{registry}[{key!r}] cannot go to other processes: {describe(error)}")
        # A class from one of the user's files can be unpickled only once that file has been run.
        content = b"".join(pickled.values())
        own = [x for x in list(sys.modules) if x.startswith(MODULE_PREFIX)]
        files = [sys.modules[name].__file__ for name in own if name.encode() in content]
        plugins = [name for name, home in _imported.items() if home.exists()]
        return _register, (list(sys.path), [*plugins, *files], pickled)


def _register(
    folders: list[str], plugins: list[str], pickled: dict[tuple[str, str], bytes]
) -> Registrations:
    for folder in folders:
        search_last(folder)
    import_plugins(plugins)
    for (registry, key), content in pickled.items():
        getattr(dynlearn, registry)[key] = cloudpickle.loads(content)
    return Registrations()

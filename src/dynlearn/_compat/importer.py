"""Serves the names of `moved.py`, by adding them to each module as it is imported."""

import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from dynlearn._compat.moved import MODULES, MOVED, SIGNATURES

PREFIX = "dynlearn."


def warn(old: str, new: str) -> None:
    """Tell the caller that a name is an old one.

    Args:
        old: The name that was used, as `module:name`.
        new: What serves it. An adapter is not named, since it is no replacement.
    """
    advice = "" if new.startswith("_compat") else f" It is now {new.replace(':', '.')}."
    text = f"{PREFIX}{old.replace(':', '.')} is kept for earlier programs.{advice}"
    warnings.warn(text, DeprecationWarning, stacklevel=3)


def _find(path: str) -> Any:
    return resolve_name(PREFIX + path)


class _Member:
    """A class's old attribute: another name for a present one, or an adapter of `_compat`."""

    def __init__(self, old: str, new: str) -> None:
        self.old, self.new, self.name = old, new, old.rpartition(".")[2]

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is not None and self.name in vars(instance):
            return vars(instance)[self.name]
        warn(self.old, self.new)
        if ":" in self.new:
            return _find(self.new).__get__(instance, owner)
        if instance is None:
            return getattr(owner, self.new, self)
        # An override that calls `super().old(…)` must not be led back to itself.
        for kind in type(instance).__mro__:
            method = vars(kind).get(self.new)
            if inspect.isfunction(method) and method is not vars(kind).get(self.name):
                return method.__get__(instance)
        return getattr(instance, self.new)

    def __set__(self, instance: Any, value: Any) -> None:
        if ":" not in self.new:
            setattr(instance, self.new, value)
        elif isinstance(adapter := _find(self.new), property):
            adapter.__set__(instance, value)
        else:
            vars(instance)[self.name] = value


def _follow_overrides(base: Any, renamed: dict[str, str]) -> None:
    """A subclass that overrides a method under its old name overrides the new one too."""

    def __init_subclass__(cls: type, **keywords: Any) -> None:
        super(base, cls).__init_subclass__(**keywords)
        for old, new in renamed.items():
            if old in vars(cls) and new not in vars(cls):
                setattr(cls, new, vars(cls)[old])

    base.__init_subclass__ = classmethod(__init_subclass__)


def _adapted(function: Callable[..., Any], adapter: str | dict[str, str]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if isinstance(adapter, str):
            return _find(adapter)(function, *arguments, **keywords)
        return function(*arguments, **{adapter.get(key, key): x for key, x in keywords.items()})

    return call


def _entries(module: str, table: dict[str, Any]) -> dict[str, Any]:
    return {key.split(":")[1]: x for key, x in table.items() if key.startswith(f"{module}:")}


def _within(module: str, name: str) -> str | None:
    path = f"{module}:{name}"
    return path if name in vars(import_module(PREFIX + module)) else MOVED.get(path)


def _equip(module: ModuleType) -> None:
    name, members = module.__name__.removeprefix(PREFIX), dict[str, dict[str, str]]()
    moved, own_lookup = _entries(name, MOVED), vars(module).get("__getattr__")

    def lookup(attribute: str) -> Any:
        homes = [] if attribute.startswith("__") else MODULES.get(name, "").split()
        found = (_within(home, attribute) for home in homes)
        if new := moved.get(attribute) or next(filter(None, found), None):
            warn(f"{name}:{attribute}", new)
            return _find(new)
        if own_lookup is not None:
            return own_lookup(attribute)
        raise AttributeError(f"module {module.__name__!r} has no attribute {attribute!r}")

    for old, new in moved.items():
        owner, _, attribute = old.rpartition(".")
        if owner:
            setattr(getattr(module, owner), attribute, _Member(f"{name}:{old}", new))
            members.setdefault(owner, {}).update({} if ":" in new else {attribute: new})
    for owner, renamed in members.items():
        if renamed:
            _follow_overrides(getattr(module, owner), renamed)
    for path, adapter in _entries(name, SIGNATURES).items():
        owner, _, attribute = path.rpartition(".")
        holder = getattr(module, owner) if owner else module
        setattr(holder, attribute, _adapted(getattr(holder, attribute), adapter))
    module.__getattr__ = lookup  # type: ignore[method-assign]


class _Vacated(Loader):
    """Of a module whose file is gone."""

    def exec_module(self, module: ModuleType) -> None:
        _equip(module)


class _Finder(MetaPathFinder):
    modules = frozenset(PREFIX + key.partition(":")[0] for key in (*MODULES, *MOVED, *SIGNATURES))

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            is_package = any(x.startswith(f"{name}.") for x in self.modules)
            return ModuleSpec(name, _Vacated(), is_package=is_package)
        execute = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            execute(module)
            _equip(module)

        spec.loader.exec_module = exec_module
        return spec


def install() -> None:
    """Serve the old names from now on."""
    sys.meta_path.insert(0, _Finder())

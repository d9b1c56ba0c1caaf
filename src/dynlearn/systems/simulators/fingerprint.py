"""A digest of a simulator's code and arguments, by which a store knows who wrote it.

It covers the bytecode of the user's functions, and every value that they name: globals, closures,
defaults, other functions and classes. So comments, docstrings and formatting do not change it.
It cannot see a file that is read, or a program that is run, during a call.
"""

import hashlib
import pickle
import sys
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from dynlearn.systems.simulators.code import NOT_THE_USERS

UNKNOWN = "unknown"  # of a simulator that cannot be read. It matches no store
STORED_AS = "dynlearn.simulators"
SPECIAL_METHODS = ("__call__", "__getattr__", "__getitem__")  # which may run during a call


def _users_file(module: ModuleType | None) -> str | None:
    """The file of a module that is no library's. A notebook has the empty name."""
    file = getattr(module, "__file__", None)
    if file is None:
        return "" if getattr(module, "__name__", None) == "__main__" else None
    return None if file.startswith(NOT_THE_USERS) else file


def _names(code: CodeType) -> list[str]:
    """The globals and the attributes that this code, or code nested in it, refers to."""
    nested = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return sorted(set(code.co_names).union(*nested))


def _is_named(item: Any) -> bool:
    """Whether this is a library's class or function, which its name stands for."""
    if isinstance(item, FunctionType):
        plain = "<" not in item.__qualname__ and not item.__closure__
        return plain and item.__code__.co_filename.startswith(NOT_THE_USERS)
    return isinstance(item, type) and _users_file(sys.modules.get(item.__module__)) is None


def _has_no_fixed_order(members: set[Any] | frozenset[Any]) -> bool:
    """Only numbers have the same hash in every process."""
    return len(members) > 1 and not all(isinstance(x, int | float) for x in members)


class _Describer(pickle._Pickler):
    """Pickles code by what it does, and not by its name. The result is only ever hashed."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # no memo, so that equal strings and tuples give equal bytes
        self.seen: dict[int, tuple[int, Any]] = {}  # each is kept, so that its id is not used again

    def save_global(self, item: Any, name: str | None = None) -> None:
        """Our own classes keep the names under which stores were first written."""
        module = (getattr(item, "__module__", None) or "").replace(__package__, STORED_AS)
        if not module.startswith(STORED_AS):
            return super().save_global(item, name)  # type: ignore[misc]
        self.save(module)  # type: ignore[attr-defined]
        self.save(name or item.__qualname__)  # type: ignore[attr-defined]
        self.write(pickle.STACK_GLOBAL)  # type: ignore[attr-defined]

    def reducer_override(self, item: Any) -> Any:
        if hasattr(item, "__dict__"):
            if id(item) in self.seen and not _is_named(item):  # objects may refer to each other
                return tuple, ([self.seen[id(item)][0]],)
            self.seen.setdefault(id(item), (len(self.seen), item))
        parts = self._parts(item)
        return NotImplemented if parts is None else (tuple, (parts,))

    def _parts(self, item: Any) -> list[Any] | None:
        """What stands for a piece of code. None leaves an item to `pickle`."""
        if isinstance(item, CodeType):
            return [item.co_code, item.co_consts, item.co_names, item.co_varnames]
        if isinstance(item, set | frozenset) and _has_no_fixed_order(item):
            return [type(item), sorted(map(self._digest, item)), getattr(item, "__dict__", None)]
        if isinstance(item, property | staticmethod | classmethod):
            return [item.fget if isinstance(item, property) else item.__func__]
        home = sys.modules.get(getattr(item, "__module__", None) or "") if callable(item) else None
        file = _users_file(item if isinstance(item, ModuleType) else home)
        if file and not file.endswith(".py"):
            return [Path(file).read_bytes(), getattr(item, "__name__", None)]  # it is compiled
        if isinstance(item, ModuleType):
            return [item.__name__, str(vars(item).get("__version__"))]
        if _is_named(item):
            return None if isinstance(item, type) else [item.__module__, item.__qualname__]
        if isinstance(item, FunctionType):
            return self._of_function(item)
        if isinstance(item, type):
            return self._of_class(item)
        wraps = callable(item) and hasattr(item, "__wrapped__") and _is_named(type(item))
        return [item.__wrapped__] if wraps else None  # as by Numba, or by a cache

    def _digest(self, member: Any) -> bytes:
        """Of one member of a set, whichever of the others have come before it."""
        total = hashlib.sha256()
        describer = _Describer(SimpleNamespace(write=total.update))
        describer.seen = dict(self.seen)
        describer.dump(member)
        return total.digest()

    def _of_class(self, kind: type) -> list[Any]:
        hidden = ("__", "_abc_")
        members = vars(kind).items()
        own = {k: x for k, x in members if k in SPECIAL_METHODS or not k.startswith(hidden)}
        return [kind.__bases__, own]

    def _of_function(self, function: FunctionType) -> list[Any]:
        code, names = function.__code__, _names(function.__code__)
        own = not code.co_filename.startswith(NOT_THE_USERS)
        if code.co_consts and code.co_consts[0] is function.__doc__:
            # Its place holds None in a function with no docstring.
            code = code.replace(co_consts=(None, *code.co_consts[1:]))
        named = [x.cell_contents for x in function.__closure__ or ()]
        named += [function.__globals__[x] for x in names if own and x in function.__globals__]
        # A module of the user's that it imports as it runs has been imported by its first call.
        named += [sys.modules[x] for x in names if own and _users_file(sys.modules.get(x))]
        for module in [x for x in named if isinstance(x, ModuleType) and _users_file(x)]:
            named += [vars(module)[x] for x in names if x in vars(module)]
        return [code, named, function.__defaults__, function.__kwdefaults__, vars(function)]


def fingerprint_of(*parts: Any) -> str:
    """A short digest of functions, objects and plain values, or `UNKNOWN`."""
    total = hashlib.sha256()
    try:
        _Describer(SimpleNamespace(write=total.update)).dump(parts)
    except Exception:  # it holds what cannot be pickled, as a library that ctypes has loaded
        return UNKNOWN
    return total.hexdigest()[:16]

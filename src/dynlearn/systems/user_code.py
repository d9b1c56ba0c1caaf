"""Finding the user's functions, and showing their errors in their own terms."""

import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from dynlearn.errors import UserError

NOT_THE_USERS = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    "<frozen",
)


def describe(error: BaseException) -> str:
    """The exception, and the innermost line of the user's own code that led to it."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(NOT_THE_USERS)]
    if not own:
        return text
    return (
        f"{own[-1].filename}, line {own[-1].lineno}, in {own[-1].name}\n    {own[-1].line}\n{text}"
    )


def _import_file(path: Path) -> ModuleType:
    # The name follows the content, so one file runs once and an edited one runs again.
    name = "dynlearn_user_" + hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(path.parent))  # for the files beside it
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.path.remove(str(path.parent))
    return sys.modules[name]


def _find(key: str, spec: str) -> Any:
    source, _, name = spec.rpartition(":")
    if not source or not name:
        raise UserError(f"{key}={spec}: name a file and a function, as {key}=sim.py:field.")
    is_file = source.endswith(".py") or os.sep in source
    if is_file and not (source.endswith(".py") and Path(source).is_file()):
        raise UserError(f"{key}={spec}: there is no Python file {source}. Check the path.")
    try:
        module = (
            _import_file(Path(source).resolve()) if is_file else importlib.import_module(source)
        )
    except (Exception, SystemExit) as error:
        raise UserError(f"{key}={spec}: importing {source} failed.\n{describe(error)}") from None
    if not hasattr(module, name):
        functions = [k for k, v in vars(module).items() if inspect.isfunction(v)]
        raise UserError(f"{key}={spec}: {source} has no {name}. It has: {', '.join(functions)}.")
    return getattr(module, name)


def count_matches(function: Callable[..., Any], count: int) -> bool:
    """Whether the function can be called with this many arguments, as far as can be told."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def load_function(key: str, spec: Any, arguments: tuple[str, ...], hint: str = "") -> Any:
    """The function that `file.py:name` or `module:name` names, or the one that was passed."""
    if spec is None:
        raise UserError(f"{key} is missing. Name your function, as {key}=sim.py:name.")
    function = _find(key, spec) if isinstance(spec, str) else spec
    if not callable(function):
        raise UserError(f"{key}={spec} is not a function.")
    if not count_matches(function, len(arguments)):
        raise UserError(f"{key}={spec} must take ({', '.join(arguments)}). {hint}".strip())
    return function

"""Finding the user's functions, and showing their errors in their own terms."""

import errno
import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
import sysconfig
import threading
import traceback
from operator import attrgetter
from pathlib import Path
from subprocess import SubprocessError
from types import ModuleType
from typing import Any

import dynlearn
from dynlearn.errors import RunFailed, UserError

MODULE_PREFIX = "dynlearn_user_"
NOT_THE_USERS = (
    str(Path(dynlearn.__file__).parent),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    "<frozen",
)
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_importing = threading.RLock()  # or a worker's second thread would get a file that is half run


class CallFailed(SubprocessError):
    """A program or a server gave no value, as the message says. A later run asks again."""


class NoRoom(RunFailed):
    """The disk has no room for a call's files. That ends the run, since every call would fail."""


def describe(error: BaseException) -> str:
    """The exception, and the innermost line of the user's own code that led to it."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, CallFailed):
        return str(error)
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(NOT_THE_USERS)]
    if not own:
        return text
    return (
        f"{own[-1].filename}, line {own[-1].lineno}, in {own[-1].name}\n    {own[-1].line}\n{text}"
    )


def search_last(folder: str) -> None:
    """Let modules be imported from this folder, unless another place has them."""
    if folder not in sys.path:
        sys.path.append(folder)


def import_file(path: Path) -> ModuleType:
    # The name follows the content, so one file runs once and an edited one runs again.
    source = path.read_bytes()
    name = MODULE_PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:12]
    with _importing:
        if name not in sys.modules:
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec is not None
            sys.modules[name] = importlib.util.module_from_spec(spec)
            sys.path.insert(0, str(path.parent))  # for the files beside it
            try:
                # Not Python's cached bytecode, which misses an edit of the same size and second.
                exec(compile(source, path, "exec", dont_inherit=True), vars(sys.modules[name]))
            except BaseException:
                del sys.modules[name]
                raise
            finally:
                sys.path.remove(str(path.parent))
            search_last(str(path.parent))  # a function may import them later, as it runs
        return sys.modules[name]


def _find(key: str, spec: str) -> Any:
    source, _, name = spec.rpartition(":")
    if not source or not name:
        raise UserError(f"{key}={spec}: name a file and a function, as {key}=sim.py:field.")
    is_file = source.endswith(".py") or os.sep in source
    if is_file and not (source.endswith(".py") and Path(source).is_file()):
        raise UserError(f"{key}={spec}: there is no Python file {source}. Check the path.")
    try:
        module = import_file(Path(source).resolve()) if is_file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise UserError(f"{key}={spec}: importing {source} failed.\n{describe(error)}") from None
    try:
        return attrgetter(name)(module)
    except AttributeError:
        functions = [k for k, v in vars(module).items() if inspect.isfunction(v)]
        raise UserError(
            f"{key}={spec}: {source} has no {name}. It has: {', '.join(functions)}."
        ) from None


def load_function(key: str, spec: Any, instantiate: bool = True) -> Any:
    """The function that `file.py:name` or `module:name` names, or the one that was passed."""
    if spec is None:
        raise UserError(f"{key} is missing. Name your function, as {key}=sim.py:name.")
    function = _find(key, spec) if isinstance(spec, str) else spec
    if instantiate and inspect.isclass(function) and hasattr(function, "forward"):
        try:
            function = function()
        except Exception as error:
            raise UserError(
                f"{key}={spec} is a class that cannot be made without arguments. Make an instance "
                f"in your file, and name that.\n{describe(error)}"
            ) from None
    if not callable(function):
        raise UserError(f"{key}={spec} is not a function.")
    return function

"""Every function, class and method of each release can be found, and takes its arguments."""

import inspect
import re
from collections import defaultdict
from pkgutil import resolve_name

import pytest

from dynlearn._compat.moved import SIGNATURES
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
RELEASED = defaultdict(list)
for line in (ROOT / "tests/fixtures/released_names.txt").read_text().splitlines():
    path, parameters = re.fullmatch(r"([^(]*)(?:\((.*)\))?", line).groups()
    RELEASED[path.partition(":")[0]].append((path, parameters))


def problem_with(path, parameters):
    try:
        found = resolve_name(f"dynlearn.{path}")
    except (AttributeError, ImportError) as error:
        return repr(error)
    function = found.__init__ if inspect.isclass(found) else getattr(found, "py_func", found)
    home = f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', '')}"
    renamed = SIGNATURES.get(home.removeprefix("dynlearn."), {})
    if parameters is None or isinstance(renamed, str):  # an adapter has tests of its own
        return None
    signature = inspect.signature(getattr(found, "py_func", found))
    own = [None] * (next(iter(signature.parameters), "") == "self")
    words = [x for x in parameters.split(", ") if x]
    names = [renamed.get(x.rstrip("="), x.rstrip("=")) for x in words]
    first, last = words.index("/") if "/" in words else 0, [*words, "*"].index("*")
    own += names[:first]
    required = [x for x, word in zip(names, words, strict=True) if word.isidentifier()]
    try:
        signature.bind(*own, **dict.fromkeys(x for x in required if x not in own))
        signature.bind(*own, **dict.fromkeys(x for x in names[first:] if x.isidentifier()))
        bound = signature.bind_partial(*own, *(x for x in names[first:last] if x != "/"))
    except TypeError as error:
        return str(error)
    misplaced = [x for key, x in bound.arguments.items() if isinstance(x, str) and x != key]
    return f"{misplaced} have changed places" if misplaced else None


@pytest.mark.parametrize("package", sorted({x.partition(".")[0] for x in RELEASED}))
def test_released_names(package):
    rows = [
        x for module in RELEASED if module.partition(".")[0] == package for x in RELEASED[module]
    ]
    problems = {path: problem_with(path, parameters) for path, parameters in rows}
    found = [f"{path}: {problem}" for path, problem in problems.items() if problem]
    assert not found, "\n".join(found)

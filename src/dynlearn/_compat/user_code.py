"""Release 0.1's names for what is in `dynlearn.systems.simulators.code`."""

from collections.abc import Callable
from typing import Any

from dynlearn.errors import UserError
from dynlearn.systems.simulators import code
from dynlearn.systems.simulators.code import describe
from dynlearn.systems.simulators.signature import accepts

__all__ = ["count_matches", "describe", "load_function"]


def count_matches(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` can be called with `count` arguments."""
    return accepts(function, *range(count))


def load_function(key: str, spec: Any, arguments: tuple[str, ...], hint: str = "") -> Any:
    """`code.load_function`, of one that must take these `arguments`. `hint` ends the refusal."""
    function = code.load_function(key, spec)
    if not count_matches(function, len(arguments)):
        raise UserError(f"{key}={spec} must take ({', '.join(arguments)}). {hint}".strip())
    return function

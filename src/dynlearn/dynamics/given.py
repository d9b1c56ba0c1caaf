"""Numbers that users give, checked."""

import math
from numbers import Integral, Real
from typing import Any

from dynlearn.errors import UserError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, Real) and math.isfinite(value) and value == math.floor(value)
    if (
        isinstance(value, bool)
        or not (whole or isinstance(value, Integral))
        or not least <= value <= most
    ):
        limit = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise UserError(f"{name}={value!r}: use a whole number, {limit}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UserError(f"{name}={value!r}: use a positive, finite number.")
    return float(value)

"""How finely a simulator outside Python writes its numbers, as its first values show."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

AMPLE_DIGITS = 13  # with so many, finite differences lose nothing that a fit could use
HELPFUL_DIGITS = 10  # beyond these, the model's own error is the larger


@dataclass(frozen=True)
class Printing:
    """The most that any of some values had, since a format may drop trailing zeros.

    Attributes:
        digits: Significant digits, which a format like `%g` fixes.
        unit: Of the last decimal place, which a format like `%f` fixes.
    """

    digits: int
    unit: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Printing | None":
        """None if they have all the digits that matter."""
        shown = values[np.isfinite(values) & (values != 0)].tolist()
        forms = [Decimal(repr(x)).normalize().as_tuple() for x in shown[:1000]]
        digits = max((len(x.digits) for x in forms), default=AMPLE_DIGITS)
        if digits >= AMPLE_DIGITS:
            return None
        return cls(digits, 10.0 ** min(int(x.exponent) for x in forms))

    def rounding(self, scale: float = np.inf) -> float:
        """The relative spacing of its numbers, for a coordinate of this spread."""
        return max(10.0 ** (1 - self.digits), self.unit / scale)

    def advice(self, key: str) -> str:
        return (
            f"{key} prints only {self.digits} digits, so its values have rounding noise of up to "
            f"{self.rounding() / 2:.0e} of their size, and the model is fitted to that level. "
            f"{HELPFUL_DIGITS} digits would help, and 17 keep everything: use %.17g in C, or "
            "es25.16e3 in Fortran."
        )

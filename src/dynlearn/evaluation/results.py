"""What an evaluation found: metrics for `metrics.json`, and arrays for the figures."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynlearn.dynamics.time_series.climate import Gap

# These are always present, as None where they were not or could not be computed.
ALWAYS = (
    *(f"lyapunov/{key}" for key in ("learned", "reference", "mse", "outliers", "rollouts")),
    *(f"w1/{key}" for key in ("paired", "floor", "pooled", "sites")),
    *(f"hessian_norm/{key}" for key in ("mean", "std", "min", "max")),
    "heldout/data",
    "heldout/jac",
    "hessian_error",
    "jacobian_error",
    "field_error",
    "small_dt/ratio",
    "time/train",
)


@dataclass
class Results:
    """The metrics, arrays and verdict of one evaluation."""

    names: list[str]  # of the coordinates that are compared
    lattice: bool
    metrics: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(ALWAYS))
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    verdict: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)  # with all that was worked out

    def add(self, prefix: str, found: Any = None, **named: Any) -> None:
        """Record values: arrays for the figures, and all else as metrics, with None for NaN.

        Args:
            prefix: Put before each name.
            found: A diagnostic's dataclass, or a dictionary.
            named: Further values.
        """
        fields = found or {} if isinstance(found, dict | None) else vars(found)
        for key, value in (fields | named).items():
            if isinstance(value, np.ndarray):
                self.arrays[prefix + key] = value
            else:
                self.metrics[prefix + key] = _reportable(value)

    def add_gap(self, key: str, found: Gap, tolerance: float | None) -> None:
        """Record what was `found` of a statistic under this `key`, with its floor and its curves.

        Its limit is the `tolerance` beyond the floor, or what chance seldom exceeds.
        """
        self.add("", {key: found.value})
        curves = {"reference": np.asarray(found.reference), "learned": np.asarray(found.learned)}
        self.add(f"{key}_", curves, floor=found.floor, chance=found.chance)
        if tolerance is not None:
            limit = max(tolerance + found.floor, found.chance)
            self.add(f"{key}_", limit=limit, reference_chance=found.reference_chance)


def _reportable(value: Any) -> Any:
    if isinstance(value, list):
        items = [_reportable(item) for item in value]
        return items if any(item is not None for item in items) else None
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value

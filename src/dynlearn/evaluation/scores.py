"""A metric's parts at each held-out state, which a run folder keeps for pairing runs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import ndarray

from dynlearn.config.run_folder.arrays import Arrays
from dynlearn.config.run_folder.cache import digest

if TYPE_CHECKING:  # `compare` reads scores, and imports no PyTorch
    from dynlearn.evaluation.results import Results

# Each of these metrics is (Σ errors / Σ sizes) to a power.
POWERS = {
    "field_error": 0.5,
    "jacobian_error": 0.5,
    "heldout/step_error": 0.5,
    "heldout/data": 1.0,
    "heldout/jac": 1.0,
}
MOST_ROWS = 512  # beyond it, successive states are stored together
PREFIX = "scores/"


@dataclass(frozen=True)
class Scores:
    """One row for each held-out state or block of them, in the order of time.

    Attributes:
        keys: Digests, `[n]`. Two runs have the same one where they were asked the same.
        errors: The squared errors, `[n]`.
        sizes: What they are relative to, `[n]`.
    """

    keys: ndarray
    errors: ndarray
    sizes: ndarray

    @classmethod
    def at(cls, states: Any, errors: ndarray, sizes: ndarray, *how: Any) -> "Scores":
        """The scores at n `states`. Plain data says `how` else they were measured."""
        blocks = np.array_split(np.arange(len(errors)), min(len(errors), MOST_ROWS))
        keys = [digest(*(np.asarray(states[i]) for i in rows), *how)[:16] for rows in blocks]
        firsts = [rows[0] for rows in blocks]
        sums = (np.add.reduceat(np.asarray(x, float), firsts) for x in (errors, sizes))
        return cls(np.array([int(key, 16) for key in keys], np.uint64), *sums)

    @classmethod
    def stored(cls, arrays: Arrays, metric: str) -> "Scores | None":
        """Those of a `metric` among a run folder's `arrays`; None if it has none."""
        found = [arrays.get(f"{PREFIX}{metric}/{x}") for x in ("keys", "errors", "sizes")]
        parts = [x for x in found if x is not None and x.ndim == 1 and x.dtype.kind in "uf"]
        return cls(*parts) if len(parts) == 3 and len(set(map(len, parts))) == 1 else None

    def add_to(self, results: "Results", metric: str) -> None:
        """Keep them in the `results`, as the parts of a `metric`."""
        results.add(f"{PREFIX}{metric}/", self)


def add_digest(results: "Results", states: ndarray) -> None:
    """Add how many held-out `states` a run is ranked on, and their digest."""
    results.add("heldout/", states=len(states), digest=digest(states)[:12])

"""One run's stored results, as the figures read them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import drawable, method_colour, plain
from dynlearn.config.tree import Config


@dataclass(frozen=True)
class Findings:
    """A run's configuration, metrics and arrays, with what the figures derive from them."""

    config: Config
    metrics: Config
    arrays: dict[str, np.ndarray]

    @property
    def method(self) -> str:
        return self.config["method"]["name"]

    @property
    def subject(self) -> str:
        """What was evaluated: the candidate that was judged, or the model that was trained."""
        if judged := self.config.get("judged"):
            return str(judged).rpartition(":")[2]
        return f"The {self.config['model']['name']} model"

    @property
    def short_reference(self) -> bool:
        """Whether all that is known of the reference is one short trajectory."""
        return not any(self.metrics.get(f"reference/{key}") for key in ("measured", "recorded"))

    def label(self, side: str) -> str:
        """Return what a figure calls the side "reference" or "learned"."""
        short = side == "reference" and self.short_reference
        return "the simulator's short trajectory" if short else side

    @property
    def colour(self) -> str:
        return method_colour("mcjac" if self.config.get("judged") else self.method)

    @property
    def lattice(self) -> bool:
        return bool(self.arrays["lattice"])

    @property
    def jumps(self) -> bool:
        """Whether successive states are too far apart to be joined by lines."""
        system = self.config["system"]
        coarse = system.get("learn_as") == "map" and system["dt"] > (system["time_scale"] or 0)
        return coarse or bool(self.metrics.get("reference/discrete"))

    def path(self, key: str) -> np.ndarray:
        """`[time, n]` states for a line, which is broken wherever an angle wraps."""
        states = self[key]
        angles = [i for i in self.arrays.get("angles", ()) if i < states.shape[1]]
        wraps = (abs(np.diff(states[:, angles], axis=0)) > np.pi).any(1)
        return states if self.jumps else np.insert(states, 1 + np.flatnonzero(wraps), np.nan, 0)

    def stroke(self, width: float) -> dict[str, Any]:
        """Return Matplotlib's keywords for a trajectory: a line of this width, or dots."""
        if self.jumps:
            return {"linestyle": "", "marker": ".", "markersize": 1.5, "markeredgewidth": 0}
        return {"linewidth": width}

    def name(self, coordinate: int) -> str:
        """Return a coordinate's name as an axis label."""
        return plain(self.arrays["names"][coordinate], 30)

    def has(self, key: str) -> bool:
        """Whether there is a metric or an array, not empty, of this name."""
        return key in self.arrays and self.arrays[key].size > 0 or self.metrics.get(key) is not None

    def __getitem__(self, key: str) -> Any:
        """An array or a metric, as floats."""
        return drawable(self.arrays[key] if key in self.arrays else self.metrics.get(key))


@dataclass(frozen=True)
class Animation:
    """What a drawing gives in the place of a figure, if it moves."""

    gif: bytes
    caption: str


@dataclass(frozen=True)
class Drawing:
    """One of the report's figures."""

    name: str  # of its file
    title: str
    needs: str | None  # the metric or array without which it is left out
    draw: Callable[[Findings], Figure | Animation | None]  # a figure's label is its caption

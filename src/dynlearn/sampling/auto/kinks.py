"""Finding where a simulator has a kink, as |x| or max(x, 0) gives it, at a value of one coordinate.

A smooth network can only round such a corner off. Given the distance to it as an input, it has no
corner left to learn. The simulator is called along a line for each coordinate, ever more closely
where no cubic fits five neighbouring values. A smooth stretch soon drops out. A kink never does.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from dynlearn.errors import notice
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto.scales import Scales
from dynlearn.sampling.auto.structure import learned_rates
from dynlearn.systems.problem import Problem

WINDOW = 5  # points, the fewest that a cubic cannot always pass through
FIRST_GAPS, HALVINGS = 16, 6  # between the points of a line
ROUGH = 1e-3  # a cubic's miss over the gap: about an eighth of a kink's change of slope
MARGIN = 0.3  # in scales: perturbed states reach this far beyond the attractor
CLEARLY = 10  # times the bend beside it, which a kink's own must be
SHOWN = 4  # sharp places, in a notice
MOST_KINKS = 16  # each is an input, and so slows the fit


@dataclass
class Line:
    """The simulator's rates through a `state`, along one `coordinate`, in scales a time scale."""

    state: Tensor
    coordinate: int
    gap: float  # between its first points
    rates: dict[float, ndarray] = field(default_factory=dict)  # by the coordinate's value

    @property
    def finest(self) -> float:
        """A gap under this one has been halved for the last time."""
        return 1.5 * self.gap / 2**HALVINGS

    def finite(self) -> tuple[ndarray, ndarray]:
        """The places `[n]` at which the simulator gave rates, in order, and those `[n, d]`."""
        places = sorted(x for x, rates in self.rates.items() if np.isfinite(rates).all())
        return np.array(places), np.array([self.rates[x] for x in places])


def roughness(places: ndarray, rates: ndarray, scale: float) -> ndarray:
    """How far each `WINDOW` of neighbouring points is from every cubic, over its widest gap.

    Args:
        places: In rising order, `[n]`.
        rates: At each, `[n, d]`. Where they exceed one, the miss is relative to them.
        scale: Of the places.

    Returns:
        `[n − WINDOW + 1]`. Halving the gaps divides it by 8 where the rates are smooth, leaves it
        as it is at a kink, and doubles it at a jump.
    """
    if len(places) < WINDOW:
        return np.empty(0)
    x, values = (sliding_window_view(a, WINDOW, axis=0) for a in (places / scale, rates))
    # The weights of a fourth divided difference, which is zero for every cubic.
    weights = 1 / (x[:, :, None] - x[:, None] + np.eye(WINDOW)).prod(2)
    misses = abs((values * weights[:, None]).sum(2)) / abs(weights).sum(1)[:, None]
    return (misses / abs(values).max(2).clip(1)).max(1) / np.diff(x).max(1)


def _meeting(places: ndarray, rates: ndarray) -> float:
    """Where the parabolas through the first three points and through the last three meet."""
    middle, width = places.mean(), np.ptp(places)
    x, at = (places - middle) / width, 0.0
    gap = np.polyfit(x[:3], rates[:3], 2) - np.polyfit(x[-3:], rates[-3:], 2)
    for _ in range(4):  # Gauss–Newton steps
        value, slope = np.polyval(gap, at), 2 * gap[0] * at + gap[1]
        at = float(np.clip(at - value @ slope / max(slope @ slope, 1e-300), x[0], x[-1]))
    return float(middle + width * at)


class KinkSearch:
    """Looks along each coordinate, as far as the attractor is known to reach.

    Args:
        problem: With a simulator of which one call gives one value.
        known: The attractor so far. Its scales are kept throughout.

    Attributes:
        kinks: Each as `[coordinate, value]`.
        sharp: Likewise, the other places at which the rates change abruptly: a jump, a steep step,
            or a kink whose place depends on several coordinates.
    """

    def __init__(self, problem: Problem, known: Scales) -> None:
        self.problem, self.system, space = problem, problem.reference, problem.space
        self.scale, self.time_scale = known.scale, known.time_scale
        # Typical states, and so neither at a special value nor near the edge of the domain.
        apart = ((known.states - known.states.median(0).values) / known.scale).norm(dim=1)
        by_distance = known.states[apart.argsort()]
        self.state, self.other = by_distance[len(apart) // 5], by_distance[len(apart) // 2]
        low, high = self._reach(known)
        self.lines = [
            Line(self.state, i, (high[i] - low[i]) / FIRST_GAPS)
            for i in range(space.dim)
            if i not in space.angles
        ]
        self.kinks: list[list[float]] = []
        self.sharp: list[list[float]] = []
        self.end = 0.0  # the count of calls at which the present look must stop

    def _reach(self, known: Scales) -> tuple[list[float], list[float]]:
        low, high = known.states.aminmax(dim=0)
        return (low - MARGIN * self.scale).tolist(), (high + MARGIN * self.scale).tolist()

    @property
    def _calls_left(self) -> int:
        return max(int(self.end - self.problem.calls_asked), 0)

    def _ask(self, line: Line, places: list[float]) -> int:
        """Call the simulator at those `places` that are new and affordable. Returns how many."""
        new = [x for x in dict.fromkeys(places) if x not in line.rates]
        new = new[: self._calls_left]
        if new:
            states = line.state.repeat(len(new), 1)
            states[:, line.coordinate] = torch.tensor(new, dtype=states.dtype)
            rates = learned_rates(self.system, states)
            rates = rates * self.time_scale / self.scale[: rates.shape[1]]
            line.rates |= zip(new, rates.numpy(), strict=True)
        return len(new)

    def _rough_windows(self, line: Line) -> tuple[ndarray, list[int]]:
        """The line's places, and the first point of each rough window, the roughest first."""
        places, rates = line.finite()
        scores = roughness(places, rates, float(self.scale[line.coordinate]))
        return places, [i for i in np.argsort(-scores).tolist() if scores[i] > ROUGH]

    def _refine(self, line: Line) -> None:
        """Halve the widest gap of each rough window, until those that are left are the finest."""
        added = len(line.rates)
        while added:
            places, firsts = self._rough_windows(line)
            middles = []
            for first in firsts:
                gaps = np.diff(places[first : first + WINDOW])
                if gaps.max() > line.finest:
                    middles.append(float(places[first + gaps.argmax()] + gaps.max() / 2))
            added = self._ask(line, middles)

    def _suspects(self, line: Line) -> list[tuple[ndarray, ndarray]]:
        """The places and rates of each stretch that stays rough at the finest gaps."""
        places, firsts = self._rough_windows(line)
        _, rates = line.finite()
        starts = np.sort([i for i in firsts if np.diff(places[i : i + WINDOW]).max() < line.finest])
        overlapping = np.split(starts, np.flatnonzero(np.diff(starts) >= WINDOW) + 1)
        stretches = [slice(max(x[0] - 1, 0), x[-1] + WINDOW + 1) for x in overlapping if len(x)]
        return [(places[x], rates[x]) for x in stretches]

    def _classify(self, line: Line, places: ndarray, rates: ndarray) -> None:
        """It is a kink if, through another state too, the rates bend there and not beside it."""
        i, step = line.coordinate, line.finest / 3
        seen = any(j == i and places[0] <= x <= places[-1] for j, x in self.kinks + self.sharp)
        if seen or self._calls_left < WINDOW:
            return
        place, beside = _meeting(places, rates), Line(self.other, i, step)
        self._ask(beside, (place + step * np.arange(-2, 3)).tolist())
        second_differences = np.diff(list(beside.rates.values()), n=2, axis=0)
        left, bend, right = np.linalg.norm(second_differences, axis=1)
        clear = bend > CLEARLY * (left + right) and bend > ROUGH * step / float(self.scale[i])
        if clear and len(self.kinks) < MOST_KINKS:
            self.kinks.append([i, place])
        else:
            self.sharp.append([i, float(places.mean())])

    def look(self, known: Scales, calls: float) -> None:
        """Go on to the `known` attractor's present reach, and spend at most so many `calls`."""
        self.end = self.problem.calls_asked + calls
        low, high = self._reach(known)
        for line in self.lines:
            i = line.coordinate
            centre = float(line.state[i])
            first, last = ((x[i] - centre) / line.gap for x in (low, high))
            counts = sorted(range(math.floor(first), math.ceil(last) + 1), key=abs)
            self._ask(line, [centre + line.gap * k for k in counts])
        for line in self.lines:
            self._refine(line)
            for places, rates in self._suspects(line):
                self._classify(line, places, rates)
        self.kinks.sort()

    def _listed(self, places: list[list[float]], digits: int) -> str:
        """Each to so many `digits` of its coordinate's scale, so that one near zero shows as 0."""
        names, sizes = self.system.space.names, self.scale.log10().floor().int().tolist()
        shown = [(names[int(i)], round(x, digits - sizes[int(i)]) + 0) for i, x in places]
        return ", ".join(f"{name} = {x:g}" for name, x in shown)

    def report(self, progress: Progress) -> None:
        """Tell `progress` of the kinks, and give notice of what else is sharp."""
        if self.kinks:
            tell(
                progress,
                f"The simulator has a kink at {self._listed(self.kinks, 3)}. The model reads the "
                "distance to each as a further input (model.kinks).",
            )
        if self.sharp:
            notice(
                f"The simulator changes abruptly near {self._listed(self.sharp[:SHOWN], 1)}, at "
                "least for some values of the other coordinates. That may be a jump, a steep step "
                "or a pole. A network rounds it off, so expect larger errors there, and smooth it "
                "if you can."
            )

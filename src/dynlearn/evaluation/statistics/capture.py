"""The capture scan: displace states off the attractor, and count those that never come back."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.stats import binomtest
from torch import Tensor

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.tangents import Orbits
from dynlearn.evaluation.statistics.ensemble import chunks, thinned_paths
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.progress import Tick

LEVEL = 0.01  # the paper's threshold δ₀₁ is where this share of the states is captured
TAIL_SAMPLES = 100


@dataclass(frozen=True)
class CaptureRule:
    """A rollout is captured if, over its last tenth, it stays within `localised_radius` of its
    end, or farther than `support_distance` from every state of `support`, or is not finite.
    Distances are in coordinates divided by `scale`."""

    support: KDTree
    scale: np.ndarray
    localised_radius: float
    support_distance: float

    def captured(self, tails: np.ndarray) -> np.ndarray:
        """Return which rollouts are captured, from their last tenths, `[rollouts, time, n]`."""
        tails = tails / self.scale
        finite = (abs(tails) < 1e30).all((1, 2))
        localised = np.linalg.norm(tails - tails[:, -1:], axis=2).max(1) < self.localised_radius
        away = finite & ~localised
        for moment in range(tails.shape[1]):  # most rollouts are cleared by their first state
            nearest = self.support.query(
                tails[away, moment], distance_upper_bound=self.support_distance
            )
            away[away] = np.isinf(nearest[0])
        return ~finite | localised | away


@dataclass(frozen=True)
class CaptureScan:
    """How many of the states were captured at each displacement."""

    states: int
    displacements: list[float]
    captured: list[int]
    fraction_low: list[float]  # the 95% Wilson interval of captured / states
    fraction_high: list[float]
    threshold: float  # δ₀₁, where the captured share first reaches 1%
    threshold_is_lower_bound: bool  # it never did, and `threshold` is the largest displacement
    threshold_low: float
    threshold_high: float  # NaN if beyond the scan


def crossing(displacements: list[float], fractions: np.ndarray) -> float:
    """Return the displacement at which the interpolated `fractions` first reach 1%, or NaN."""
    if not (fractions >= LEVEL).any():
        return np.nan
    i = int((fractions >= LEVEL).argmax())
    around = slice(max(i - 1, 0), i + 1)
    return float(np.interp(LEVEL, fractions[around], displacements[around]))


def summarise_scan(displacements: list[float], captured: list[int], states: int) -> CaptureScan:
    """Add intervals and the threshold to the counts `captured`, each out of `states`."""
    low, high = np.array([binomtest(n, states).proportion_ci(method="wilson") for n in captured]).T
    threshold, earliest = (crossing(displacements, x) for x in (np.array(captured) / states, high))
    return CaptureScan(
        states,
        displacements,
        captured,
        low.tolist(),
        high.tolist(),
        displacements[-1] if np.isnan(threshold) else threshold,
        bool(np.isnan(threshold)),
        displacements[-1] if np.isnan(earliest) else earliest,
        crossing(displacements, low),
    )


def scan_captures(
    flow: Flow,
    states: Tensor,
    directions: Tensor,
    displacements: list[float],
    steps: int,
    rule: CaptureRule,
    workers: Workers,
    label: str = "Capture scan",
) -> CaptureScan:
    """Roll out from `states + δ·directions` for each δ, and count the captured rollouts.

    Args:
        flow: What is rolled out.
        states: States on the attractor, `[count, d]`.
        directions: `[count, d]`, or one for all, `[d]`.
        displacements: The values of δ.
        steps: The length of a rollout.
        rule: Decides which rollouts are captured.
        workers: Share the rollouts.
        label: Of the progress bar.
    """
    tail = max(steps // 10, 1)

    def work(starts: Tensor, tick: Tick) -> np.ndarray:
        orbits = Orbits(flow, starts)
        for _ in chunks(orbits, steps - tail, tick):
            pass
        stride, n = max(tail // TAIL_SAMPLES, 1), len(rule.scale)
        return rule.captured(thinned_paths(flow, orbits.z[:, 0], tail, stride, n, tick))

    displacements = sorted(map(float, displacements))
    starts = torch.cat([states + delta * directions.to(states) for delta in displacements])
    captured = np.concatenate(workers.map(label, flow, work, workers.split(flow, starts, 3), steps))
    counts = captured.reshape(len(displacements), -1).sum(1)
    return summarise_scan(displacements, counts.tolist(), len(states))

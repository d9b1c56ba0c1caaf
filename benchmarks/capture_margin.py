"""The paper's capture threshold δ₀₁, at a fraction of the cost of `scan_captures`."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from dynlearn.dynamics.flow import Flow
from dynlearn.evaluation.statistics.capture import LEVEL, CaptureRule, summarise_scan
from dynlearn.evaluation.statistics.ensemble import thinned_paths

DURATION = 60  # the paper's
SCREENING = 6  # a rollout that is back on the attractor by this time is followed no further


def count_captured(flow: Flow, starts: Tensor, rule: CaptureRule) -> int:
    """How many rollouts from `[count, d]` starts meet the `rule` at both times."""
    for duration in (SCREENING, DURATION):
        steps = round(duration / flow.dt)
        paths = thinned_paths(flow, starts, steps, 1, starts.shape[1], lambda _: None)
        starts = starts[rule.captured(paths[:, -steps // 10 :])]
        if not len(starts):
            break
    return len(starts)


def capture_threshold(
    flow: Flow,
    states: Tensor,
    directions: Tensor,
    displacements: Sequence[float],
    rule: CaptureRule,
) -> float:
    """The displacement at which 1% of the states are first captured, or infinity if at none.

    Args:
        flow: What is rolled out.
        states: `[count, d]`.
        directions: `[count, d]`, or one for all, `[d]`.
        displacements: Ascending. Those beyond the threshold are not run.
        rule: Decides which rollouts are captured.
    """
    counts = []
    for delta in displacements:
        counts.append(count_captured(flow, states + delta * directions.to(states), rule))
        if counts[-1] >= LEVEL * len(states):
            return summarise_scan(list(displacements[: len(counts)]), counts, len(states)).threshold
    return np.inf

"""Whether two ensembles of one model have the same long run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynlearn.dynamics.time_series.means import deviations, mean, standard_error
from dynlearn.evaluation.statistics.ensemble import Ensemble

RELATIVE = 0.075  # of λ₁; a long run that moves by less is still within a tenth of the true one
BIAS = 3  # over a finite time, an exponent of zero comes out as a few times 1 / duration
SPREAD = 0.15  # of a coordinate's standard deviation; a smaller change barely shows in a histogram
CENTRE = 0.25  # standard deviations by which a coordinate's mean must move to be plain to see
SLACK = 0.05  # in scales: a smaller spread counts as rest
RUNAWAY = 5  # times the widest usual spread: such a rollout has left, even if it is still finite
MOVING = 0.25  # of the members; if so many more still move at the end, they are no stragglers


@dataclass(frozen=True)
class Shift:
    """The statistic in which two ensembles differ most."""

    size: float  # the difference over what is allowed, so that up to 1 is no shift
    what: str  # the statistic, with both values


def _share_moving(ensemble: Ensemble, scale: np.ndarray) -> np.ndarray:
    return (ensemble.window_spreads[:, -1] > SLACK * scale).any(1, keepdims=True)


def largest_shift(
    usual: Ensemble, trial: Ensemble, scale: np.ndarray, duration: float, names: Sequence[str]
) -> Shift:
    """Compare λ₁, each coordinate's mean and spread, and the share of members that still move.

    A difference is allowed if it is small, or if the members' scatter explains it.

    Args:
        usual: Finite rollouts, with λ₁.
        trial: Further rollouts of the same length, with λ₁.
        scale: Each coordinate's spread, `[n]`.
        duration: Of a rollout.
        names: Of the n coordinates.
    """
    # These are counted, since their own scatter would excuse any shift of the means below.
    far = (trial.std > RUNAWAY * np.maximum(usual.std.max(0), scale)).any(1)
    if lost := int((far | ~trial.finite).sum()):
        return Shift(1e30, f"{lost} of {len(trial.finite)} rollouts diverge")
    shifts, members = [], min(len(usual.finite), len(trial.finite))

    def compare(
        labels: list[str], sides: list[np.ndarray], small: np.ndarray | float, scatter: bool = True
    ) -> None:
        chance = deviations(members, len(labels)) * np.hypot(*map(standard_error, sides))
        before, after = map(mean, sides)
        sizes = abs(after - before) / np.fmax(small, chance * scatter)
        i = int(sizes.argmax())
        shifts.append(Shift(float(sizes[i]), f"{labels[i]} is {after[i]:.3g} for {before[i]:.3g}"))

    both, spread = (usual, trial), np.maximum(mean(usual.std), SLACK * scale)
    small = max(RELATIVE * abs(usual.exponents[:, 0].mean()), BIAS / duration)
    compare(["λ₁"], [x.exponents[:, :1] for x in both], small)
    spreads = [np.maximum(x.std, SLACK * scale) for x in both]
    compare([f"the spread of {x}" for x in names], spreads, SPREAD * spread)
    small = CENTRE * np.maximum(spread, scale)
    compare([f"the mean of {x}" for x in names], [x.mean for x in both], small)
    moving = [_share_moving(x, scale) for x in both]
    if not moving[0].any():
        compare(["the share of rollouts that end in motion"], moving, MOVING, scatter=False)
    return max(shifts, key=lambda x: x.size)

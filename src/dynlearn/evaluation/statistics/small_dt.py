"""How well Δt·(Ĵ − J) stands for the mismatch of the flow maps' Jacobians."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.time_series.means import root_ratio
from dynlearn.evaluation.statistics.derivatives import squares

MULTIPLES = (0.1, 1, 5, 10)  # of the training interval, as in the paper's first table


@dataclass(frozen=True)
class SmallStep:
    dt: list[float]
    ratio: list[float]  # Δt²·mean ‖Ĵ − J‖² / mean ‖∂Φ̂ − ∂Φ‖²; it tends to 1 with Δt
    ratio_se: list[float]


def small_dt_ratio(
    model: Field, system: Field, states: Tensor, integrator: Integrator, directions: Tensor
) -> SmallStep:
    """Compare the two mismatches at several multiples of the training interval.

    Args:
        model: The learned field.
        system: The true field.
        states: `[count, d]`.
        integrator: The solver, whose `dt` is the training interval.
        directions: Derivatives are along these, and of the first n coordinates, `[k, n]`.
    """
    n, u = directions.shape[1], states.double()
    tangents = pad(directions.to(u), (0, u.shape[1] - n)).expand(len(u), -1, -1)
    z = torch.cat([u[:, None], tangents], 1)
    field_mismatch = squares((model.jvp(z) - system.jvp(z))[:, 1:, :n])
    intervals, found = [multiple * integrator.dt for multiple in MULTIPLES], []
    for dt in intervals:
        step = replace(integrator, dt=dt)
        map_mismatch = squares((step.advance(model, z) - step.advance(system, z))[:, 1:, :n])
        map_mismatch[np.isinf(map_mismatch)] = np.nan  # an overflow is no ratio of zero
        found.append(root_ratio(dt**2 * field_mismatch, map_mismatch))
    roots, errors = np.array(found).T
    return SmallStep(intervals, (roots**2).tolist(), (2 * roots * errors).tolist())

"""Means, spreads and lobe masses of an ensemble."""

from dataclasses import dataclass

import numpy as np

from dynlearn.dynamics.time_series.means import estimate, mean, standard_error
from dynlearn.evaluation.statistics.ensemble import Ensemble


@dataclass(frozen=True)
class Moments:
    mean: list[float]
    mean_se: list[float]
    std: list[float]
    std_se: list[float]


def moments(ensemble: Ensemble, members: np.ndarray, pool_sites: bool) -> Moments:
    """Return the means and standard deviations over the time and the members.

    Args:
        ensemble: The rollouts.
        members: A mask of those that count.
        pool_sites: Whether to give one entry for all the sites of a lattice, or one a coordinate.
    """
    means = ensemble.mean[members]
    centre = mean(means).mean() if pool_sites else mean(means)
    variances = ensemble.std[members] ** 2 + (means - centre) ** 2
    if pool_sites:
        means, variances = means.mean(1, keepdims=True), variances.mean(1, keepdims=True)
    return Moments(
        mean(means).tolist(),
        standard_error(means).tolist(),
        np.sqrt(mean(variances)).tolist(),
        standard_error(np.sqrt(variances)).tolist(),
    )


@dataclass(frozen=True)
class LobeBias:
    bias: float  # learned minus reference share of the time on the positive lobe
    bias_se: float


def lobe_bias(learned: Ensemble, reference: Ensemble, members: np.ndarray, axis: int) -> LobeBias:
    """Compare the shares of time in which coordinate `axis` is positive, over paired `members`."""
    return LobeBias(*estimate((learned.positive - reference.positive)[members, axis]))

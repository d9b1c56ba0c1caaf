"""The level of measurement noise, estimated without a model."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erf

from dynlearn.errors import UserError
from dynlearn.optimizers.shooting.series import Pieces, as_arrays, some_runs, spread_of

DIFFERENCE_ORDER = 8  # such differences leave almost nothing of a smooth signal
MOST_RUNS, MOST_QUERIES = 20_000, 500
NEIGHBOUR_DIMENSIONS = (2, 4, 6)
NOISY = 0.005  # of a column's spread; more noise biases the exponents of a plain fit


def estimate_noise(pieces: Pieces) -> np.ndarray:
    """The standard deviation of each column's noise, `[columns]`, in the data's units.

    Noise is what follows neither from smoothness in time nor from similar states. Each of these
    also misses some of the motion, so the least estimate is taken.

    Args:
        pieces: Each `[rows, columns]`.
    """
    spread, arrays = spread_of(pieces), as_arrays(pieces)
    if max(map(len, arrays)) < 2:
        raise UserError("No two rows of the data are successive. Give unbroken stretches.")
    middle = np.concatenate(arrays).mean(0)
    scaled = [(x - middle) / spread for x in arrays]
    counts = {math.ceil(dim / len(spread)) for dim in NEIGHBOUR_DIMENSIONS}
    estimates = [_by_differences(scaled), *(_by_neighbours(scaled, n) for n in counts)]
    return spread * np.min(estimates, axis=0)


def noise_share(pieces: Pieces) -> float:
    """The noisiest column's noise over its spread. Above `NOISY`, a plain fit is biased.

    Args:
        pieces: Each `[rows, columns]`.
    """
    return float((estimate_noise(pieces) / spread_of(pieces)).max())


def _deviation(errors: np.ndarray) -> np.ndarray:
    """A standard deviation from a quantile: exact for normal errors, and robust to outliers."""
    return np.quantile(np.abs(errors), erf(0.5**0.5), axis=0)


def _by_differences(pieces: list[np.ndarray]) -> np.ndarray:
    order = min(DIFFERENCE_ORDER, max(map(len, pieces)) - 1)
    differences = np.diff(some_runs(pieces, order + 1, MOST_RUNS), order, axis=1)[:, 0]
    return _deviation(differences) / math.sqrt(math.comb(2 * order, order))


def _by_neighbours(pieces: list[np.ndarray], delays: int) -> np.ndarray:
    """From the errors of linear maps, each fitted to the neighbours of one delay state."""
    runs = some_runs(pieces, delays + 1, MOST_RUNS)
    count = 4 * (delays * runs.shape[2] + 1)
    if len(runs) <= 2 * count:
        return np.full(runs.shape[2], np.inf)
    states, following = runs[:, :-1].reshape(len(runs), -1), runs[:, -1]
    own = np.arange(0, len(runs), math.ceil(len(runs) / MOST_QUERIES))
    near = KDTree(states).query(states[own], count + 1)[1][:, 1:]
    offsets = states[near] - states[own, None]
    design = np.concatenate([np.ones((*near.shape, 1)), offsets], 2)
    shares = np.linalg.pinv(design, 1e-8)[:, 0]  # of each neighbour in the prediction
    errors = following[own] - np.einsum("qn,qnc->qc", shares, following[near])
    return _deviation(errors / np.sqrt(1 + np.square(shares).sum(1, keepdims=True)))

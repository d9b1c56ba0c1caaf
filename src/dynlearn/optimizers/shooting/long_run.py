"""Whether a model, left to run, looks like the data."""

import numpy as np
import torch
from scipy.stats import wasserstein_distance

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.time_series.climate import autocorrelation, correlation_steps
from dynlearn.optimizers.shooting.paths import long_orbits, newest, predicted_columns

LONGEST_MEMORY = 200  # rows
MEMBERS = 48  # rollouts
LAGS, STEPS = 20, 100  # the longest lag that is compared, and a rollout's length, in memories
FEWEST_STEPS = 1000
LONGER = 12  # times as long is a thorough run, which then outlasts the rollouts of a verdict
# Sampling and noise may explain the first `long_run_mismatch`. The second is another attractor.
AGREES, DIFFERS = 0.15, 0.3
STALLED = 0.2  # of the usual growth of errors: a rollout with less has met a cycle or a fixed point
CLEAR_GROWTH = 8  # e-foldings in half a rollout; under fewer, chaos too may seem to have stalled


def memory_of(pieces: list[np.ndarray]) -> int:
    """The rows over which the autocorrelation falls to 1/e, up to `LONGEST_MEMORY`.

    Args:
        pieces: Each `[rows, columns]`.
    """
    return correlation_steps(*pieces, most=LONGEST_MEMORY)


def mismatch_of(runs: np.ndarray, pieces: list[np.ndarray]) -> float:
    """The larger of two gaps between a model's runs and the data.

    One is W¹ between a column's distributions, in spreads. The other is the root mean square gap
    between autocorrelations, which tells a limit cycle from chaos of the same outline.

    Args:
        runs: `[members, time, columns]`, finite.
        pieces: Each `[rows, columns]`.
    """
    rows, memory = np.concatenate(pieces), memory_of(pieces)
    sample = np.concatenate(runs[:, :: max(memory // 4, 1)])
    distances = list(map(wasserstein_distance, sample.T, rows.T)) / rows.std(0)
    measured = autocorrelation(pieces, LAGS * memory)
    gaps = autocorrelation(list(runs), len(measured) - 1) - measured
    return float(max(distances.max(), np.sqrt(np.square(gaps).mean())))


@torch.no_grad()
def long_run_mismatch(flow: Flow, pieces: list[np.ndarray], thorough: bool = False) -> float:
    """The `mismatch_of` a long run of the model. It is infinite if the run diverges.

    Where a few rollouts of a chaotic model fall into a trap, it is above `DIFFERS`.

    Args:
        flow: The model's.
        pieces: Each `[rows, columns]`, and not embedded.
        thorough: Whether to run on for as long as a verdict does, to find rare traps too.
    """
    columns = pieces[0].shape[1]
    own = [x[:, : predicted_columns(flow, columns)] for x in pieces]
    quarter = max(STEPS * memory_of(own), FEWEST_STEPS) // 4
    orbits = long_orbits(flow, pieces, MEMBERS, 4 * quarter * (LONGER if thorough else 1), 1)
    orbits.run(quarter, quarter)  # the transient
    early, _ = orbits.run(quarter)
    late, growth = orbits.run(2 * quarter)
    runs = flow.space.wrap_(torch.cat([early, late])).numpy()
    runs = runs[..., newest(flow, columns)].swapaxes(0, 1)
    if not np.isfinite(runs).all():
        return np.inf
    worst = mismatch_of(runs, own)
    if thorough:
        further = 4 * quarter * (LONGER - 2)
        orbits.run(further, further)
        growth = orbits.run(4 * quarter, quarter)[1]
    usual = float(growth.median())
    stalled = float((growth < STALLED * usual).double().mean())
    trapped = stalled if usual > CLEAR_GROWTH else 0
    return float(max(worst, DIFFERS + trapped) if trapped else worst)

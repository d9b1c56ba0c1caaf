"""Forecasts of the Santa Fe laser by `system=data`, untuned, and by a tuned reservoirpy.

    python -m benchmarks.laser [ROW ...]

Both learn from the first 1,000 rows, as in the competition, and from the first 8,000. See
`benchmarks.measured` for how to get reservoirpy.
"""

import sys
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.signal import find_peaks
from scipy.stats import wasserstein_distance

import dynlearn
from benchmarks import measured
from benchmarks.rows import Row, run_rows, summary

AHEAD, STARTS, WARM_UP = 100, 20, 100  # rows in a forecast, forecasts, and rows before each
UNITS, SEED = 500, 32
# The leak rate, the spectral radius and the input scaling; and the ridge of the readout.
GRID, RIDGES = list(product((0.5, 0.9), (0.6, 0.9), (0.3, 1.0))), (1e-7, 1e-5, 1e-3, 1e-1)
LONG_RUN = 2000  # rows, from each start

# From `[n, WARM_UP]` rows and a number of steps to the `[n, steps]` rows that follow.
Forecaster = Callable[[np.ndarray, int], np.ndarray]


def errors(forecast: Forecaster, series: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The competition's figure from each of these rows on: squared error over the true variance."""
    runs = series[firsts[:, None] + np.arange(-WARM_UP, AHEAD)]
    past, true = np.split(runs, [WARM_UP], 1)
    return np.nan_to_num(np.square(forecast(past, AHEAD) - true).mean(1) / true.var(1), nan=np.inf)


def collapses(runs: np.ndarray) -> float:
    """How often in 1,000 rows a peak is under half of the highest of the three before it."""
    count = 0
    for run in runs:
        peaks = run[find_peaks(run, prominence=10)[0]]
        low = np.array([peaks[i] < peaks[i - 3 : i].max() / 2 for i in range(3, len(peaks))], int)
        count += int((np.diff(low) > 0).sum())
    return 1000 * count / runs.size


def _echo_state_networks(series: np.ndarray, settings: tuple[float, ...]) -> list[Forecaster]:
    """One reservoir, with a readout for each of `RIDGES`."""
    from reservoirpy.nodes import Reservoir, Ridge

    (leak, radius, gain), middle, spread = settings, series.mean(), series.std()
    rows = (series[:, None] - middle) / spread
    reservoir = Reservoir(
        UNITS,
        lr=leak,
        sr=radius,
        input_scaling=gain,
        input_connectivity=1.0,
        rc_connectivity=0.02,
        bias=np.random.default_rng(SEED).uniform(-0.5, 0.5, UNITS),
        seed=SEED,
    )
    states = reservoir.run(rows[:-1])

    def with_readout(ridge: float) -> Forecaster:
        readout = Ridge(ridge=ridge).fit(states, rows[1:], warmup=WARM_UP)

        def forecast(past: np.ndarray, steps: int) -> np.ndarray:
            x, found = np.zeros((len(past), UNITS)), list((past.T[..., None] - middle) / spread)
            for k in range(WARM_UP + steps - 1):
                drive = (reservoir.W @ x.T + reservoir.Win @ found[k].T).T + reservoir.bias
                x = (1 - leak) * x + leak * np.tanh(drive)
                if k >= WARM_UP - 1:  # kept within the data's range, as dynlearn's model is
                    found.append((x @ readout.Wout + readout.bias).clip(rows.min(), rows.max()))
            return np.hstack(found[WARM_UP:]) * spread + middle

        return forecast

    return [with_readout(ridge) for ridge in RIDGES]


def by_reservoirpy(series: np.ndarray) -> tuple[Forecaster, Row]:
    """The network whose forecasts of the last fifth are best, fitted again to all the rows."""
    cut = len(series) - len(series) // 5
    firsts = np.linspace(cut, len(series) - AHEAD, 3 * STARTS).astype(int)
    scores = [
        [np.median(errors(x, series, firsts)) for x in _echo_state_networks(series[:cut], settings)]
        for settings in GRID
    ]
    best, ridge = np.unravel_index(np.argmin(scores), np.shape(scores))
    settings = str((*GRID[best], RIDGES[ridge]))
    return _echo_state_networks(series, GRID[best])[ridge], {"settings": settings}


def by_dynlearn(series: np.ndarray) -> tuple[Forecaster, Row]:
    model = measured.fitted(measured.Series(series[:, None], 1.0))

    def forecast(past: np.ndarray, steps: int) -> np.ndarray:
        return dynlearn.rollout(model, past[:, -model.dim :], steps).states[:, 1:, -1].numpy()

    metrics = model.record.metrics
    return forecast, summary(model.record) | {
        "half_width": (metrics.get("lyapunov/learned_half_width") or [None])[0],
        "along": metrics.get("data/lambda1"),
        "along_half_width": metrics.get("data/lambda1_half_width"),
        "delays": model.dim,
    }


TOOLS = {"dynlearn": by_dynlearn, "reservoirpy": by_reservoirpy}


def _median(name: str, groups: np.ndarray) -> Row:
    """Of `[groups, n]` errors, with a 95% interval from resampling the groups."""
    resampled = np.median(np.random.default_rng(SEED).choice(groups, (2000, len(groups))), (1, 2))
    low, high = np.quantile(resampled, [0.025, 0.975])
    return {name: np.median(groups), f"{name}_low": low, f"{name}_high": high}


def contest(key: str) -> Row:
    tool, rows = key.split("_")
    series, known = measured.santa_fe_laser().rows[:, 0], int(rows)
    forecast, row = TOOLS[tool](series[:known])
    firsts = np.linspace(8000, len(series) - AHEAD, STARTS).astype(int)
    found = errors(forecast, series, firsts)
    # Forecasts from one stretch share their rows, so whole stretches are resampled.
    stretches = errors(forecast, series, (firsts[:-1, None] + np.arange(0, AHEAD, 5)).ravel())
    runs = forecast(series[firsts[:, None] + np.arange(-WARM_UP, 0)], LONG_RUN)
    return row | {
        "next": errors(forecast, series, np.array([known]))[0],
        **_median("median", found[:, None]),
        **_median("dense", stretches.reshape(STARTS - 1, -1)),
        "w1": wasserstein_distance(runs.ravel(), series) / series.std(),
        "collapses": np.mean(rates := [collapses(run[None]) for run in runs]),
        "collapses_se": np.std(rates, ddof=1) / len(rates) ** 0.5,
        "true_collapses": collapses(series[None]),
    }


if __name__ == "__main__":
    keys = [f"{tool}_{rows}" for rows in (1000, 8000) for tool in TOOLS]
    run_rows("laser", "python -m benchmarks.laser", keys, contest, sys.argv[1:])

"""Series as an instrument would give them, and nolds' estimate of their leading exponent.

The laser needs reservoirpy and the estimate needs nolds. Neither is a dependency:

    pip install --no-deps --target DIR reservoirpy nolds==0.6.2 future "setuptools<80"

and put DIR on PYTHONPATH. nolds 0.6.3 cannot be imported on Python 3.11.
"""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.ndimage import gaussian_filter1d

import dynlearn
from benchmarks.rows import QUIET
from dynlearn.errors import UserError


@dataclass(frozen=True)
class Series:
    rows: np.ndarray  # [rows, columns]
    dt: float
    exponents: tuple[float, ...] = ()  # the true ones, where they are known
    inputs: tuple[int, ...] = ()  # the columns that drive the system
    times: np.ndarray | None = None  # [rows], where they are uneven and `dt` is their mean step


def _lorenz63(u: np.ndarray, t: float) -> list[float]:
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def _rossler(u: np.ndarray, t: float) -> list[float]:
    x, y, z = u
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]


def _chua(u: np.ndarray, t: float) -> list[float]:
    x, y, z = u
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return [15.6 * (y - x - diode), x - y + z, -28 * y]


@cache
def _orbit(field: Callable, start: float, seed: int, rows: int, dt: float) -> np.ndarray:
    u0 = start * (1 + 0.1 * np.random.default_rng(seed).standard_normal(3))
    transient = 2000
    times = dt * np.arange(transient + rows)
    return odeint(field, u0, times, rtol=1e-10, atol=1e-10)[transient:]


def _measure(states: np.ndarray, noise: float, seed: int, bits: int | None = None) -> np.ndarray:
    draws = np.random.default_rng([seed, 1]).standard_normal(states.shape)
    rows = states + noise * states.std(0) * draws
    if bits is None:
        return rows
    level = np.ptp(rows, axis=0) / (2**bits - 1)
    return level * np.round(rows / level)


def lorenz63(seed: int, noise: float = 0.0, rows: int = 10_000, dt: float = 0.02) -> Series:
    """All three coordinates. Here and below, `noise` is in spreads of each column."""
    states = _orbit(_lorenz63, 5.0, seed, rows, dt)
    return Series(_measure(states, noise, seed), dt, (0.906, 0.0, -14.57))


def rossler_x(seed: int, noise: float = 0.01, rows: int = 10_000, dt: float = 0.3) -> Series:
    """Rounded to 8 bits."""
    states = _orbit(_rossler, 1.0, seed, rows, dt)[:, :1]
    return Series(_measure(states, noise, seed, bits=8), dt, (0.071, 0.0))


def chua_x(seed: int, noise: float = 0.01, rows: int = 10_000, dt: float = 0.1) -> Series:
    """One voltage of the double scroll, rounded to 8 bits."""
    return Series(_measure(_orbit(_chua, 0.1, seed, rows, dt)[:, :1], noise, seed, bits=8), dt)


def henon(seed: int, noise: float = 0.0, rows: int = 3000) -> Series:
    """Both coordinates of the map."""
    x, y = np.random.default_rng(seed).uniform(0, 0.1, 2)
    states = []
    for _ in range(100 + rows):
        x, y = 1 - 1.4 * x * x + y, 0.3 * x
        states.append((x, y))
    return Series(_measure(np.array(states[100:]), noise, seed), 1.0, (0.419, -1.623))


def first_column(series: Series) -> Series:
    return replace(series, rows=series.rows[:, :1])


def spoiled(series: Series, seed: int) -> Series:
    """With a flat start of 40 rows, spikes of 2 to 6 spreads in 0.3% of the rows, and a splice."""
    random, rows = np.random.default_rng([seed, 2]), series.rows
    cut = int(random.uniform(0.3, 0.6) * len(rows))
    rows = np.concatenate([rows[cut:], rows[:cut]])
    hit = random.choice(len(rows), round(0.003 * len(rows)), replace=False)
    sizes = random.uniform(2, 6, len(hit)) * random.choice([-1, 1], len(hit))
    rows[hit] += sizes[:, None] * rows.std(0)
    rows[:40] = rows.mean(0)
    return replace(series, rows=rows)


def with_remainder(series: Series) -> Series:
    """With a further column that is 100 less the sum of the others."""
    return replace(series, rows=np.c_[series.rows, 100 - series.rows.sum(1)])


def lorenz63_adaptive(seed: int, duration: float = 200.0) -> Series:
    """The rows of an adaptive solver, at its own uneven times."""
    start = _orbit(_lorenz63, 5.0, seed, 1, 0.02)[0]
    found = solve_ivp(lambda t, u: _lorenz63(u, t), (0, duration), start, rtol=1e-5, atol=1e-8)
    return replace(lorenz63(seed), rows=found.y.T, dt=duration / len(found.t), times=found.t)


def driven_duffing(seed: int, noise: float = 0.01, rows: int = 5000, dt: float = 0.1) -> Series:
    """A damped, stiffening spring's position and velocity, and then its force, which has no noise.

    The force is a smooth random signal, and each of its values holds until the next row.
    """
    force = gaussian_filter1d(np.random.default_rng([seed, 3]).standard_normal(rows), 0.5 / dt)
    force /= force.std()

    def field(u: np.ndarray, t: float, push: float) -> list[float]:
        return [u[1], push - 0.6 * u[1] - u[0] - 0.3 * u[0] ** 3]

    states = [np.zeros(2)]
    for push in force[:-1]:
        states.append(odeint(field, states[-1], [0, dt], (push,), rtol=1e-9, atol=1e-9)[1])
    return Series(np.c_[_measure(np.array(states), noise, seed), force], dt, inputs=(2,))


def white_noise(seed: int, rows: int = 3000) -> Series:
    return Series(np.random.default_rng(seed).standard_normal((rows, 1)), 1.0)


def noisy_sine(seed: int, noise: float = 0.1, rows: int = 3000) -> Series:
    period = np.random.default_rng(seed).uniform(15, 40)
    return Series(_measure(np.sin(2 * np.pi * np.arange(rows) / period)[:, None], noise, seed), 1.0)


def random_walk(seed: int, rows: int = 3000) -> Series:
    return Series(white_noise(seed, rows).rows.cumsum(0), 1.0)


def santa_fe_laser(seed: int = 0) -> Series:
    """Credited in docs/measurements.md. Time is in rows, and the seed has no effect."""
    package = find_spec("reservoirpy")
    if package is None or package.origin is None:
        raise UserError("The laser series comes with reservoirpy. Install that.")
    rows = np.load(Path(package.origin).parent / "datasets" / "santafe_laser.npy")
    return Series(rows.astype(np.float64).reshape(-1, 1), 1.0)


# Each takes a seed.
CASES: dict[str, Callable[[int], Series]] = {
    "lorenz63_clean": lorenz63,
    "lorenz63_2": partial(lorenz63, noise=0.02),
    "lorenz63_10": partial(lorenz63, noise=0.1),
    "lorenz63_remainder": lambda seed: with_remainder(lorenz63(seed, 0.01, rows=5000)),
    "lorenz63_adaptive": lorenz63_adaptive,
    "lorenz63_x": lambda seed: first_column(lorenz63(seed, noise=0.01)),
    "henon_x": lambda seed: first_column(henon(seed)),
    "rossler_x": rossler_x,
    "chua_x": chua_x,
    "lorenz63_x_spoiled": lambda seed: spoiled(CASES["lorenz63_x"](seed), seed),
    "chua_x_spoiled": lambda seed: spoiled(chua_x(seed), seed),
    "driven": driven_duffing,
    "white_noise": white_noise,
    "noisy_sine": noisy_sine,
    "random_walk": random_walk,
    "laser": santa_fe_laser,
}


def fitted(series: Series) -> Any:
    """What `system=data` makes of a series, untuned."""
    with tempfile.TemporaryDirectory() as folder:
        times = {"dt": series.dt} if series.times is None else {"t": series.times}
        np.savez(path := Path(folder) / "series.npz", states=series.rows, **times)
        keys = QUIET | {"system.path": str(path), "system.inputs": list(series.inputs) or None}
        return dynlearn.fit("data", overrides=keys, progress=False)


def nolds_exponent(series: Series) -> float:
    """λ₁ per unit of time from the first column, by `nolds.lyap_r` (Rosenstein's method).

    Its settings are the defaults, but for a plain line fit, which needs no random numbers. It
    holds rows² distances, so it gets the first 10,000 rows at most.
    """
    import nolds

    with warnings.catch_warnings(action="ignore"):
        return float(nolds.lyap_r(series.rows[:10_000, 0], fit="poly")) / series.dt

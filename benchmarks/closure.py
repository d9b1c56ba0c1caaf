"""Closures and noise, against Wilks's quartic and against exact sizes. About 25 minutes.

    python -m benchmarks.closure [CASE-SEED ...]

Every statistic is computed here, apart from dynlearn's own, against a long run of the simulator
that no model has seen. Wilks's system is that of Q. J. R. Meteorol. Soc. 131 (2005).
"""

import copy
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numpy import ndarray
from scipy.optimize import least_squares
from scipy.stats import wasserstein_distance

import dynlearn
from benchmarks.published import ROOT
from benchmarks.rows import QUIET, Row, run_rows
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.noise import Noise, square_root

FOLDER, SEEDS = ROOT / "multirun" / "closure", range(32, 37)
DT, CALLS, LAGS, LEAD, KICK_LEAD, MEMBERS = 0.05, 4000, 40, 20, 4, 20
# Wilks's system dwells in two regimes, so 200,000 steps fix its longest wave only within 1.3%.
TRUE_STEPS, RUNS, FORECASTS = 1_000_000, 50, 500
# K, J, F, h, b, c, and the steps of RK4 in DT.
WILKS, SLOWER = (8, 32, 20.0, 1.0, 10.0, 10.0, 25), (8, 32, 20.0, 1.0, 10.0, 4.0, 25)
WELL_DT, WELL_NOISE, LORENZ_DT, LORENZ_NOISE = 0.1, 0.6, 0.02, 3.0
Rollouts = Callable[[ndarray, int], ndarray]


@numba.njit(fastmath=True, cache=True)
def _two_scale_rates(u: ndarray, out: ndarray, ring: ndarray, setting: Any) -> None:
    K, J, F, h, b, c, _ = setting
    n = K * J
    for j in range(n):
        ring[1 + j] = u[K + j]
    ring[0], ring[n + 1], ring[n + 2] = ring[n], ring[1], ring[2]
    for k in range(K):
        y, rates, total = ring[k * J :], out[K + k * J :], 0.0
        for j in range(J):
            rates[j] = c * (h / b * u[k] - b * y[j + 2] * (y[j + 3] - y[j]) - y[j + 1])
            total += y[j + 1]
        advection = u[(k + K - 1) % K] * (u[(k + 1) % K] - u[(k + K - 2) % K])
        out[k] = advection - u[k] + F - h * c / b * total


@numba.njit(fastmath=True, cache=True)
def two_scale_path(u0: ndarray, steps: int, setting: Any) -> tuple[ndarray, ndarray]:
    """The slow variables after each step, and the last full state."""
    u, path, h = u0.copy(), np.empty((steps, setting[0])), DT / setting[6]
    slope, total, stage, ring = np.empty((4, len(u) + 3))
    for step in range(steps):
        for _ in range(setting[6]):
            _two_scale_rates(u, total, ring, setting)
            for i in range(len(u)):
                stage[i] = u[i] + h / 2 * total[i]
            for ahead in (h / 2, h):
                _two_scale_rates(stage, slope, ring, setting)
                for i in range(len(u)):
                    total[i] += 2 * slope[i]
                    stage[i] = u[i] + ahead * slope[i]
            _two_scale_rates(stage, slope, ring, setting)
            for i in range(len(u)):
                u[i] += h / 6 * (total[i] + slope[i])
        path[step] = u[: setting[0]]
    return path, u


def two_scale_step(u: ndarray, setting: Any) -> ndarray:
    return two_scale_path(u, 1, setting)[1]


def two_scale_start(seed: int, setting: Any = WILKS) -> ndarray:
    draw, (K, J) = np.random.default_rng(seed).standard_normal, setting[:2]
    return np.concatenate([5 + draw(K), 0.1 * draw(K * J)])


@cache
def true_run(setting: Any) -> ndarray:
    file = FOLDER / f"true-{'-'.join(map(str, (*setting, TRUE_STEPS)))}.npy"
    if not file.exists():
        path = two_scale_path(two_scale_start(0, setting), 200 + TRUE_STEPS, setting)[0]
        np.save(file, path[200:].reshape(RUNS, -1, setting[0]))
    return np.load(file)


def wilks_closure(path: ndarray, forcing: float) -> Rollouts:
    """The slow physics, less a quartic in each X, plus red noise. Both are fitted through RK4."""

    def step(x: ndarray, quartic: ndarray, noise: Any) -> ndarray:
        def rates(x: ndarray) -> ndarray:
            advection = np.roll(x, 1, 1) * (np.roll(x, -1, 1) - np.roll(x, 2, 1))
            return advection - x + forcing - np.polyval(quartic, x / 10) + noise

        a = rates(x)
        b = rates(x + DT / 2 * a)
        c = rates(x + DT / 2 * b)
        return x + DT / 6 * (a + 2 * b + 2 * c + rates(x + DT * c))

    quartic = least_squares(lambda q: (step(path[:-1], q, 0) - path[1:]).ravel(), np.zeros(5)).x
    left = np.zeros_like(path[1:])
    for _ in range(10):
        left += (path[1:] - step(path[:-1], quartic, left)) / DT
    size, memory = left.std(), np.mean(left[1:] * left[:-1]) / left.var()

    def rollouts(x: ndarray, steps: int) -> ndarray:
        draw, states = np.random.default_rng(0).standard_normal, [x]
        noise = size * draw(x.shape)
        for _ in range(steps):
            states.append(step(states[-1], quartic, noise))
            noise = memory * noise + size * (1 - memory**2) ** 0.5 * draw(x.shape)
        return np.stack(states, 1)

    return rollouts


def rollouts_of(model: Any, **options: Any) -> Rollouts:
    return lambda x, steps: dynlearn.rollout(model, x, steps, **options).states.numpy()


def wave_variances(x: ndarray) -> ndarray:
    return np.fft.rfft(x).var((0, 1))


def climate(true: ndarray, ours: ndarray) -> Row:
    """Of `[runs, time, sites]` paths of one shape."""

    def correlation(x: ndarray) -> ndarray:
        x, n = x - x.mean(), x.shape[1]
        means = [np.einsum("ijk,ijk", x[:, k:], x[:, : n - k]) / (n - k) for k in range(LAGS + 1)]
        return np.array(means) / means[0]

    return {
        "w1": abs(np.sort(true, None) - np.sort(ours, None)).mean() / true.std(),
        "waves": abs(wave_variances(ours) / wave_variances(true) - 1).max(),
        "autocorrelation": abs(correlation(ours) - correlation(true)).max(),
    }


def scored(rollouts: Rollouts, true: ndarray, name: str = "") -> Row:
    """The long run's statistics, and those of ensembles from the slow state alone at lead 1."""
    ours = rollouts(true[:, 0], 100 + true.shape[1])[:, 101:]
    row = climate(true, ours) if abs(ours).max() < 1e3 else {}
    flat = true.reshape(-1, true.shape[2])
    rows = np.arange(FORECASTS) * (len(flat) // FORECASTS)
    ends = rollouts(flat[rows].repeat(MEMBERS, 0), LEAD)[:, -1].reshape(FORECASTS, MEMBERS, -1)
    truth, apart = flat[rows + LEAD], abs(ends[:, :, None] - ends[:, None]).mean((1, 2))
    row["crps"] = np.mean(abs(ends - truth[:, None]).mean(1) - apart / 2)
    spread = (MEMBERS + 1) / MEMBERS * ends.var(1, ddof=1).mean()
    row["spread_ratio"] = np.sqrt(spread / np.mean((ends.mean(1) - truth) ** 2))
    return {name + key: float(x) for key, x in row.items()}


def after_kicks(model: Any, setting: Any) -> Row:
    """From slow states that are kicked by one spread: the error soon after, and who comes back."""
    K, full = setting[0], [two_scale_path(two_scale_start(0, setting), 200, setting)[1]]
    while len(full) < FORECASTS:
        full.append(two_scale_path(full[-1], 10, setting)[1])
    starts = np.array(full)
    slow = starts[:, :K].copy()
    starts[:, :K] += slow.std() * np.random.default_rng(0).standard_normal(slow.shape)
    truth = np.array([two_scale_path(u, KICK_LEAD, setting)[0][-1] for u in starts])
    ours = rollouts_of(model, noise=False)(starts[:, :K], 200)
    errors = np.sqrt(np.mean((ours[:, KICK_LEAD] - truth) ** 2, 1)) / slow.std()
    back = abs(ours[:, -1] - slow.mean()).max(1) < 5 * slow.std()
    return {"kick_error": np.median(errors), "kick_back": back.mean()}


def kept_as_it_was(x: ndarray, u: ndarray) -> ndarray:
    """A lift that sets the slow variables, and leaves the fast ones."""
    return np.concatenate([x, u[len(x) :]])


def cost_ratios(model: Any, setting: Any, starts: ndarray) -> Row:
    """The compiled simulator's CPU time over the model's, from interleaved timings."""
    u, least = two_scale_path(two_scale_start(0, setting), 100, setting)[1], np.full(3, np.inf)
    runs = (
        (partial(two_scale_path, u, 2000, setting), 2000),
        (partial(dynlearn.rollout, model, starts[0], 10_000), 10_000),
        (partial(dynlearn.rollout, model, starts[:48], 500), 48 * 500),
    )
    for _ in range(3):
        for i, (run, steps) in enumerate(runs):
            began = time.process_time()
            run()
            least[i] = min(least[i], (time.process_time() - began) / steps)
    return {
        "simulator_us": 1e6 * least[0],
        "single": least[0] / least[1],
        "ensemble": least[0] / least[2],
    }


def with_memory(noise: Noise, memory: float) -> Noise:
    """Of the same size and correlation between coordinates, with another memory."""
    mixing = square_root((1 - memory**2) * noise.correlation)
    return replace(noise, memory=np.full_like(noise.memory, memory), mixing=mixing)


def verdicts(model: Any, step: Any, u0: ndarray, keys: Row, calls: int) -> Row:
    """With the long run and under the cap: on the model, and on copies with planted faults."""
    noise, row = model.noise, {"capped": model.record.verdict["outcome"]}
    store = tempfile.TemporaryDirectory()
    planted: dict[str, Noise | None] = {
        "": noise,
        "none_": None,
        "double_": replace(noise, base=2 * noise.base, varying=2 * noise.varying),
        "memory_": with_memory(noise, 0.0 if noise.kind == "red" else 0.4),
    }
    for name, fault in planted.items():
        candidate = copy.copy(model)
        candidate.noise = fault
        for mode, key in (("measured", "data.calls"), ("capped", "system.max_calls")):
            if name + mode not in row:
                overrides = keys | QUIET | {key: calls, "evaluation.exponents": 1}
                overrides["system.answers"] = store.name  # so that the long run is made once
                record = dynlearn.judge(candidate, step, u0, overrides=overrides, progress=False)
                row[name + mode] = record.verdict["outcome"]
    return row


def fitted(step: Any, u0: Any, dt: float | None, seed: int, keys: Row) -> tuple[Any, Row]:
    began = time.process_time()
    model = dynlearn.fit(step, u0, dt, seed=seed, overrides=keys | QUIET, progress=False)
    row = {"fit_seconds": time.process_time() - began, "noise": model.record.metrics["noise/kind"]}
    return model, row | {"m": model.record.config["m"]}


def two_scale(setting: Any, seed: int, whole: bool = False, **further: Any) -> Row:
    step, u0 = partial(two_scale_step, setting=setting), two_scale_start(seed, setting)
    keys, true = {"system": "stepper", "system.observe": list(range(setting[0]))}, true_run(setting)
    model, row = fitted(
        lambda u: step(u), u0, DT, seed, keys | {"system.max_calls": CALLS} | further
    )
    row |= scored(rollouts_of(model), true) | {"capped": model.record.verdict["outcome"]}
    row |= after_kicks(model, setting)
    if not further:
        path = two_scale_path(u0, CALLS, setting)[0][50:]
        row["path_waves"] = abs(wave_variances(path[None]) / wave_variances(true) - 1).max()
        row |= scored(wilks_closure(path, setting[2]), true, "wilks_")
        halves = np.split(true[np.random.default_rng(seed).permutation(RUNS)], 2)
        row |= {f"floor_{key}": x / 2**0.5 for key, x in climate(*halves).items()}
    if whole:
        row |= cost_ratios(model, setting, true[:, 0])
        row |= verdicts(model, lambda u: step(u), u0, keys, CALLS)
    return row


@numba.njit(cache=True)
def _euler_maruyama(u0: ndarray, kicks: ndarray, h: float) -> ndarray:
    """Of the double well, or of Lorenz 63. `kicks` is `[steps, substeps, d]`."""
    u, path = u0.copy(), np.empty((len(kicks), len(u0)))
    for step in range(len(kicks)):
        for kick in kicks[step]:
            if len(u) == 1:
                u[0] += h * (u[0] - u[0] ** 3) + kick[0]
            else:
                x, y, z = u
                u[0] += h * 10 * (y - x) + kick[0]
                u[1] += h * (x * (28 - z) - y) + kick[1]
                u[2] += h * (x * y - 8 / 3 * z) + kick[2]
        path[step] = u
    return path


def switching_rate(paths: ndarray) -> float:
    """Passages from beyond one well's bottom to the other's, per unit of time."""
    sides = [np.sign(x[abs(x) > 1]) for x in paths[..., 0]]
    return sum(np.count_nonzero(np.diff(x)) for x in sides) / (paths[..., 0].size * WELL_DT)


def stochastic(u0: list[float], dt: float, size: float, seed: int, **further: Any) -> Row:
    draw, h = np.random.default_rng(seed).standard_normal, dt / 20

    def path(u: ndarray, steps: int) -> ndarray:
        return _euler_maruyama(u, size * h**0.5 * draw((steps, 20, len(u))), h)

    def step(u: ndarray) -> ndarray:
        return path(u, 1)[0]

    keys = {"system": "stepper", "system.stochastic": True}
    model, row = fitted(step, u0, dt, seed, keys | {"system.max_calls": 20_000} | further)
    sizes = np.array(model.record.metrics["noise/diffusion"])
    row["size_error"] = max(sizes / size - 1, key=abs)
    true = np.array([path(np.array(u0), 20_100)[100:] for _ in range(RUNS if len(u0) == 1 else 10)])
    ours = rollouts_of(model)(true[:, 0], true.shape[1])
    distances = [
        wasserstein_distance(*(x[:, ::5, i].ravel() for x in (true, ours))) for i in range(len(u0))
    ]
    row["w1"] = max(distances / true.std((0, 1)))
    if len(u0) == 1:
        row["rate_error"] = switching_rate(ours) / switching_rate(true) - 1
    return row | {"capped": model.record.verdict["outcome"]}


def paper(seed: int) -> Row:
    """The built-in system, at its published K = 36, J = 10, F = 10, h = 1 and c = 10."""
    keys = {"system.observe": list(range(36)), "data.calls": CALLS, "data.seed": seed}
    model, row = fitted("lorenz96", None, DT, seed, keys)
    metrics = model.record.metrics
    for key, name in (("w1", "w1"), ("spectrum", "waves"), ("autocorrelation",) * 2):
        row |= {name: metrics[f"closure/{key}"], f"floor_{name}": metrics[f"closure/{key}_floor"]}
    row["spread_ratio"] = metrics["closure/spread"] / metrics["closure/error"]
    return row | {"measured": model.record.verdict["outcome"]}


CASES: dict[str, Callable[[int], Row]] = {
    "wilks": partial(two_scale, WILKS, whole=True),
    "well": partial(stochastic, [1.0], WELL_DT, WELL_NOISE),
    "lorenz63": partial(stochastic, [1.0, 1.0, 20.0], LORENZ_DT, LORENZ_NOISE),
    "slower": partial(two_scale, SLOWER),
    "lifted": partial(two_scale, WILKS, **{"system.lift": kept_as_it_was}),
    "single": partial(two_scale, WILKS, m=1),
    "well_path": partial(stochastic, [1.0], WELL_DT, WELL_NOISE, method="naive"),
    "paper": paper,
}


def make(key: str) -> Row:
    name, _, seed = key.partition("-")
    return {"system": name, "seed": int(seed)} | CASES[name](int(seed))


if __name__ == "__main__":
    with limit_threads(1):
        every = [f"{name}-{seed}" for name in CASES for seed in SEEDS]
        run_rows("closure", "python -m benchmarks.closure", every, make, sys.argv[1:])

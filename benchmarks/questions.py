"""Questions put to networks that were learned from black boxes: `python -m benchmarks.questions`.

Each network is trained once, and kept in `multirun/questions/`. The seeds are the questions' own.
"""

import sys
import time
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import fsolve
from scipy.spatial import KDTree

import dynlearn
from benchmarks.published import ROOT
from benchmarks.rows import Row, run_rows

START, SEEDS, QUIET = [-5.8, -8.2, 19.5], range(32, 37), {"progress": False}
# Viswanath, Nonlinearity 16, 1035
PERIODS = [1.5586522107, *[2.3059072639] * 2, *[3.0235837034] * 2, 3.0842767758]


def lorenz(t: float, u: np.ndarray, sigma: float = 10.0, rho: float = 28.0) -> list[float]:
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


def henon(u: Any) -> Any:
    return [1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]]


def height(u: torch.Tensor) -> torch.Tensor:
    return u[:, 2]


@cache
def trained(name: str) -> Any:
    folder, keys = ROOT / "multirun/questions" / name, {"model": "mlp", "evaluation": "none"}
    if not folder.exists():
        f, u0, dt, own = {
            "lorenz": (lorenz, START, 0.01, {}),
            "family": (lorenz, START, 0.01, {"system.vary": {"sigma": [8, 14], "rho": [24, 34]}}),
            "henon": (henon, [0.1, 0.1], None, {"system": "map"}),
        }[name]
        dynlearn.fit(f, u0, dt, seed=1, overrides=keys | own, folder=folder, progress=False)
    return dynlearn.load(folder, **{"sigma": 10, "rho": 28} if name == "family" else {})


def response(seed: int) -> Row:
    model = trained("family")
    dynlearn.rollout(model, [START] * 256, 1)  # compiles
    began = time.process_time()
    found = dynlearn.response(model, height, "rho", START, at=28.0, seed=seed, **QUIET)
    row = {"value": found.value, "error": found.error, "seconds": time.process_time() - began}
    return row


def calibrate(seed: int) -> Row:
    system, start = dynlearn.make_system("lorenz63"), np.random.default_rng(seed).normal(START)
    run = dynlearn.rollout(system, start, 202_000).states[0, 2000:]
    model, means, began = trained("family"), run.mean(0), time.process_time()
    found = dynlearn.calibrate(
        model,
        lambda u: torch.cat([u, (u - means) ** 2], 1),
        torch.cat([means, run.var(0)]),
        START,
        seed,
        target_time=2000,
        **QUIET,
    )
    errors = {f"{name}_se": x for name, x in found.errors.items()}
    row = found.parameters | errors | {"seconds": time.process_time() - began}
    return row


def coverage(which: int) -> Row:
    """Short runs, where an error is hardest to get right. The long run is the true system's."""
    model, sizes = trained("family"), {"time": 100, "members": 64, "width": 2.5}
    system = dynlearn.make_system("lorenz63", vary={"rho": [24, 34]})
    if which == 0:
        true = dynlearn.average(system, height, [START] * 256, 1000, **QUIET)
        found = [
            dynlearn.average(model, height, [START] * 16, 100, seed=x, **QUIET) for x in range(100)
        ]
    else:
        true = dynlearn.response(system, height, "rho", START, 28, time=2000, width=2.5, **QUIET)
        found = [
            dynlearn.response(model, height, "rho", START, 28, x, **sizes, **QUIET)
            for x in range(100)
        ]
    covered = sum(abs(x.value - true.value) <= 1.96 * x.error for x in found)
    return {"value": true.value, "error": true.error, "count": int(covered)}


def orbits(seed: int) -> Row:
    model, row = trained("lorenz"), {}
    for key, reference in (("period_error", None), ("verified_error", lorenz)):
        began = time.process_time()
        found = dynlearn.periodic_orbits(model, START, 3.2, reference, seed=seed, **QUIET)
        periods = [x.period for x in found if x.verified or reference is None]
        row[key] = abs(np.subtract(periods, PERIODS)).max() if len(periods) == 6 else np.nan
    row |= {"seconds": time.process_time() - began}
    return row | {"count": len(found), "calls": max(x.calls for x in found)}


@cache
def direct_search() -> list[np.ndarray]:
    """Hénon's prime cycles on the attractor, by a root finder from many of its points."""
    path = [[0.1, 0.1]]
    for _ in range(100_000):
        path.append(henon(path[-1]))
    tree, found = KDTree(path[100:]), {}
    for n in range(1, 9):

        def gaps(x: np.ndarray, n: int = n) -> np.ndarray:
            return 1 - 1.4 * x**2 + 0.3 * np.roll(x, 1) - np.roll(x, -1)

        for first in range(100, 100 + 60 * n):
            x = fsolve(gaps, [u[0] for u in path[first : first + n]], xtol=1e-13, full_output=True)[
                0
            ]
            points = np.c_[x, 0.3 * np.roll(x, 1)]
            prime = abs(gaps(x)).max() < 1e-10 and len(set(x.round(7))) == n
            if prime and tree.query(points)[0].max() < 0.02:
                found[n, x.min().round(7)] = points
    return list(found.values())


def cycles(seed: int) -> Row:
    found = dynlearn.periodic_orbits(trained("henon"), [0.1, 0.1], 8, seed=seed, **QUIET)
    matched = sum(
        any(x.period == len(y) and abs(y - x.state.numpy()).max(1).min() < 1e-3 for x in found)
        for y in direct_search()
    )
    return {"count": len(found), "direct": len(direct_search()), "matched": int(matched)}


def row(key: str) -> Row:
    kind, case = key.split("_")
    make: Any = {x.__name__: x for x in (response, calibrate, coverage, orbits, cycles)}
    return {"kind": kind} | make[kind](int(case))


if __name__ == "__main__":
    keys = [f"{x}_{seed}" for seed in SEEDS for x in ("response", "cycles", "orbits", "calibrate")]
    keys += ["coverage_0", "coverage_1"]
    run_rows("questions", "python -m benchmarks.questions", keys, row, sys.argv[1:])

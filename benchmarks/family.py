"""One Lorenz 63 model for ρ from 20 to 45: `python -m benchmarks.family`.

Both sides are measured here, at each ρ, from states on the true attractor.
"""

import shutil
import tempfile
from functools import cache, partial
from typing import Any

import numpy as np
import torch

import dynlearn
from benchmarks.calls import START
from benchmarks.published import ROOT
from benchmarks.rows import Row, run_rows

MEMBERS, DT = 32, 0.01


def lorenz(t: float, u: np.ndarray, rho: float) -> list[float]:
    return [10 * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


@cache
def trained(folder: str) -> Any:
    keys = {"system.vary": {"rho": [20, 45]}, "system.max_calls": 30_000, "model": "mlp"}
    keys |= {"evaluation.workers": 1}
    return dynlearn.fit(lorenz, START, DT, overrides=keys, folder=folder).record


def at(folder: str, rho: str) -> Row:
    record = trained(folder)
    model = dynlearn.load(folder, rho=float(rho))
    system = dynlearn.make_system("lorenz63", rho=float(rho))
    starts = torch.tensor(START + np.random.default_rng(32).normal(size=(MEMBERS, 3)))
    states = dynlearn.rollout(system, starts, 2000, dt=DT, every=20).states[:, 10:]
    rows = states.flatten(0, 1)
    true = system.jacobian(rows)
    error = float((model.jacobian(rows) - true).norm() / true.norm())
    row = {"jacobian_error": error, "calls": record.metrics["simulator/calls"]}
    for name, flow in (("lambda1", model), ("true_lambda1", system)):
        found = dynlearn.lyapunov_spectrum(flow, states[:, -1], DT, 30_000, 100_000, 1)
        row |= {name: float(found.mean[0]), f"{name}_se": float(found.mean_error[0])}
    return row | {"outcome": record.verdict["outcome"]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cases, command = ["21", "28", "35", "42"], "python -m benchmarks.family"
        run_rows("family", command, cases, partial(at, f"{scratch}/run"))
        if trained.cache_info().currsize:
            shutil.copy(f"{scratch}/run/figures/bifurcation.png", ROOT / "docs/figures")

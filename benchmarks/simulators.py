"""Other people's simulators and textbook inputs, untuned.

    python -m benchmarks.simulators [CASE ...]

It needs `dapper==1.7.1`, `qgs==1.0.0` and `sparse==0.15.5`, which dynlearn does not depend on.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import dynlearn
from benchmarks.rows import QUIET, Row, run_rows, summary

CAPPED = {"system.max_calls": 20_000}
Case = tuple[Any, Any, float | None, dict[str, Any]]  # the arguments of `fit`


def duffing(t: float, u: np.ndarray) -> list[float]:
    return [u[1], 0.3 * np.cos(t) - 0.2 * u[1] + u[0] * (1 - u[0] ** 2)]


def stiff_rossler(t: float, u: np.ndarray) -> list[float]:
    return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[3] - 5.7 * u[2], 1e5 * (u[0] * u[2] - u[3])]


def oscillators(t: float, phases: np.ndarray) -> np.ndarray:
    """Eight on a ring, each with its own frequency."""
    pull = np.sin(np.roll(phases, 1) - phases) + np.sin(np.roll(phases, -1) - phases)
    return 1 + np.array([-0.9, 0.6, -0.2, 1.0, -0.6, 0.2, 0.8, -0.4]) + 0.35 * pull


def dapper_lorenz96() -> Case:
    from dapper.mods.Lorenz96 import step

    start = 8 + np.random.default_rng(32).normal(size=40)
    return step, start, 0.05, CAPPED | {"system": "stepper", "system.vectorized": True}


def dapper_ks() -> Case:
    from dapper.mods.KS import Model

    model = Model(dt=0.5, DL=32, Nx=128)
    return model.step, model.x0, 0.5, CAPPED | {"system": "stepper"}


def qgs(coupled: bool) -> Case:
    from qgs.functions.tendencies import create_tendencies
    from qgs.params.params import QgParams

    parameters = QgParams() if coupled else QgParams({"phi0_npi": 50 / 180, "hd": 0.1})
    parameters.set_atmospheric_channel_fourier_modes(2, 2)
    if coupled:
        parameters.set_oceanic_basin_fourier_modes(2, 4)
        parameters.set_params(
            {"kd": 0.029, "kdp": 0.029, "n": 1.5, "r": 1e-7, "h": 136.5, "d": 1.1e-7}
        )
        parameters.atemperature_params.set_params({"eps": 0.7, "T0": 289.3, "hlambda": 15.06})
        parameters.gotemperature_params.set_params({"gamma": 5.6e8, "T0": 301.46})
        parameters.atemperature_params.set_insolation(103.3333, 0)
        parameters.gotemperature_params.set_insolation(310.0, 0)
    else:
        parameters.ground_params.set_orography(0.2, 1)
        parameters.atemperature_params.set_thetas(0.2, 0)
    start = (0.01 if coupled else 0.1) * np.random.default_rng(32).random(parameters.ndim)
    return create_tendencies(parameters)[0], start, 0.1, CAPPED


WIDE_KS = {"system.L": 100, "system.points": 256, "evaluation.exponents": 30}
# Whole ensembles of so wide a grid would take an hour.
WIDE_KS |= {"evaluation.members": 4, "evaluation.duration": 600, "evaluation.most_members": 8}
WIDE_KS |= {"evaluation.diagnostics": ["rollouts"], "data.batch_size": 4, "data.trajectories": 4}
CASES: dict[str, Callable[[], Case]] = {
    "duffing": lambda: (duffing, [0.1, 0.25], 0.05, {"system.period": 6.2832}),
    "stiff_rossler": lambda: (stiff_rossler, [1, 1, 0, 0], 0.1, {}),
    "qgs": lambda: qgs(coupled=False),
    "dapper_lorenz96": dapper_lorenz96,
    "dapper_ks": dapper_ks,
    "oscillators": lambda: (
        oscillators,
        np.arange(8.0),
        0.1,
        CAPPED | {"system.angles": list(range(8))},
    ),
    "maooam": lambda: qgs(coupled=True),
    "ks_wide": lambda: ("ks", None, None, {"system.learn": "all"} | WIDE_KS),
}


def learn(case: str) -> Row:
    f, u0, dt, keys = CASES[case]()
    record = dynlearn.fit(f, u0, dt, overrides=QUIET | keys, progress=False).record
    metrics = record.metrics
    ours, true = (metrics[f"lyapunov/{side}"] for side in ("learned", "reference"))
    further = (
        "lyapunov/kaplan_yorke",
        "lyapunov/kaplan_yorke_reference",
        "speed/single",
        "speed/ensemble",
    )
    return (
        summary(record)
        | {key: metrics.get(key) for key in further}
        | {
            "training_calls": metrics.get("simulator/training_calls"),
            "true_lambda1": true and true[0],
            "true_lambda1_se": true and metrics["lyapunov/reference_se"][0],
            "largest_gap": ours
            and true
            and max(abs(a - b) for a, b in zip(ours[:8], true[:8], strict=True)),
        }
    )


if __name__ == "__main__":
    run_rows("simulators", "python -m benchmarks.simulators", CASES, learn, sys.argv[1:])

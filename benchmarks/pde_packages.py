"""Steppers of exponax and py-pde, as they come, untuned and under 3,000 calls.

    python -m benchmarks.pde_packages [CASE ...]

It needs `exponax==0.2.0` and `py-pde==0.59.0`, which dynlearn does not depend on.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import dynlearn
from benchmarks.rows import Row

SEED, CALLS = 32, 3000
Case = tuple[Callable[..., Any], np.ndarray, float]  # a stepper, its start and its step


def exponax_flame() -> Case:
    """Kuramoto–Sivashinsky in two dimensions, in float32. The stepper is passed as it is."""
    import exponax

    stepper = exponax.stepper.KuramotoSivashinsky(2, 30.0, 48, 0.2)
    return stepper, np.random.default_rng(SEED).normal(size=(1, 48, 48)).astype("f4"), 0.2


def pypde_waves() -> Case:
    """Complex Ginzburg–Landau, with walls that nothing crosses."""
    import pde

    field = pde.ScalarField(pde.CartesianGrid([[0, 64]], 128), 0j)
    rate = "a + (1 + 2 * I) * laplace(a) - (1 - 2 * I) * abs(a)**2 * a"
    equation = pde.PDE({"a": rate}, bc={"derivative": 0})
    advance = pde.solvers.RungeKuttaSolver(equation, adaptive=False).make_stepper(field, dt=0.02)

    def step(a: np.ndarray) -> np.ndarray:
        field.data[...] = a
        advance(field, 0.0, 0.2)
        return field.data.copy()

    return step, 0.3 * np.random.default_rng(SEED).normal(size=(128, 2)) @ [1, 1j], 0.2


CASES = {case.__name__: case for case in (exponax_flame, pypde_waves)}


def learn(case: str) -> Row:
    keys = {"system": "stepper", "system.max_calls": CALLS, "evaluation": "quick"}
    record = dynlearn.fit(*CASES[case](), seed=SEED, overrides=keys, progress=False).record
    shown = ("step_error", "spectrum", "spectrum_floor")
    return {key: record.metrics.get(f"closure/{key}") for key in shown} | {
        "grid": ", ".join(record.config["system"].get("grid") or ()),
        "outcome": record.verdict["outcome"],
        "unpassed": "; ".join(x["name"] for x in record.verdict["checks"] if x["result"] != "pass"),
        "speed": record.metrics.get("speed/single"),
    }


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        print(case, learn(case))

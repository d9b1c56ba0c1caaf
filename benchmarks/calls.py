"""A network's Jacobian error against the calls of a Lorenz 63 black box.

python -m benchmarks.calls
"""

import numpy as np
import torch

import dynlearn
from benchmarks.rows import Row, run_rows

START = [-5.0, -8.0, 20.0]
CAPS = (300, 1000, 3000)
FORMS = ("mc,values", "mcjac,values", "mcjac,jac")


def lorenz(t: float, u: np.ndarray) -> list[float]:
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


def jacobian(t: float, u: np.ndarray) -> list[list[float]]:
    return [[-10, 10, 0], [28 - u[2], -1, -u[0]], [u[1], u[0], -8 / 3]]


def error_for(case: str) -> Row:
    method, given, cap = case.split(",")
    keys = {"recipe": "precise", "model": "mlp", "system.max_calls": int(cap)}
    # With no `jac`, the mcjac term is made of differences, which the default would not pay for.
    keys |= {"method.alpha_mcjac": 1} if method == "mcjac" else {}
    jac = jacobian if given == "jac" else None
    model = dynlearn.fit(lorenz, START, 0.01, method, jac=jac, overrides=keys, progress=False)
    system = dynlearn.make_system("lorenz63")
    with torch.no_grad():
        states = system.integrator.rollout(system, torch.tensor([START]).double(), 20_000)[
            0, 1001::10
        ]
    scaling = states.std(0) / states.std(0)[:, None]
    true = system.jacobian(states) * scaling
    errors, sizes = (
        x.square().sum((1, 2)).view(10, -1).sum(1)
        for x in (model.jacobian(states) * scaling - true, true)
    )
    return {"method": method, "jac": given == "jac"} | {
        "calls": model.record.metrics["simulator/training_calls"],
        "jacobian_error": float((errors.sum() / sizes.sum()).sqrt()),
        "jacobian_error_se": float((errors / sizes).sqrt().std() / 10**0.5),
    }


if __name__ == "__main__":
    cases = [f"{form},{cap}" for form in FORMS for cap in CAPS]
    run_rows("calls", "python -m benchmarks.calls", cases, error_for)

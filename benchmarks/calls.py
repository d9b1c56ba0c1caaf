"""What simulator calls buy: `python -m benchmarks.calls`.

The Jacobian error of a Lorenz 63 black box against the calls spent; other flows under 2,000
calls; `recipe=precise` on the built-in system; the wait for a slow simulator with workers; and
the time that `judge` takes.
"""

import sys
import time

import numpy as np
import torch

import dynlearn
from benchmarks.rows import QUIET, Row, run_rows, summary
from benchmarks.small_flows import FLOWS

START = [-5.0, -8.0, 20.0]
CAPS = {"precise": (300, 1000, 3000), "fast": (20_000, 200_000)}
SLEEP = 0.05


def lorenz(t: float, u: np.ndarray) -> list[float]:
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


def jacobian(t: float, u: np.ndarray) -> list[list[float]]:
    return [[-10, 10, 0], [28 - u[2], -1, -u[0]], [u[1], u[0], -8 / 3]]


def error_for(case: str) -> Row:
    recipe, method, given, cap = case.split(",")
    keys = {"recipe": recipe, "model": "mlp", "system.max_calls": int(cap)}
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
    return {"recipe": recipe, "method": method, "jac": given == "jac"} | {
        "calls": model.record.metrics["simulator/training_calls"],
        "jacobian_error": float((errors.sum() / sizes.sum()).sqrt()),
        "jacobian_error_se": float((errors / sizes).sqrt().std() / 10**0.5),
    }


def under_2000(name: str) -> Row:
    keys = QUIET | {"system.max_calls": 2000, "data.seed": 32}
    return summary(dynlearn.fit(*FLOWS[name], overrides=keys, progress=False).record)


def built_in(seed: str) -> Row:
    keys = QUIET | {"recipe": "precise", "evaluation.members": 1000, "evaluation.exponents": 1}
    keys |= {"evaluation.diagnostics": ["heldout", "rollouts", "forecast"]}
    metrics = dynlearn.fit(
        "lorenz63", seed=int(seed), overrides=keys, progress=False
    ).record.metrics
    shown = ("heldout/data", "heldout/jac", "lyapunov/outliers", "lyapunov/rollouts", "time/train")
    return {
        key: metrics[key]
        for key in (*shown, "forecast/lyapunov_times", "forecast/lyapunov_times_se")
    }


def slow_lorenz(t: float, u: np.ndarray) -> list[float]:
    time.sleep(SLEEP)
    return lorenz(t, u)


def waiting(workers: str) -> Row:
    keys, began = {"system.workers": int(workers), "system.max_calls": 2000}, time.perf_counter()
    metrics = dynlearn.fit(
        slow_lorenz, START, 0.01, overrides=QUIET | keys, progress=False
    ).record.metrics
    return {"wall": time.perf_counter() - began, "serial_wait": SLEEP * metrics["simulator/calls"]}


def torch_lorenz(u: torch.Tensor) -> torch.Tensor:
    x, y, z = u.unbind(-1)
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


def multiplied_out(u: torch.Tensor) -> torch.Tensor:
    x, y, z = u.unbind(-1)
    return torch.stack([10 * y - 10 * x, 28 * x - x * z - y, x * y - 8 * z / 3], -1)


def judged(_: str) -> Row:
    keys = {"evaluation.workers": 1}
    return summary(dynlearn.judge(multiplied_out, torch_lorenz, START, 0.01, keys, progress=False))


FORMS = ("mc,values", "mcjac,values", "mcjac,jac")
STUDIES = {
    "calls": ([f"{x},{form},{cap}" for x in CAPS for form in FORMS for cap in CAPS[x]], error_for),
    "small_flows": (list(FLOWS), under_2000),
    "precise": (list(map(str, range(32, 37))), built_in),
    "judge": (["lorenz63"], judged),
    "workers": (["8"], waiting),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        run_rows(name, f"python -m benchmarks.calls {name}", *STUDIES[name])

"""`dynlearn.rollout` beside a jitted JAX scan, and beside SciPy on the Python original."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

import dynlearn
from benchmarks.contestants import jax_rollout, network_problem
from benchmarks.measure import interleaved, ratios
from benchmarks.training import trained
from tests import zoo

Work = Callable[[], Any]
ROUNDS = 7
PRECISE = ("model.width=24", "model.depth=2", "precision=float64", "trainer.max_steps=200")


@cache
def lorenz_model() -> tuple[Any, torch.Tensor]:
    """Of the size that `recipe=precise` gives three variables, with 1,000 starts."""
    module = trained(*PRECISE)
    states = module.run.validation.states
    return module.model, states[torch.linspace(0, len(states) - 1, 1000).long()].double()


def require_close(found: Any, expected: Any, tolerance: float) -> None:
    if not (gap := abs(np.asarray(found) - expected).max() / abs(expected).max()) < tolerance:
        raise SystemExit(f"The rollout differs from its peer's by {gap:.1e}.")


def against_jax(members: int, steps: int) -> tuple[Work, Work]:
    model, starts = lorenz_model()
    step = {"system": "lorenz63", "dt": model.dt, "substeps": model.integrator.substeps}
    step["solver"] = model.integrator.solver
    peer = jax_rollout(
        network_problem(model.learned.network) | step, starts[:members].numpy(), steps
    )
    ours = partial(dynlearn.rollout, model, starts[:members], steps)
    require_close(ours().states[:, 1:51], peer()[:50].swapaxes(0, 1), 1e-9)
    return ours, peer


def against_rk45(steps: int) -> tuple[Work, Work]:
    model, starts = lorenz_model()
    peer = partial(solve_ivp, zoo.lorenz, (0, steps * model.dt), starts[0].numpy(), rtol=1e-6)
    return partial(dynlearn.rollout, model, starts[0], steps), peer


def against_lsoda(steps: int) -> tuple[Work, Work]:
    inside, u0, dt = (
        [0.5, 0, 0.25],
        np.array([1.0, 0, 1]),
        0.1,
    )  # it is learned from inside the cycle
    keys = {
        "recipe": "precise",
        "evaluation": "none",
        "logger": "none",
        "system.max_calls": 200_000,
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", dynlearn.Notice)
        model = dynlearn.fit(
            zoo.stiff_cycle, inside, dt, overrides=keys, folder=f"{folder}/run", progress=False
        )
    assert model.is_map
    ours = partial(dynlearn.rollout, model, u0, steps)
    peer = partial(solve_ivp, zoo.stiff_cycle, (0, steps * dt), u0, "LSODA", rtol=1e-6)
    require_close(ours().states[0, :51], peer(t_eval=dt * np.arange(51)).y.T, 0.05)
    require_close(ours().states[0, :, :2].norm(dim=1), np.ones(1), 0.05)  # it keeps to the cycle
    return ours, peer


# Each is its peer's name, and what makes the two works.
WORKS: dict[str, tuple[str, Callable[[], tuple[Work, Work]]]] = {
    "one trajectory, against JAX": ("JAX `scan`", partial(against_jax, 1, 100_000)),
    "one trajectory, against solve_ivp": ("RK45 on Lorenz 63", partial(against_rk45, 10_000)),
    "1,000 members, against JAX": ("JAX `scan`", partial(against_jax, 1000, 1000)),
    "stiff cycle, against LSODA": ("LSODA on the original", partial(against_lsoda, 5000)),
}


def race_rollout(label: str) -> dict[str, Any]:
    began, (peer, make) = time.perf_counter(), WORKS[label]
    times = interleaved(dict(zip(("ours", "peer"), make(), strict=True)), ROUNDS)
    row = {"work": label, "peer": peer, **ratios(times["ours"], times["peer"])}
    print(
        f"{label}: {row['ratio']:.3f} of its time ({time.perf_counter() - began:.0f} s)", flush=True
    )
    return row | {f"{name}_seconds": statistics.median(x) for name, x in times.items()}

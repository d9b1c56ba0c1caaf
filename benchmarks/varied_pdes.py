"""PDEs with a varied parameter, untuned: a mean of the model's long run beside the solver's.

    python -m benchmarks.varied_pdes [CASE ...]

The flame is one field round a ring, and so gets `model=spectral`. The waves are complex, and get
`model=conv`. Both solvers also take many states at once, for the long runs that no model has seen.
"""

import sys
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

import dynlearn
from benchmarks.rows import Row, run_rows

MEMBERS, EVERY = 16, 10


def flame(u, nu=1.0):
    """u_t + u·u_x + u_xx + ν·u_xxxx = 0 on a ring of length 22, over 0.25."""
    k = 2 * np.pi / 22 * np.arange(u.shape[-1] // 2 + 1)
    slope = -0.5j * k * (k < k[-1])
    waves = _integrated(
        np.fft.rfft(u), k**2 - nu * k**4, lambda w: slope * np.fft.rfft(np.fft.irfft(w) ** 2), 0.25
    )
    return np.fft.irfft(waves)


def waves(a, b=2.0, c=-2.0):
    """A_t = A + (1 + ib)·A_xx − (1 + ic)·|A|²A on a ring of length 40, over 0.2."""
    k = 2 * np.pi * np.fft.fftfreq(a.shape[-1], 40 / a.shape[-1])

    def cubic(w):
        x = np.fft.ifft(w)
        return np.fft.fft(-(1 + 1j * c) * (x.real**2 + x.imag**2) * x)

    return np.fft.ifft(_integrated(np.fft.fft(a), 1 - (1 + 1j * b) * k**2, cubic, 0.2))


def _integrated(w, symbol, rest, dt, substeps=3):
    """By RK4 with an integrating factor."""
    h = dt / substeps
    half = np.exp(h / 2 * symbol)
    for _ in range(substeps):
        first = rest(w)
        second = rest(half * (w + h / 2 * first))
        third = rest(half * w + h / 2 * second)
        fourth = rest(half * (half * w + h * third))
        w = half * (half * (w + h / 6 * first) + h / 3 * (second + third)) + h / 6 * fourth
    return w


def flame_starts(draw, count):
    return np.fft.irfft(np.pad(3 * draw.normal(size=(count, 4, 2)) @ [1, 1j], [(0, 0), (1, 12)]))


def wave_starts(draw, count):
    return 0.3 * draw.normal(size=(count, 64, 2)) @ [1, 1j]


class Pde(NamedTuple):
    step: Callable
    starts: Callable
    dt: float
    name: str  # of the parameter
    ends: tuple[float, float]
    tried: tuple[float, ...]
    calls: int
    spin_up: int  # steps
    steps: int


PDES = {
    # From 0.75 to 0.85 the flame has two attractors, so a mean there depends on the start.
    "flame": Pde(flame, flame_starts, 0.25, "nu", (0.7, 1.0), (0.7, 0.9, 1.0), 6000, 1000, 5000),
    "waves": Pde(waves, wave_starts, 0.2, "c", (-2.5, -1.5), (-2.4, -2.05, -1.7), 3000, 200, 600),
}
CASES = [f"{name}-{seed}" for seed in range(32, 37) for name in PDES]


def mean_squares(pde, states):
    """Each member's mean of |u|² over the grid and a long run, of `[members, moments, points]`."""
    return np.mean(abs(states[:, pde.spin_up // EVERY :]) ** 2, (1, 2))


def long_starts(pde):
    return pde.starts(np.random.default_rng(0), MEMBERS)


@cache
def truth(name, value):
    pde = PDES[name]
    kept = [u := long_starts(pde)]
    for i in range(1, pde.spin_up + pde.steps + 1):
        u = pde.step(u, **{pde.name: value})
        kept += [u] * (i % EVERY == 0)
    return mean_squares(pde, np.stack(kept, 1))


def learned(pde, model, value):
    steps, values = pde.spin_up + pde.steps, {pde.name: value}
    run = dynlearn.rollout(model, long_starts(pde), steps, every=EVERY, parameters=values)
    return mean_squares(pde, run.states.numpy())


def learn(case: str) -> Row:
    name, seed = case.split("-")
    pde, began = PDES[name], time.process_time()
    u0 = pde.starts(np.random.default_rng(int(seed)), 1)[0]
    keys = {"system": "stepper", "system.max_calls": pde.calls}
    keys["system.vary"] = {pde.name: list(pde.ends)}
    fitted = dynlearn.fit(pde.step, u0, pde.dt, seed=int(seed), overrides=keys, progress=False)
    record = fitted.record
    row = {"model": record.config["model"]["name"], "outcome": record.verdict["outcome"]}
    row["outcomes"] = ", ".join(record.metrics["vary/outcomes"])
    print(record.verdict["text"])
    row |= {"calls": record.metrics["simulator/calls"], "cpu_seconds": time.process_time() - began}
    for i, value in enumerate(pde.tried):
        row[f"value{i}"] = value
        for side, x in (("true", truth(name, value)), ("ours", learned(pde, fitted, value))):
            row |= {f"{side}{i}": x.mean(), f"{side}{i}_se": x.std(ddof=1) / MEMBERS**0.5}
    return row


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_rows("varied_pdes", "python -m benchmarks.varied_pdes", CASES, learn, sys.argv[1:])

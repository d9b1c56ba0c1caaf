"""What each rule that serves a special case buys: a few runs with it, and the same without.

    python -m benchmarks.rules [RULE ...]

Each rule is tried on the kind of case for which it was made, and on an ordinary one.
The laser needs reservoirpy: see `benchmarks.measured`.
"""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import dynlearn
from benchmarks import measured
from benchmarks.catalogue import VERDICT_ALONE
from benchmarks.rows import QUIET, Row, run_rows, summary
from benchmarks.small_flows import FLOWS

# What is replaced to switch each rule off, and by what.
SWITCHES: dict[str, tuple[str, Callable[..., Any]]] = {
    "rest": ("dynlearn.evaluation.rest.is_fading", lambda *_: False),
    "one_layer": ("dynlearn.sampling.rounds.Rounds._try_one_layer", lambda _: None),
    "rehearsal": ("dynlearn.sampling.recorded.first_that_keeps", lambda best, *_: best),
}


def _learned(*given: Any, keys: dict[str, Any]) -> Any:
    return dynlearn.fit(*given, overrides=keys, progress=False).record


def lorenz(rho: float, cap: int | None, seed: int) -> Any:
    """At ρ = 23 it comes to rest after transient chaos, and at 28 it stays chaotic."""

    def field(t: float, u: np.ndarray) -> np.ndarray:
        x, y, z = u
        return np.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    keys = QUIET | {"system.vectorized": True, "system.max_calls": cap, "data.seed": seed}
    start = [1, 1, 1] if rho > 24 else [2, 3, 10]  # from the first, it would spiral in at once
    return _learned(field, start, 0.01, keys=keys)


def labyrinth(seed: int) -> Any:
    """Its field has many waves across the attractor."""
    keys = {"system.name": "ThomasLabyrinth", "model": "mlp", "system.max_calls": 5000}
    return _learned("dysts", keys=VERDICT_ALONE | keys | {"data.seed": seed})


def small_flow(name: str, seed: int) -> Any:
    keys = VERDICT_ALONE | {"system.max_calls": 2000, "data.seed": seed}
    return _learned(*FLOWS[name], keys=keys)


def scalar_record(series: Callable[..., measured.Series], noise: float, seed: int) -> Any:
    return measured.fitted(measured.first_column(series(seed, noise, rows=3000))).record


def laser(seed: int) -> Any:
    """Its first 1,000 rows hold only three collapses."""
    with patch.dict(QUIET, seed=seed):
        return measured.fitted(measured.Series(measured.santa_fe_laser().rows[:1000], 1.0)).record


# Each takes a seed.
SYSTEMS: dict[str, Callable[[int], Any]] = {
    "lorenz_23": partial(lorenz, 23, None),
    "lorenz_23_capped": partial(lorenz, 23, 2000),
    "lorenz_capped": partial(lorenz, 28, 2000),
    "labyrinth": labyrinth,
    "cubic_chua": partial(small_flow, "cubic Chua"),
    "lorenz_x": partial(scalar_record, measured.lorenz63, 0.03),
    "chua_x": partial(scalar_record, measured.chua_x, 0.03),
    "laser": laser,
}
TRIALS = {
    "rest": ["lorenz_23,1", "lorenz_23_capped,1", "lorenz_capped,1"],
    "one_layer": ["labyrinth,1", "cubic_chua,1"],
    "rehearsal": ["laser,1", "chua_x,1", "lorenz_x,1"],
}


def cases(rules: list[str]) -> list[str]:
    return [
        f"{rule},{x},{state}" for rule in rules for x in TRIALS[rule] for state in ("on", "off")
    ]


def tried(case: str) -> Row:
    rule, system, seed, state = case.split(",")
    with patch(*SWITCHES[rule]) if state == "off" else nullcontext():
        found = summary(SYSTEMS[system](int(seed)))
    shown = ("outcome", "regime", "calls", "field_error", "lambda1", "lambda1_se", "unpassed")
    return {"rule": rule, "system": system, "on": state == "on"} | {x: found[x] for x in shown}


if __name__ == "__main__":
    lorenz(28, 300, 0)  # so that no row pays for imports, or for compiling
    chosen = cases(sys.argv[1:])
    run_rows("rules", "python -m benchmarks.rules", cases(list(TRIALS)), tried, chosen)

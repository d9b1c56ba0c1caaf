"""What a training step of each method costs on Lorenz 96, with the methods timed in turns."""

import os
import statistics
from collections.abc import Callable
from typing import Any

from benchmarks.contestants import jax_peer
from benchmarks.measure import interleaved, ratios
from benchmarks.published import publish
from benchmarks.speed import PAPER_96, describe
from benchmarks.training import batches, build
from dynlearn.analysis.figure_style import METHODS
from dynlearn.dynamics._kernels.jit import limit_threads

ROUNDS = 9
PAPER = (*PAPER_96, "system.substeps=1")
DEFAULT = ("system=lorenz96", "data.duration=1")


def steps(count: int, *overrides: str) -> Callable[[], object]:
    module = build(*overrides)
    stream = batches(module)
    return lambda: [module.take_step(next(stream)) for _ in range(count)]


def race(setting: str, works: dict[str, Callable[[], object]]) -> list[dict[str, Any]]:
    times = interleaved(works, ROUNDS)
    return [
        {"setting": setting, "method": method, "seconds": statistics.median(own)}
        | ratios(own, times["hes"])
        for method, own in times.items()
    ]


def main() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["JAX_PLATFORMS"] = "cpu"
    rows = race("paper", {x: steps(2, *PAPER, f"method={x}") for x in METHODS})
    rows += race("fast", {x: steps(20, *DEFAULT, f"method={x}") for x in METHODS})
    problems = {x: describe((*PAPER, f"method={x}"), {}) for x in ("hes", "mcjac")}
    rows += race("jax", {x: jax_peer(problem)[0] for x, problem in problems.items()})
    publish("cost", rows, "python -m benchmarks.cost")


if __name__ == "__main__":
    with limit_threads(1):
        main()

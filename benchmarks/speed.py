"""dynlearn beside a jitted JAX peer, plain torch.func, and the matrix products alone.

Each contestant has a process of its own, all on one core, and they take turns. The rows of
`rollouts.py` follow. `python -m benchmarks.speed NAME...` measures only the rows so named.
"""

import multiprocessing
import os
import platform
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import rollouts
from benchmarks.contestants import CONTESTANTS, PRODUCT_FLOPS, Problem, network_problem
from benchmarks.measure import memory_gb, ratios, reset_peak_memory, seconds
from benchmarks.published import COMMIT, provenance, publish, read
from benchmarks.training import batches, build, trained
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics._kernels.lanes import AVX512
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.tangents import Orbits

ROUNDS = 5
PAPER_96 = ("method.mean_over=state", "recipe=paper", "system=lorenz96", "data.duration=10")
WORKS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "mcjac step, Lorenz 63": (("recipe=paper",), {}),
    "hes step, Lorenz 63": (("recipe=paper", "method=hes"), {}),
    "mcjac step, Lorenz 96": (PAPER_96, {}),
    "hes step, Lorenz 96": ((*PAPER_96, "method=hes"), {}),
    "spectrum, 3 × 32 network": (
        ("trainer.max_steps=200",),
        {"members": 512, "k": 3, "dt": 0.01, "steps": 1000, "slow_steps": 50},
    ),
    "top-20 spectrum, Lorenz 96": (
        ("system=lorenz96", "trainer.max_steps=200"),
        {"members": 8, "k": 20, "dt": 0.0025, "steps": 1000, "slow_steps": 20},
    ),
}


def describe(overrides: tuple[str, ...], spectrum: dict[str, Any]) -> Problem:
    """All that a peer needs to do the same work: weights, states and constants."""
    module = trained(*overrides) if spectrum else build(*overrides)
    settings, network, size = module.settings, module.network, module.run.system.space.compared
    inputs = int(network.sizes[0])
    problem = network_problem(network) | {
        "overrides": overrides,
        "system": settings.system.kind,
        "size": size,
        "m": settings.m,
        "batch": settings.data.batch_size,
        "weights": settings.method.model_dump(),
        "penalty": settings.optimizer.weight_penalty,
    }
    sites = len(network.index)
    row_flops = 2 * sum(weight.numel() for weight in network.weights)
    if spectrum:
        starts = module.run.validation.states[::37][: spectrum["members"]]
        flow = module.model.flow(Integrator("tsit5", spectrum["dt"]))
        tangents = Orbits(flow, starts, spectrum["k"]).z[:, 1:]
        rows = 6 * spectrum["steps"] * len(starts) * (2 * sites if sites > 1 else 1 + spectrum["k"])
        extra = {"tangents": tangents.transpose(0, 1).contiguous().numpy(), "substeps": 1}
        return problem | spectrum | extra | {"starts": starts.numpy(), "flops": rows * row_flops}
    batch = next(batches(module))
    starts = torch.cat(
        [batch[branch][:, 0] for branch in ("nominal", "perturbed") if branch in batch]
    )
    columns = 1 + inputs + (inputs * (inputs + 1) // 2 if settings.method.alpha_hes else 0)
    if sites > 1:  # the bands' own pass, a third of the work, then one with a summed column
        columns = 4 / 3 * (2 + inputs * (settings.method.alpha_hes > 0))
    rows = 6 * settings.system.substeps * settings.m * len(starts)
    rows += columns * (settings.m + 1) * settings.data.batch_size
    step = {"dt": settings.system.dt, "substeps": settings.system.substeps}
    return problem | step | {"starts": starts.numpy(), "flops": 3 * rows * sites * row_flops}


def serve(name: str, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    with limit_threads(1):
        while (order := pipe.recv()) is not None:
            if isinstance(order, dict):
                reset_peak_memory()
                work, numbers = CONTESTANTS[name](order)
                began = time.process_time()
                checked = numbers()
                work()
                pipe.send((checked, time.process_time() - began))
            else:
                pipe.send((seconds(work), memory_gb()))


def race(label: str, problem: Problem, pipes: dict[str, Any]) -> list[dict[str, Any]]:
    def ask(name: str, order: Any) -> Any:
        pipes[name].send(order)
        return pipes[name].recv()

    first = {name: ask(name, problem) for name in pipes}
    expected, gaps = first["jax"][0], {}
    for name in ("dynlearn", "torch.func"):
        gaps[name] = float(abs(first[name][0] - expected).max() / abs(expected).max())
        if not gaps[name] < 1e-3 or not np.isclose(
            first[name][0].flat[-1], expected.flat[-1], 1e-3
        ):
            raise SystemExit(f"{label}: {name} differs from JAX by {gaps[name]:.1e}.")
    rounds = [{name: ask(name, "time") for name in pipes} for _ in range(ROUNDS)]
    # These two do a part of the work, which is then scaled up.
    factors = {"products": problem["flops"] / PRODUCT_FLOPS}
    factors["torch.func"] = problem.get("steps", 1) / problem.get("slow_steps", 1)
    rows = []
    for name in pipes:
        own = [times[name][0] * factors.get(name, 1) for times in rounds]
        row = {"work": label, "contestant": name, "seconds": statistics.median(own)}
        row |= ratios(own, [times["jax"][0] for times in rounds])
        row |= {"warm_up": first[name][1], "peak_gb": rounds[-1][name][1]}
        rows.append(row | {"gap": gaps.get(name)})
    print(f"{label}: {rows[0]['ratio']:.2f} of JAX's time", flush=True)
    return rows


def race_all(labels: list[str]) -> list[dict[str, Any]]:
    context, pipes = multiprocessing.get_context("spawn"), {}
    for name in CONTESTANTS:
        pipes[name], other_end = context.Pipe()
        context.Process(target=serve, args=(name, other_end), daemon=True).start()
        other_end.close()
    rows = [row for label in labels for row in race(label, describe(*WORKS[label]), pipes)]
    for pipe in pipes.values():
        pipe.send(None)
    return rows


def processor() -> str:
    """Its name, family and widest vectors. A virtual machine's name often lacks the model."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    vectors = "AVX-512" if AVX512 else "AVX2" if "avx2" in facts.get("flags", "") else "no AVX2"
    family = f"family {facts.get('cpu family', 'unknown')}"
    return f"{facts.get('model name', platform.machine())} ({family}, {vectors})"


def publish_works(name: str, rows: list[dict[str, Any]], order: list[str]) -> None:
    """Publish these works' rows, and keep those of the others with their commits."""
    measured, commit = {row["work"] for row in rows}, COMMIT
    earlier = read(name).to_dict("records") if name in provenance() else []
    if others := [row for row in earlier if row["work"] in set(order) - measured]:
        commit = ", ".join(dict.fromkeys([*provenance()[name]["commit"].split(", "), commit]))
    rows = [row | {"processor": processor()} for row in rows]
    rows = sorted(others + rows, key=lambda row: order.index(row["work"]))
    publish(name, rows, "python -m benchmarks.speed", commit)


def main(only: list[str]) -> None:
    """Measure the rows whose names hold one of these words or, with none, all rows."""
    labels = [*WORKS, *rollouts.WORKS]
    if unknown := [word for word in only if not any(word in label for label in labels)]:
        raise SystemExit(f"No row's name holds {unknown[0]!r}. The rows: {'; '.join(labels)}.")
    chosen = [label for label in labels if not only or any(word in label for word in only)]
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["JAX_PLATFORMS"] = "cpu"
    if own := [label for label in chosen if label in WORKS]:
        publish_works("speed", race_all(own), list(WORKS))
    if own := [label for label in chosen if label in rollouts.WORKS]:
        publish_works("rollouts", list(map(rollouts.race_rollout, own)), list(rollouts.WORKS))


if __name__ == "__main__":
    with limit_threads(1):
        main(sys.argv[1:])

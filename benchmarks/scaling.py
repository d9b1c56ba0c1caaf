"""Time and memory at each size's usual value, and at ten times that."""

import ctypes
import gc
import statistics
from collections.abc import Callable
from functools import partial

import torch

from benchmarks.measure import interleaved, memory_gb, ratios, reset_peak_memory
from benchmarks.published import publish
from benchmarks.training import batches, build, trained
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.evaluation.statistics.ensemble import Schedule, roll_ensemble
from dynlearn.evaluation.statistics.workers import Workers

Work = Callable[[], object]
LORENZ96 = ("system=lorenz96", "data.duration=2")
SINGLE = ("system=lorenz96_single", "method.directions=1", "data.duration=2")


def steps(*overrides: str) -> Work:
    """32 steps, since the reference is asked for up to that many at once."""
    module = build(*overrides)
    stream = batches(module)
    return lambda: [module.take_step(next(stream)) for _ in range(32)]


def main() -> None:
    module = trained("trainer.max_steps=200")
    states, integrator = module.run.validation.states, module.run.rollout_integrator
    bounds = states.aminmax(dim=0)

    def rollouts(members: int, length: int) -> Work:
        plan = Schedule(0, length, 3, torch.stack(bounds).double().numpy())
        return partial(
            roll_ensemble, module.model.flow(integrator), states[::97][:members], plan, Workers()
        )

    cases: list[tuple[str, int, Callable[[int], Work]]] = [
        ("batch size, Lorenz 63", 256, lambda n: steps(f"data.batch_size={n}")),
        ("m, Lorenz 63", 1, lambda n: steps(f"m={n}")),
        ("ensemble size, Lorenz 63", 32, lambda n: rollouts(n, 3000)),
        ("rollout steps, Lorenz 63", 3000, lambda n: rollouts(32, n)),
        ("K, two-scale Lorenz 96", 36, lambda n: steps(*LORENZ96, f"system.K={n}")),
        ("N, single-scale Lorenz 96", 40, lambda n: steps(*SINGLE, f"system.N={n}")),
        ("N, single-scale Lorenz 96", 400, lambda n: steps(*SINGLE, f"system.N={n}")),
    ]
    rows = []
    for label, usual, make in cases:
        works = {"usual": make(usual), "tenfold": make(10 * usual)}
        times = interleaved(works, 3)
        row = {"size": label, "usual": usual, "seconds": statistics.median(times["usual"])}
        row |= ratios(times["tenfold"], times["usual"])
        rows.append(row | {f"{name}_mb": added_memory(work) for name, work in works.items()})
        print(rows[-1], flush=True)
    publish("scaling", rows, "python -m benchmarks.scaling")


def added_memory(work: Work) -> float:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the work would reuse memory that was already counted
    reset_peak_memory()
    before = memory_gb("VmRSS")
    work()
    return 1000 * (memory_gb() - before)


if __name__ == "__main__":
    with limit_threads(1):
        main()

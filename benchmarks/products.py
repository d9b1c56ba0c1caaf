"""The kernels' own products beside BLAS, in blocks of the default and the paper's network."""

import numpy as np
import pandas as pd

from benchmarks.measure import interleaved, ratios
from dynlearn.dynamics._kernels.jit import jit, limit_threads
from dynlearn.dynamics._kernels.product import multiply


@jit
def repeat(a: np.ndarray, b: np.ndarray, out: np.ndarray, by_blas: bool) -> None:
    for _ in range(5000 * 32 // max(32, a.size // 32)):
        if by_blas:
            np.dot(a, b, out)
        else:
            multiply(a, b, out, True)


def main() -> None:
    rows = []
    for dtype in ("float32", "float64"):
        for outputs, inputs in ((32, 3), (32, 32), (3, 32), (512, 512)):
            arrays = [np.ones(x, dtype) for x in ((outputs, inputs), (inputs, 256), (outputs, 256))]
            times = interleaved(
                {x: lambda x=x, a=arrays: repeat(*a, x == "blas") for x in ("own", "blas")}, 7
            )
            rows.append(
                {"precision": dtype, "layer": f"{inputs} to {outputs}"}
                | ratios(times["own"], times["blas"])
            )
    print(pd.DataFrame(rows).to_string(index=False, float_format="%.2f"))


if __name__ == "__main__":
    with limit_threads(1):
        main()

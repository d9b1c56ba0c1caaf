"""Explicit fixed-step Runge–Kutta methods."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from dynlearn.dynamics._kernels.jit import Kernel, jit

# Each row weighs the slopes so far to give the next stage. The last row gives the new state.
Tableau = tuple[tuple[float, ...], ...]

TABLEAUS: dict[str, Tableau] = {
    "increment": ((1.0,),),  # Euler's: a map is learned as the field whose one step it is
    "rk4": ((0.5,), (0, 0.5), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    # Tsitouras (2011), without the seventh stage, which only estimates the error.
    "tsit5": (
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (
            5.86145544294642,
            -12.92096931784711,
            8.159367898576159,
            -0.071584973281401,
            -0.028269050394068383,
        ),
        (
            0.09646076681806523,
            0.01,
            0.4798896504144996,
            1.379008574103742,
            -3.290069515436081,
            2.324710524099774,
        ),
    ),
}


def step(tableau: Tableau, slope: Callable[[Tensor], Tensor], z: Tensor, h: float) -> Tensor:
    """One differentiable step of length `h` for z' = slope(z)."""
    slopes: list[Tensor] = []
    stage = z
    for weights in tableau:
        slopes.append(slope(stage))
        stage = z
        for weight, earlier in zip(weights, slopes, strict=True):
            if weight:
                stage = stage.add(earlier, alpha=h * weight)
    return stage


def in_place(tableau: Tableau, kernel: Kernel, z: np.ndarray, h: float) -> Callable[[], None]:
    """A function that takes one `step` of a compiled field in `z`, and allocates nothing."""
    stage, slopes = np.empty_like(z), np.empty((len(tableau), *z.shape), z.dtype)
    flat = z.reshape(-1), slopes.reshape(len(tableau), -1), stage.reshape(-1)
    weights = [(h * np.array(row, float)).astype(z.dtype) for row in tableau]

    def advance() -> None:
        for i, row in enumerate(weights):
            kernel(stage if i else z, slopes[i])
            _combine(*flat, row)
        np.copyto(z, stage)

    return advance


@jit
def _combine(z: np.ndarray, slopes: np.ndarray, out: np.ndarray, weights: np.ndarray) -> None:
    started = False
    for stage in range(len(weights)):
        weight, slope = weights[stage], slopes[stage]
        if weight == 0:
            continue
        if started:
            for i in range(len(z)):
                out[i] += weight * slope[i]
        else:
            for i in range(len(z)):
                out[i] = z[i] + weight * slope[i]
        started = True

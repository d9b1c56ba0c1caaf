"""A flow, a map and a lattice, each as it is or with a planted fault, compiled to be quick."""

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics._kernels.jit import Kernel
from dynlearn.dynamics.fields import Field, hessian_by_differences
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.stepping import FieldStepping, MapStepping
from dynlearn.systems.base import System

FLOW, MAP, LATTICE = range(3)
# Lorenz 63, Hénon and Lorenz 96. The flow and the map have one more coordinate, which follows x.
KINDS = {"flow": FLOW, "map": MAP, "lattice": LATTICE}
STARTS = {
    FLOW: [1.0, 1, 1, 1],
    MAP: [0.1, 0.1, 0.1],
    LATTICE: (8 + np.sin(np.arange(40) ** 2)).tolist(),
}
STEPS = {FLOW: 0.01, MAP: 1, LATTICE: 0.03}
FAULTS = (
    *(
        "none",
        "mirrored",
        "parameter low",
        "parameter high",
        "settles down",
        "three times too fast",
    ),
    *(
        "15% too fast",
        "one coordinate shifted",
        "stretched by a fifth",
        "rare trap",
        "rare blow-up",
    ),
    *("missing lobe", "wrong negative exponent", "rippled"),
)
(
    NONE,
    MIRRORED,
    LOW,
    HIGH,
    SETTLES,
    FAST,
    BRISK,
    SHIFTED,
    STRETCHED,
    TRAP,
    BLOW_UP,
    LOBE,
    SLAVE,
    RIPPLE,
) = range(len(FAULTS))
UNSUITED = {FLOW: (), MAP: (BRISK, LOBE), LATTICE: (LOBE, SLAVE)}
SPREADS, WATCHED = (7.9, 0.72, 3.6), (2, 0, 0)  # of the first coordinate; where a trap opens
TRAPPED_SHARE = 0.15


@numba.njit(cache=True, nogil=True)
def _plain(kind: int, fault: int, u: np.ndarray, out: np.ndarray) -> None:
    setting = 1 if fault == LOW else 2 if fault == HIGH else 3 if fault == SETTLES else 0
    if kind == FLOW:
        out[0] = 10 * (u[1] - u[0]) + (30 * max(2 - u[0], 0) if fault == LOBE else 0)
        out[1] = u[0] * ((28.0, 24.0, 32.0, 10.0)[setting] - u[2]) - u[1]
        out[2] = u[0] * u[1] - 8 / 3 * u[2]
        out[3] = out[0] - (24 if fault == SLAVE else 20) * (u[3] - u[0])
    elif kind == MAP:
        x = 1 - (1.4, 1.35, 1.42, 1.0)[setting] * u[0] ** 2 + u[1]
        out[0] = x
        out[1] = 0.3 * u[0]
        out[2] = x + (0.05 if fault == SLAVE else 0.1) * (u[2] - u[0])
    else:
        for k in range(len(u)):
            out[k] = (
                u[k - 1] * (u[k + 1 - len(u)] - u[k - 2]) - u[k] + (8.0, 7.0, 9.0, 0.5)[setting]
            )


@numba.njit(cache=True, nogil=True)
def value(
    kind: int, fault: int, edge: float, u: np.ndarray, v: np.ndarray, out: np.ndarray
) -> None:
    """du/dt, or a map's next state. `v` is scratch, and a trap opens beyond `edge`."""
    gain, shift = 1.2 if fault == STRETCHED else 1.0, SPREADS[kind] * (fault == SHIFTED)
    for i in range(len(u)):
        v[i] = u[i] / gain
    v[0] -= shift
    v[1] *= -1 if fault == MIRRORED else 1
    _plain(kind, fault, v, out)
    if kind == MAP and fault == FAST:
        for _ in range(2):
            v[:] = out
            _plain(kind, fault, v, out)
    elif fault in (FAST, BRISK):
        gain = 3.0 if fault == FAST else 1.15
    out[1] *= -1 if fault == MIRRORED else 1
    for i in range(len(u)):
        out[i] *= gain
    out[0] += shift * (kind == MAP)
    if fault == RIPPLE:
        out[0] += (0.4, 0.02, 0.4)[kind] * np.sin((15, 50, 30)[kind] * u[0])
    if fault in (TRAP, BLOW_UP) and u[WATCHED[kind]] > edge:
        for i in range(len(u)):
            away = u[i] - (1.02 * edge if i == WATCHED[kind] else 0)
            out[i] = (
                (u[i] - 0.5 * away if kind == MAP else -30 * away)
                if fault == TRAP
                else 9 * u[i] ** 2
            )


@numba.njit(cache=True, nogil=True)
def _push(kind: int, fault: int, edge: float, z: np.ndarray, out: np.ndarray) -> None:
    u, scratch, here, there = np.empty((4, z.shape[2]))
    for m in range(len(z)):
        for row in range(z.shape[1]):
            h = 1e-7 / (np.sqrt((z[m, row] ** 2).sum()) + 1e-300) if row else 0.0
            for i in range(len(u)):
                u[i] = z[m, 0, i] + h * z[m, row, i]
            value(kind, fault, edge, u, scratch, there if row else here)
            for i in range(len(u)):
                found = (there[i] - here[i]) / h if row else here[i]
                out[m, row, i] = found - z[m, row, i] * (kind == MAP)


class Planted(Field):
    def __init__(self, kind: int, fault: int, edge: float) -> None:
        super().__init__()
        self.case = kind, fault, edge

    def kernel(self, dtype: torch.dtype) -> Kernel:
        return lambda z, out: _push(*self.case, z, out)

    @torch.no_grad()
    def forward(self, u: Tensor) -> Tensor:
        return self.jvp(u.reshape(-1, 1, u.shape[-1])).reshape(u.shape)

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        second = (
            [hessian_by_differences(self, u, torch.full(u.shape[1:], 1e-2))] if order == 2 else []
        )
        return [*super().derivatives(u, 1), *second]


def model(kind: int, fault: int = NONE, duration: float = 0) -> System:
    """A trap takes about 15% of the rollouts that last so long."""
    edge = _edge(kind, duration) if fault in (TRAP, BLOW_UP) else 0.0
    system = System(Planted(kind, fault, edge), len(STARTS[kind]))
    system.integrator = Integrator("increment" if kind == MAP else "rk4", STEPS[kind])
    system.stepping = MapStepping() if kind == MAP else FieldStepping()
    return system


@cache
@torch.no_grad()
def _edge(kind: int, duration: float) -> float:
    exact, steps = model(kind), round(duration / STEPS[kind])
    noise = torch.randn(100, exact.dim, generator=torch.Generator().manual_seed(0)).double()
    starts = exact.integrator.rollout(exact, torch.tensor(STARTS[kind]) + 0.01 * noise, 2000)[:, -1]
    peaks = exact.integrator.rollout(exact, starts, steps)[..., WATCHED[kind]].amax(1)
    return float(peaks.quantile(1 - TRAPPED_SHARE))


def black_box(kind: int) -> Callable[..., np.ndarray]:
    """The exact system as a user would bring it, vectorized."""

    def rows(states: np.ndarray) -> np.ndarray:
        z = np.ascontiguousarray(states)[:, None]
        _push(kind, NONE, 0.0, z, out := np.empty_like(z))
        return out[:, 0] + states * (kind == MAP)

    return rows if kind == MAP else lambda t, columns: rows(columns.T).T

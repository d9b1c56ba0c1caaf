"""The three simulators on which methods are set side by side, with their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np

from benchmarks import grids, meshes

Step = Callable[[np.ndarray], np.ndarray]
NUDGE = 1e-5  # of a unit direction. Central differences are then exact to about 1e-9


@dataclass(frozen=True)
class Case:
    """A simulator, and the `keys` of all its runs. `modes` leading ones are scored, or all sites.

    Differences stand for tangent-linear and adjoint code, and a run counts each as one call.
    """

    step: Step
    start: Callable[[np.random.Generator], np.ndarray]
    dt: float
    keys: dict = field(hash=False)
    modes: int | None = None

    def tangent(self, t: float, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        h = NUDGE / np.sqrt(np.mean(w**2))
        return (self.step(u + h * w) - self.step(u - h * w)) / (2 * h)

    @lru_cache(1)  # noqa: B019 (the cases live as long as the study)
    def _jacobian(self, state: bytes, shape: tuple[int, ...]) -> np.ndarray:
        u = np.frombuffer(state)
        moves = NUDGE * np.eye(u.size)
        ahead, behind = (self.step((u + x).reshape(-1, *shape)) for x in (moves, -moves))
        return (ahead - behind).reshape(u.size, u.size).T / (2 * NUDGE)

    def jac(self, t: float, u: np.ndarray) -> np.ndarray:
        return self._jacobian(u.tobytes(), u.shape)

    def adjoint(self, t: float, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        return (w.ravel() @ self.jac(t, u)).reshape(u.shape)


def lorenz96(u: np.ndarray, dt: float = 0.05) -> np.ndarray:
    """One step of RK4 at F = 8, as is usual in data assimilation."""

    def rates(x: np.ndarray) -> np.ndarray:
        ring = np.concatenate([x[..., -2:], x, x[..., :1]], -1)
        return (ring[..., 3:] - ring[..., :-3]) * ring[..., 1:-2] - x + 8

    first = rates(u)
    second = rates(u + dt / 2 * first)
    third = rates(u + dt / 2 * second)
    return u + dt / 6 * (first + 2 * second + 2 * third + rates(u + dt * third))


def _waves() -> Case:
    complex_step, start, dt = grids.ginzburg_landau((64,), 32, -2)

    def parts(a: np.ndarray) -> np.ndarray:
        return np.stack([a.real, a.imag], -2)

    def step(u: np.ndarray) -> np.ndarray:
        return parts(complex_step(u[..., 0, :] + 1j * u[..., 1, :]))

    keys = {"system.grid": ["periodic"], "data.calls": 1000, "trainer.max_steps": 600}
    return Case(step, lambda draw: parts(start(draw)), dt, keys | {"data.batch_size": 16})


def _pond() -> Case:
    pond = meshes.pond(400, 4)
    keys = {"system.reduce": 24, "system.weights": pond.masses, "data.calls": 3000}

    def start(draw: np.random.Generator) -> np.ndarray:
        return pond.start * draw.uniform(0.5, 1, (2, 1))

    def step(u: np.ndarray) -> np.ndarray:
        return pond.step(u, 0) if u.ndim == 2 else np.stack([pond.step(x, 0) for x in u])

    return Case(step, start, pond.dt, keys | {"trainer.max_steps": 1000}, 10)


def _ring() -> Case:
    keys = {"data.calls": 2000, "trainer.max_steps": 800}
    return Case(lorenz96, lambda draw: 2 + draw.standard_normal(40), 0.05, keys)


CASES = {"lorenz96": cache(_ring), "waves": cache(_waves), "pond": cache(_pond)}

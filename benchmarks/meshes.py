"""Large simulators with no grid to use: waves on a finite-element mesh, and a shaken beam."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags, identity
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Simulator:
    """A `step(u, t)` over `dt`, of two fields whose points have these `masses`."""

    step: Callable[[np.ndarray, float], np.ndarray]
    start: np.ndarray
    masses: np.ndarray
    dt: float
    period: float | None = None

    def run(self, u: np.ndarray, steps: int) -> np.ndarray:
        """The states after each step from `u`, which is at time zero, in single precision."""
        states = np.empty((steps, *u.shape), np.float32)
        for i in range(steps):
            states[i] = u = self.step(u, i * self.dt)
        return states


def pond(nodes: int = 2000, substeps: int = 8, size: float = 1, twist: float = 2) -> Simulator:
    """The gallery's Ginzburg–Landau waves, on linear triangles. It needs scikit-fem."""
    from skfem import Basis, ElementTriP1, MeshTri
    from skfem.models import laplace, unit_load

    on_shore = round(3.35 * math.sqrt(nodes))
    inner, shore = np.arange(nodes - on_shore) + 0.5, np.arange(on_shore) / on_shore
    spiral = (1 - 3 / on_shore) * np.sqrt(inner / len(inner)) * np.exp(1j * GOLDEN_ANGLE * inner)
    disc = np.r_[spiral, np.exp(2j * np.pi * shore)]
    x = size * 4.6 * disc.real
    y = size * (3.4 * disc.imag * (1 + 0.2 * disc.real) + 0.4 * disc.real**2)
    triangles = Delaunay(np.c_[disc.real, disc.imag]).simplices.T.copy()
    basis, h = Basis(MeshTri(np.array([x, y]), triangles), ElementTriP1()), 0.2 / substeps
    masses, diffusion = unit_load.assemble(basis), h / 2 * (1 + 2j) * laplace.assemble(basis)
    explicit = (diags(masses) - diffusion).tocsr()
    implicit = splu((diags(masses) + diffusion).tocsc(), "MMD_AT_PLUS_A")

    def react(a: np.ndarray, duration: float) -> np.ndarray:
        growth = np.log1p(math.expm1(2 * duration) * (a.real**2 + a.imag**2))
        return a * np.exp(duration - (1 - 1j * twist) / 2 * growth)

    def step(u: np.ndarray, t: float) -> np.ndarray:
        a = u[0] + 1j * u[1]
        for before in [h / 2] + [h] * (substeps - 1):
            a = implicit.solve(explicit @ react(a, before))
        a = react(a, h / 2)
        return np.array([a.real, a.imag])

    return Simulator(step, np.array([np.cos(x), np.sin(x / 2 + y)]), masses, 0.2)


def beam(points: int = 400, substeps: int = 10) -> Simulator:
    """A pinned beam on [0, π], buckled by an axial load and shaken off its centre.

    w″ + (γ + ε ∂⁴) w′ + ∂⁴w + (2 − ∫(∂w)² 2/π) ∂²w = f(x) cos t, for the deflection w and its
    speed. Its first mode alone would be Duffing's oscillator with two wells (Holmes 1979).
    """
    dx, dt = math.pi / (points + 1), 2 * math.pi / 25
    x, h = dx * np.arange(1, points + 1), dt / substeps
    second = diags([1.0, -2.0, 1.0], [-1, 0, 1], (points, points), "csr") / dx**2
    stiffness = second @ second
    damping = 0.24 * identity(points) + 0.01 * stiffness
    implicit = splu((identity(points) + h / 2 * damping + h**2 / 4 * stiffness).tocsc())
    load = 1.1 * np.exp(-(((x - 0.9) / 0.4) ** 2))

    def step(u: np.ndarray, t: float) -> np.ndarray:
        w, v = u
        for i in range(substeps):  # the midpoint rule, with the axial force taken explicitly
            middle = w + h / 2 * v
            bend = second @ middle
            axial = 2 + 2 / math.pi * dx * (middle @ bend)
            force = load * math.cos(t + (i + 0.5) * h) - axial * bend - stiffness @ w
            mean_speed = implicit.solve(v + h / 2 * force)
            w, v = w + h * mean_speed, 2 * mean_speed - v
        return np.array([w, v])

    return Simulator(step, np.array([np.sin(x), 0 * x]), np.full(points, dx), dt, 2 * math.pi)

"""Chaotic waves on a finite-element mesh of 4,000 unknowns, reduced to a few dozen modes."""

import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem import Basis, ElementTriP1, MeshTri
from skfem.models import laplace, unit_load

import dynlearn

# An egg-shaped pond: nodes on a sunflower's spiral, and a ring of them on the shore.
inner, shore = np.arange(1850) + 0.5, np.arange(150)
disc = np.r_[
    0.98 * (inner / 1850) ** 0.5 * np.exp(2.39996j * inner), np.exp(shore * np.pi / 75 * 1j)
]
x, y = 4.6 * disc.real, 3.4 * disc.imag * (1 + 0.2 * disc.real) + 0.4 * disc.real**2
mesh = MeshTri(np.array([x, y]), Delaunay(np.c_[disc.real, disc.imag]).simplices.T.copy())
basis = Basis(mesh, ElementTriP1())
masses, h = unit_load.assemble(basis), 0.025
diffusion = h / 2 * (1 + 2j) * laplace.assemble(basis)
explicit, implicit = diags(masses) - diffusion, splu((diags(masses) + diffusion).tocsc())


def react(a, duration):
    return a * np.exp(duration - (0.5 - 1j) * np.log1p(np.expm1(2 * duration) * abs(a) ** 2))


def step(a):
    """The complex Ginzburg–Landau equation over a time of 0.2, by Strang splitting."""
    for before in [h / 2] + [h] * 7:
        a = implicit.solve(explicit @ react(a, before))
    return react(a, h / 2)


a = np.cos(x) + 0.5j * np.sin(x / 2 + y)
keys = {"system": "stepper", "system.max_calls": 3000, "system.weights": masses}
model = dynlearn.fit(step, a, dt=0.2, overrides=keys | {"evaluation": "quick"})
print("Verdict:", model.record.verdict["outcome"])
print("Modes:", model.reduced.dim)

began = time.process_time()
true = np.array([(a := step(a * np.exp(0.3j * (i == 0)))) for i in range(500)])[300:]
between = time.process_time()
dynlearn.rollout(model.reduced, model.encode(a), steps=50_000)
print(f"Times quicker: {100 * (between - began) / (time.process_time() - between):.0f}")

learned = dynlearn.rollout(model, true[0], steps=20).states[0].numpy()
figure, axes = plt.subplots(2, 4, figsize=(9, 3.6), layout="constrained")
for row, label, states in zip(axes, ("simulator", "model"), (true, learned), strict=True):
    for panel, moment in zip(row, (0, 5, 10, 20), strict=True):
        panel.tripcolor(x, y, mesh.t.T, states[moment].real, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set(title=f"{label}, t = {0.2 * moment:g}", aspect="equal")
        panel.axis("off")
figure.savefig("pond.png", dpi=110)

"""Two-dimensional turbulence: a learned correction makes a coarse solver follow a fine one."""

import matplotlib.pyplot as plt
import numpy as np

import dynlearn

flow = {"viscosity": 0.005, "dt": 0.05}
fine = dynlearn.make_system("kolmogorov", points=96, **flow)
coarse = dynlearn.make_system("kolmogorov", points=32, **flow)

keys = {f"system.{key}": value for key, value in flow.items()}
keys |= {"system.points": 96, "system.coarsen": 3, "data.calls": 1200, "trainer.max_steps": 1000}
model = dynlearn.fit("kolmogorov", baseline=coarse.step, overrides=keys)


def coarsened(w):
    """The waves up to 15 of a 96 × 96 field, on 32 × 32 points."""
    waves, kept = np.zeros((32, 17), complex), np.r_[:16, -15:0]
    waves[kept, :16] = np.fft.rfft2(w, norm="forward")[kept, :16]
    return np.fft.irfft2(waves, norm="forward")


start = fine.step(np.random.default_rng(0).normal(size=(96, 96)), dt=25)
ends = {
    "fine solver": coarsened(fine.step(start, dt=3)),
    "corrected": model.step(coarsened(start), dt=3),
    "coarse solver": coarse.step(coarsened(start), dt=3),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for panel, (name, w) in zip(axes, ends.items(), strict=True):
    correlation = np.corrcoef(w.ravel(), ends["fine solver"].ravel())[0, 1]
    print(f"Correlation after 60 steps, {name}: {correlation:.2f}")
    image = panel.imshow(w.T, origin="lower", cmap="RdBu_r", vmin=-12, vmax=12)
    panel.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="vorticity")
figure.savefig("turbulence.png", dpi=110)

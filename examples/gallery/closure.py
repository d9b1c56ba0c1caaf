"""The 8 slow variables of a two-scale Lorenz 96, with noise in place of its 256 fast ones."""

import matplotlib.pyplot as plt
import numpy as np

import dynlearn


def rates(u):
    """The setting of Wilks, Q. J. R. Meteorol. Soc. 131 (2005)."""
    x, y = u[:8], u[8:]
    dx = np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x + 20 - y.reshape(8, 32).sum(1)
    dy = 100 * np.roll(y, -1) * (np.roll(y, 1) - np.roll(y, -2)) - 10 * y + x.repeat(32)
    return np.concatenate([dx, dy])


def step(u, h=0.002):
    for _ in range(25):
        k1 = rates(u)
        k2 = rates(u + h / 2 * k1)
        k3 = rates(u + h / 2 * k2)
        u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(u + h * k3))
    return u


u0, u = 0.1 * np.random.default_rng(32).normal(size=(2, 264))
keys = {"system": "stepper", "system.observe": list(range(8)), "system.max_calls": 4000}
model = dynlearn.fit(step, u0, dt=0.05, overrides=keys | {"evaluation": "quick"})
print("Verdict:", model.record.verdict["outcome"])
print("Noise:", model.record.config["model"]["noise"])

true = np.array([(u := step(u))[:8] for _ in range(2200)])[200:]  # a run that the model never saw
learned = dynlearn.rollout(model, true[[0] * 50], steps=2000, seed=32).states.numpy()
print(f"Standard deviation: {learned.std():.2f}, against the simulator's {true.std():.2f}")

figure, (near, far) = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
times = 0.05 * np.arange(60)
near.plot(times, learned[:20, :60, 0].T, color="C0", linewidth=0.5)
near.plot(times, true[:60, 0], color="black")
near.set(title="20 forecasts, and the simulator in black", xlabel="time", ylabel="x₁")
far.hist(true.ravel(), 40, density=True, color="0.75", label="simulator")
far.hist(learned.ravel(), 40, density=True, histtype="step", linewidth=1.5, label="closure")
far.set(title="The long run", xlabel="x", ylabel="density")
far.legend()
figure.savefig("closure.png", dpi=110)

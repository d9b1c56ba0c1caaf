"""A stiff chemical reactor, whose surrogate steps over the fast reaction."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import dynlearn


def reactor(t, u):
    """A stirred tank. The feed turns into an intermediate, which burns at once and gives heat."""
    feed, intermediate, temperature = u
    made, burnt = 0.28 * feed * np.exp(temperature), 1e5 * intermediate
    return [1 - feed - made, made - burnt - intermediate, 14 * burnt - 4 * temperature]


u0, dt = [0.1, 1e-5, 3.0], 0.05
model = dynlearn.fit(reactor, u0, dt, overrides={"evaluation": "quick"})
print("Verdict:", model.record.verdict["outcome"])
print("The system has", model.record.verdict["regime"])

run = dynlearn.rollout(model, [u0], steps=400)
times, learned = np.asarray(run.times), run.states[0].numpy()
true = solve_ivp(reactor, (0, times[-1]), u0, "Radau", times, rtol=1e-9, atol=1e-14).y.T
print(f"Largest error in temperature: {abs(learned - true)[:, 2].max():.2g}")

figure, axes = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
for panel, i, name in zip(axes, (2, 1), ("temperature", "intermediate"), strict=True):
    panel.plot(times, true[:, i], color="0.75", linewidth=4, label="implicit solver")
    panel.plot(times, learned[:, i], linewidth=1, label="surrogate")
    panel.set(xlabel="time", ylabel=name)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper left", ncols=2)
figure.savefig("reactor.png", dpi=110)

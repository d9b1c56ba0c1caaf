"""A model from a noisy CSV file, with a few bad rows in it."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import odeint

import dynlearn


def lorenz(u, t):
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


# Stand in for an instrument: add 2% of noise and ten spikes, and store the first 5,000 rows.
random, times = np.random.default_rng(32), 0.02 * np.arange(6000)
seen = odeint(lorenz, [-5.8, -8.2, 19.5], times, rtol=1e-9) + 0.17 * random.normal(size=(6000, 3))
seen[random.choice(5000, 10, replace=False), 0] += 15
np.savetxt("measured.csv", np.c_[times, seen][:5000], delimiter=",", header="t,x,y,z", comments="")

model = dynlearn.fit("data", overrides={"system.path": "measured.csv", "evaluation": "quick"})
metrics = model.record.metrics
value, doubt = metrics["lyapunov/learned"][0], metrics["lyapunov/learned_half_width"][0]
print("Verdict:", model.record.verdict["outcome"])
print("Bad rows found:", metrics["data/bad_rows"])
print(f"Largest Lyapunov exponent: {value:.3f} ± {doubt:.3f} (95% interval)")

later = seen[5000:]
run = dynlearn.rollout(model, later[:1], steps=3000).states[0].numpy()

figure, (near, far) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(2, 1), layout="constrained")
near.plot(times[:400], later[:400, 0], ".", color="0.4", ms=2, label="later measurements")
near.plot(times[:400], run[:400, 0], linewidth=1, label="the model")
near.set(title="A forecast", xlabel="time after the end of the file", ylabel="x")
far.plot(later[:, 0], later[:, 2], ".", color="0.4", ms=2)
far.plot(run[:, 0], run[:, 2], linewidth=0.3)
far.set(title="The long run", xlabel="x", ylabel="z")
figure.legend(loc="outside lower center", ncols=2, frameon=False)
figure.savefig("measured.png", dpi=110)

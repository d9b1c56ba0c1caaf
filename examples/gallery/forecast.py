"""An ensemble forecast, and how quickly its spread grows."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import dynlearn


def lorenz(t, u):
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


now = np.array([-5.8, -8.2, 19.5])
model = dynlearn.fit(lorenz, now, dt=0.01, model="mlp", overrides={"system.max_calls": 2000})
starts = now + 0.01 * np.random.default_rng(32).normal(size=(1000, 3))
run = dynlearn.rollout(model, starts, steps=1200, every=2)
times, x = np.asarray(run.times), run.states[:, :, 0].numpy()
spread = run.states.std(0).norm(dim=1).numpy()
growing = spread < 3
rate = np.polyfit(times[growing], np.log(spread[growing]), 1)[0]
print(f"The spread doubles every {np.log(2) / rate:.2f} time units.")
print(f"{int(run.failed.sum())} members failed, and {int(run.outside.sum())} left the region.")

figure, (fan, growth) = plt.subplots(
    1, 2, figsize=(9, 2.8), width_ratios=(2, 1), layout="constrained"
)
fan.fill_between(
    times, *np.quantile(x, [0.05, 0.95], 0), alpha=0.3, lw=0, label="90% of the members"
)
truth = solve_ivp(lorenz, (0, times[-1]), now, t_eval=times, rtol=1e-10, atol=1e-10)
fan.plot(times, truth.y[0], "k", lw=0.8, label="simulator")
fan.set(xlabel="time", ylabel="x")
figure.legend(loc="outside upper left", ncols=2, frameon=False)
growth.semilogy(times, spread)
growth.set(xlabel="time", ylabel="spread")
figure.savefig("forecast.png", dpi=110)

"""Two parameters, estimated from a noisy trajectory by gradients through `rollout`."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.integrate import solve_ivp

import dynlearn


def lorenz(t, u, sigma, rho):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


keys = {"system.vary": {"sigma": [8, 14], "rho": [25, 40]}, "system.max_calls": 5000}
model = dynlearn.fit(lorenz, [-5.8, -8.2, 19.5], dt=0.02, model="quadratic", overrides=keys)

# Short windows, each with a start of its own, keep chaos out of the gradient.
times = 0.02 * np.arange(2100)
path = solve_ivp(lorenz, (0, 42), [-5.8, -8.2, 19.5], t_eval=times, args=(11.5, 33), rtol=1e-9).y.T
noisy = path + 0.4 * np.random.default_rng(32).normal(size=path.shape)
seen = torch.tensor(noisy).reshape(100, 21, 3)
starts = seen[:, 0].clone().requires_grad_()
guess = torch.tensor([9.0, 27.0], dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([starts, guess], max_iter=40, line_search_fn="strong_wolfe")
guesses = []


def misfit():
    optimizer.zero_grad()
    run = dynlearn.rollout(model, starts, 20, parameters={"sigma": guess[0], "rho": guess[1]})
    loss = (run.states - seen).square().sum()
    loss.backward()
    guesses.append(guess.tolist())
    return loss


optimizer.step(misfit)
print("σ = {:.3f} and ρ = {:.3f}".format(*guess.tolist()))

figure, axes = plt.subplots(1, 2, figsize=(9, 2.6), layout="constrained")
for panel, values, name, true in zip(axes, np.transpose(guesses), "σρ", (11.5, 33), strict=True):
    panel.axhline(true, color="k", lw=0.8, ls="--")
    panel.plot(values, ".-")
    panel.set(xlabel="rollouts", ylabel=name)
figure.savefig("recover.png", dpi=110)

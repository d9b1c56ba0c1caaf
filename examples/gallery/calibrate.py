"""Two parameters, estimated from long-time statistics alone."""

import torch

import dynlearn


def lorenz(t, u, sigma=10.0, rho=28.0):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


u0 = [-5.8, -8.2, 19.5]
keys = {"system.vary": {"sigma": [8, 14], "rho": [24, 34]}}
model = dynlearn.fit(lorenz, u0, dt=0.01, model="quadratic", overrides=keys)


def moments(u):
    return torch.cat([u, u**2], 1)


truth = dynlearn.make_system("lorenz63", sigma=11.5, rho=31)
target = dynlearn.average(truth, moments, u0, time=2000.0).value

found = dynlearn.calibrate(model, moments, target, u0, target_time=2000.0)
for name, value in found.parameters.items():
    print(f"{name} = {value:.3f} ± {found.errors[name]:.3f}")
found.plot("calibrate.png")

"""A long-time average: `python examples/questions/average.py`.

Expected: z averages 23.55.
"""

import dynlearn


def lorenz(t, u, sigma=10.0, rho=28.0):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


u0 = [-5.8, -8.2, 19.5]
model = dynlearn.fit(lorenz, u0, dt=0.01)

mean = dynlearn.average(model, lambda u: u[:, 2], [u0] * 64, time=1000.0)
print(f"z averages {mean.value:.3f} ± {mean.error:.3f}")
mean.plot("average.png")

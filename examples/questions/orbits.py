"""Orbits of the true system: `python examples/questions/orbits.py`.

Expected: six, of periods 1.55865221, 2.30590726 (two), 3.02358370 (two) and 3.08427678.
"""

import dynlearn


def lorenz(t, u, sigma=10.0, rho=28.0):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


u0 = [-5.8, -8.2, 19.5]
model = dynlearn.fit(lorenz, u0, dt=0.01)

orbits = dynlearn.periodic_orbits(model, u0, max_period=3.2, reference=lorenz)
for orbit in orbits:
    print(f"{orbit.period:.8f}  verified: {orbit.verified}, in {orbit.calls} calls")
orbits.plot("orbits.png")

"""The periodic orbits of a simulator, found on its surrogate and then verified."""

import dynlearn


def lorenz(t, u, sigma=10.0, rho=28.0):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


u0 = [-5.8, -8.2, 19.5]
model = dynlearn.fit(lorenz, u0, dt=0.01, model="mlp")

orbits = dynlearn.periodic_orbits(model, u0, max_period=3.2, reference=lorenz)
for orbit in orbits:
    checked = "verified" if orbit.verified else "NOT verified"
    print(f"Period {orbit.period:.8f}: {checked} in {orbit.calls} calls")
orbits.plot("orbits.png")

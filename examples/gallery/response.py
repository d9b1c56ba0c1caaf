"""How the average of z responds to the parameter rho."""

import dynlearn


def lorenz(t, u, sigma=10.0, rho=28.0):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


u0 = [-5.8, -8.2, 19.5]
model = dynlearn.fit(lorenz, u0, dt=0.01, model="mlp", overrides={"system.vary": {"rho": [24, 34]}})

slope = dynlearn.response(model, lambda u: u[:, 2], "rho", u0, at=28.0)
print(f"d⟨z⟩/dρ = {slope.value:.3f} ± {slope.error:.3f}")
slope.plot("response.png")

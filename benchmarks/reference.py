"""The built-in systems' own spectra and moments, from long float64 runs."""

import torch

import dynlearn
from benchmarks.published import publish
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.tangents import Orbits
from dynlearn.dynamics.time_series.means import serial_estimate

# System, parameters, step, time units, members, exponents.
CASES = [
    ("lorenz96", {"F": 10}, 0.0025, 2000, 2, 20),
    ("lorenz96", {"F": 20}, 0.0025, 2000, 1, 20),
    ("lorenz63", {}, 0.01, 1000, 32, 3),
    ("rossler", {}, 0.05, 5000, 32, 3),
    ("lorenz96_single", {}, 0.02, 500, 8, 40),
    ("ks", {}, 0.25, 5000, 8, 10),
]


def main() -> None:
    rows = []
    for kind, parameters, dt, duration, members, k in CASES:
        system, steps = dynlearn.make_system(kind, **parameters), round(duration / dt)
        solver = "rk4" if system.solver == "tsit5" else system.solver
        starts = system.initial_states(members, torch.Generator().manual_seed(0))
        orbits = Orbits(system.flow(Integrator(solver, dt)), starts)
        orbits.run(steps // 20, stride=steps)
        result = dynlearn.lyapunov_spectrum(
            system, orbits.z[:, 0], dt, steps, steps // 50, k, solver=solver
        )
        label = {
            "system": " ".join([kind, *(f"{key}={x}" for key, x in parameters.items())]),
            "members": members,
            "duration": duration,
        }
        for i, (value, error) in enumerate(zip(result.mean, result.mean_error, strict=True), 1):
            rows.append(label | {"quantity": f"λ{i}", "value": float(value), "error": float(error)})
        if system.space.lattice:
            states = orbits.run(steps, stride=steps // 10_000)[0][
                ..., : system.space.compared
            ].flatten(1)
            mean, mean_error = serial_estimate(states.mean(1).numpy())
            variance, error = serial_estimate((states - mean).square().mean(1).numpy())
            rows.append(label | {"quantity": "mean", "value": mean, "error": mean_error})
            rows.append(
                label
                | {"quantity": "std", "value": variance**0.5, "error": error / 2 / variance**0.5}
            )
    publish("reference", rows, "python -m benchmarks.reference")


if __name__ == "__main__":
    main()

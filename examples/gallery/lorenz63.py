"""A network learns Lorenz 63 by the paper's method, randomized Jacobian matching."""

import matplotlib.pyplot as plt

import dynlearn

model = dynlearn.fit("lorenz63", method="mcjac", seed=32, overrides={"evaluation": "quick"})
metrics = model.record.metrics
print("Verdict:", model.record.verdict["outcome"])
for side in ("learned", "reference"):
    value, error = metrics[f"lyapunov/{side}"][0], metrics[f"lyapunov/{side}_se"][0]
    print(f"Largest Lyapunov exponent, {side}: {value:.3f} ± {error:.3f}")

sides = {"the Lorenz 63 equations": dynlearn.make_system("lorenz63"), "the network": model}
figure, axes = plt.subplots(1, 2, figsize=(8, 2.9), sharex=True, sharey=True, layout="constrained")
for panel, (name, dynamics), colour in zip(axes, sides.items(), ("0.2", "C0"), strict=True):
    x, y, z = dynlearn.rollout(dynamics, [[-5.8, -8.2, 19.5]], steps=10_000, dt=0.01).states[0].T
    panel.plot(x, z, color=colour, linewidth=0.3)
    panel.set(title=f"100 time units of {name}", xlabel="x")
axes[0].set_ylabel("z")
figure.savefig("lorenz63.png", dpi=110)

"""The product's work, written once against an array library: JAX, or plain torch.func.

Nothing here calls dynlearn, except for the solver's coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dynlearn.dynamics.runge_kutta import TABLEAUS

Function = Callable[..., Any]
K, J = 36, 10


@dataclass(frozen=True)
class Peer:
    xp: Any  # jax.numpy or torch
    func: Any  # jax or torch.func
    problem: dict[str, Any]

    def network(self, layers: Any, x: Any) -> Any:
        scaling = self.problem["scaling"]
        x = (x - scaling[0]) / scaling[1]
        for weight, bias in layers[:-1]:
            x = self.xp.tanh(x @ weight + bias)
        return (x @ layers[-1][0] + layers[-1][1]) * scaling[3] + scaling[2]

    def true_part(self, u: Any) -> Any:
        """Lorenz 63, or the advection at the middle of a five-wide window."""
        x, y, z = u[..., 0], u[..., 1], u[..., 2]
        if self.problem["system"] == "lorenz96":
            return (y * (u[..., 3] - x))[..., None]
        return self.xp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)

    def inputs(self, u: Any) -> Any:
        if self.problem["system"] == "lorenz63":
            return u
        return self.xp.stack(
            [self.xp.roll(u[..., :K], shift, -1) for shift in (2, 1, 0, -1, -2)], -1
        )

    def field(self, part: Function, u: Any) -> Any:
        if self.problem["system"] == "lorenz63":
            return part(u)
        xp, slow, fast = self.xp, u[..., :K], u[..., K:].reshape(*u.shape[:-1], K, J)
        advection = xp.roll(fast, -1, -1) * (xp.roll(fast, -2, -1) - xp.roll(fast, 1, -1))
        fast_rate = 10 * (slow[..., None] / J - J * advection - fast)
        slow_rate = part(self.inputs(u))[..., 0] + 10 - slow - fast.mean(-1)
        return xp.concatenate([slow_rate, fast_rate.reshape(*u.shape[:-1], K * J)], -1)

    def advance(self, part: Function, u: Any) -> Any:
        h = self.problem["dt"] / self.problem["substeps"]
        for _ in range(self.problem["substeps"]):
            slopes, stage = [], u
            for weights in TABLEAUS[self.problem.get("solver", "tsit5")]:
                slopes.append(self.field(part, stage))
                stage = u + h * sum(a * slope for a, slope in zip(weights, slopes, strict=True))
            u = stage
        return u

    def rollout(self, part: Function, u: Any) -> Any:
        states = [u]
        for _ in range(self.problem["m"]):
            states.append(self.advance(part, states[-1]))
        return self.xp.stack(states, 1)

    def loss(self, layers: Any, starts: Any) -> Any:
        """`starts` holds the nominal states and then, for `mcjac`, the perturbed ones."""
        problem, func, size = self.problem, self.func, self.problem["size"]
        batch, weights = problem["batch"], problem["weights"]

        def learned(x: Any) -> Any:
            return self.network(layers, x)

        true = self.rollout(self.true_part, starts)
        error = ((self.rollout(learned, starts) - true)[..., :size]) ** 2
        total = error[:batch].mean()
        if weights["alpha_mc"]:
            total = total + weights["alpha_mc"] * error[batch:].mean()
        states = true[-batch:].reshape(-1, true.shape[-1])
        inputs = self.inputs(states)
        inputs = inputs.reshape(-1, inputs.shape[-1])
        # A stencil has one output, for which reverse mode is the cheaper.
        first = func.jacrev if problem["system"] == "lorenz96" else func.jacfwd
        terms = [(weights["alpha_jac"] + weights["alpha_mcjac"], first, size**2)]
        if weights["alpha_hes"]:
            terms.append((weights["alpha_hes"], lambda f: func.jacfwd(func.jacrev(f)), size**3))
        for weight, derivative, entries in terms:
            gap = func.vmap(derivative(learned))(inputs) - func.vmap(derivative(self.true_part))(
                inputs
            )
            total = total + weight * (gap**2).sum() / (len(states) * entries)
        return total + problem["penalty"] * sum((x**2).sum() for layer in layers for x in layer)

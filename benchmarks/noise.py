"""Gaussian, antithetic and Sobol perturbations at equal simulator calls, on Lorenz 63.

It chooses the default recipe's noise, so it runs on tuning seeds.
"""

from dataclasses import replace

import torch

from benchmarks.published import publish
from benchmarks.training import trained
from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation.evaluator import evaluate
from dynlearn.numerics.jit import limit_threads
from dynlearn.pipeline.prepare import generator_for
from dynlearn.training.module import NeuralODE

KINDS = ("gaussian", "antithetic", "sobol")
STEPS, DRAWS = 1500, 200


def gradient_variance(module: NeuralODE, kind: str) -> float:
    """Summed over the weights, across fresh batches of states and perturbations."""
    experiment, objective = module.run, module.objective
    objective = replace(objective, method=replace(objective.method, noise=kind))
    gradients, states = [], experiment.training.states
    for draw in range(DRAWS):
        generator = generator_for(draw)
        rows = torch.randint(len(states), (module.settings.data.batch_size,), generator=generator)
        loss = objective.total(objective.terms(objective.targets(states[rows], generator)))
        parts = torch.autograd.grad(loss, list(module.parameters()))
        gradients.append(torch.cat([part.flatten() for part in parts]))
    return float(torch.stack(gradients).var(0).sum())


def main() -> None:
    rows = []
    for seed in range(1, 6):
        common = (f"seed={seed}", f"trainer.max_steps={STEPS}", "evaluation.diagnostics=[heldout]")
        modules = {kind: trained(*common, f"method.noise={kind}") for kind in KINDS}
        for kind, module in modules.items():
            metrics = evaluate(module.run, module.model, Workers()).metrics
            # All three are measured on one model, so that only the noise differs.
            variance = gradient_variance(modules["gaussian"], kind)
            losses = {key: metrics[key] for key in ("heldout/data", "heldout/jac")}
            rows.append({"noise": kind, "seed": seed, "gradient_variance": variance, **losses})
    publish("noise", rows, "python -m benchmarks.noise")


if __name__ == "__main__":
    with limit_threads(1):
        main()

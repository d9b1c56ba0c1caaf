"""Running the diagnostics on a model. Training's callback and `evaluate` both come here."""

import numpy as np
import torch

from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import local, robustness, rollouts
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.verdict import reach_verdict
from dynlearn.experiment.setup import Experiment
from dynlearn.numerics.composite import Hybrid

# What each name in `evaluation.diagnostics` runs, and whether it needs a reference field.
DIAGNOSTICS = {
    "heldout": (local.heldout, False),
    "rollouts": (rollouts.on_attractor, False),
    "derivatives": (local.derivatives, True),
    "forecast": (rollouts.forecast, False),
    "off_attractor": (rollouts.off_attractor, True),
    "cross_loss": (local.cross_loss, True),
    "small_dt": (local.small_dt, True),
    "cross_spectrum": (robustness.cross_spectrum, True),
    "curvature_length": (robustness.curvature_length, True),
    "power": (rollouts.power, False),
    "capture": (robustness.directional_capture, True),
    "random_capture": (robustness.random_capture, False),
}


def evaluate(experiment: Experiment, model: Hybrid, workers: Workers) -> Results:
    context, system = Context(experiment, model, workers), experiment.system
    results = Results(names=system.names, lattice=system.lattice)
    # A diverged rollout is counted and reported, so NumPy need not warn about its NaNs.
    with torch.no_grad(), np.errstate(all="ignore"):
        for name, (measure, needs_field) in DIAGNOSTICS.items():
            wanted = name in experiment.settings.evaluation.diagnostics
            if wanted and (system.has_field or not needs_field):
                measure(context, results)
    results.metrics |= {f"simulator/{key}": value for key, value in system.cost().items()}
    results.verdict = reach_verdict(results.metrics)
    return results

"""The paper's curvature lengths on Lorenz 96: trained at F = 10, and run at F = 20.

`python -m benchmarks.claims` makes these rows too.
"""

import numpy as np
import torch

from benchmarks.rows import Row
from benchmarks.training import build, trained
from dynlearn.evaluation import robustness
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.derivatives import hessian_errors
from dynlearn.evaluation.statistics.workers import Workers

SETTINGS = ("system=lorenz96", "trainer.max_steps=200")
ROLLOUT = ("evaluation.members=1", "evaluation.duration=100")


def curvature_row(method: str, seed: int = 32) -> Row:
    source = trained(*SETTINGS, f"method={method}", f"seed={seed}")
    forced = build(*SETTINGS, *ROLLOUT, "system.F=20")
    forced.model.learned.load_state_dict(source.model.learned.state_dict())
    context, results = Context(forced.run, forced.model, Workers()), Results([], lattice=True)
    with torch.no_grad(), np.errstate(all="ignore"):
        context.reference = context.reference_ensemble(context.starts, 0, "Reference")
        context.learned = context.learned_ensemble(context.starts, 0, "Rollout")
        robustness.curvature_length(context, results)
        states = context.tensor(context.reference.snapshots[0, ::4, : context.space.read])
        results.add("", hessian_errors(*context.compared, states, context.probe))
    kept = ("curvature_length/", "hessian_error")
    learned, true = context.learned, context.reference
    return {key: x for key, x in results.metrics.items() if key.startswith(kept)} | {
        "method": method,
        "finite": bool(learned.finite[0]),
        "largest": float(abs(np.stack([learned.low, learned.high])).max()),
        "true_largest": float(abs(np.stack([true.low, true.high])).max()),
    }

"""The paper's claims, on Lorenz 63 over 20 seeds: `python -m benchmarks.claims`.

The models are the default recipe's, stopped at about the paper's held-out losses. Seeds below 32
chose the sizes. Rows are made and published a seed at a time, so a partial study is balanced.
The same command measures Lorenz 96's curvature lengths.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from benchmarks.capture_margin import capture_threshold
from benchmarks.curvature_length import curvature_row
from benchmarks.rows import Row, run_rows
from benchmarks.training import build, trained
from dynlearn.dynamics._kernels.jit import limit_threads
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.evaluation import local, robustness
from dynlearn.evaluation.context import CAPTURE, Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.statistics.capture import CaptureRule
from dynlearn.evaluation.statistics.curvature import hessian_norms
from dynlearn.evaluation.statistics.ensemble import Ensemble
from dynlearn.evaluation.statistics.failures import Limits, classify, find_outliers
from dynlearn.evaluation.statistics.moments import lobe_bias
from dynlearn.evaluation.statistics.spectrum import compare_spectra
from dynlearn.evaluation.statistics.wasserstein import marginal_distances
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.systems.base import normal

COMMAND = "python -m benchmarks.claims"
SEEDS = range(32, 52)
CROSS_SEEDS = SEEDS[:5]  # a crossed flow is not compiled, and doubles the cost of a run
PAPERS_METHODS = ("naive", "mc", "jac", "hes", "mcjac")
METHODS = {
    **{name: (f"method={name}",) for name in PAPERS_METHODS},
    # `hes`, with its Hessian term moved to the perturbed states at the same weight.
    "mches": ("method=hes", "method.alpha_hes=0", "method.alpha_mches=10"),
}
ROLLOUTS, WITH_EXPONENTS, SCANNED = 1000, 64, 500
DISPLACEMENTS = (0, 1, 2, 4, 6, 8, 12, 16, 24)
SETTINGS = (
    "system=lorenz63",
    "trainer.max_steps=200",
    "system.rollout_dt=0.04",  # for the model and the true system alike
    f"evaluation.members={WITH_EXPONENTS}",
    "evaluation.heldout=4000",
)


@dataclass(frozen=True)
class Trial:
    """What every model meets: the true system's rollouts, and the states of the capture scans."""

    context: Context
    starts: Tensor
    rollouts: Ensemble
    limits: Limits
    rule: CaptureRule
    corridor: Tensor  # states that pass near the origin
    directions: dict[str, Tensor]

    def lost(self, rollouts: Ensemble) -> np.ndarray:
        """Which rollouts fail by the paper's limits, or end captured by its rule."""
        tails = rollouts.samples[:, rollouts.times[0] > 0.9 * self.context.duration]
        return (classify(rollouts, self.limits).kinds >= 0) | self.rule.captured(tails)

    def thresholds(self, flow: Flow) -> Row:
        return {
            f"threshold/{name}": capture_threshold(flow, self.corridor, x, DISPLACEMENTS, self.rule)
            for name, x in self.directions.items()
        }

    def paired_distance(self, rollouts: Ensemble, kept: np.ndarray) -> float:
        bounds = self.context.plan.bounds
        pairs = marginal_distances(rollouts, self.rollouts, kept, bounds, pooled=False)
        return float(np.linalg.norm(pairs, axis=1).mean())


def with_further(first: Ensemble, further: Ensemble) -> Ensemble:
    """Both, without λ₁ in each window, which only the `first` have."""
    arrays = first.arrays() | {"stretches": first.stretches[:, :0]}
    return Ensemble(**arrays).joined(further)


@cache
def trial() -> Trial:
    module = build(*SETTINGS)
    run, context = module.run, Context(module.run, module.model, Workers())
    protocol, pool = context.system.capture, run.validation.states
    assert protocol is not None
    starts = context.attractor_states(ROLLOUTS - WITH_EXPONENTS, first=WITH_EXPONENTS)
    rollouts = with_further(context.reference, context.reference_ensemble(starts, 0, "Reference"))
    support = KDTree(run.training.states.numpy())
    rule = CaptureRule(support, np.ones(3), protocol.localised_radius, protocol.support_distance)
    corridor = spread_evenly(pool[pool[:, protocol.coordinate] < protocol.below], SCANNED)
    random = normal(context.generator(CAPTURE), SCANNED, 3)
    directions = {
        "down": -torch.eye(3)[protocol.coordinate],
        "random": random / random.norm(dim=1, keepdim=True),
    }
    limits = context.limits_from([context.reference, rollouts])
    return Trial(context, starts, rollouts, limits, rule, corridor, directions)


def long_run(first: Ensemble, further: Ensemble) -> Row:
    """Of the rollouts with exponents and the others. Lost ones are left out of the distances."""
    shared, rollouts = trial(), with_further(first, further)
    lost, reference = shared.lost(rollouts), shared.context.reference
    outlying = find_outliers(first, reference, shared.limits) | lost[:WITH_EXPONENTS]
    row: Row = {
        "outliers": int(lost.sum()),
        # What the others' lack of exponents would have hidden, had these been among them.
        "outliers_by_lambda1_alone": int((outlying & ~lost[:WITH_EXPONENTS]).sum()),
    }
    if not lost.all():
        row["w1"] = shared.paired_distance(rollouts, ~lost)
        row["lobe_bias"] = lobe_bias(rollouts, shared.rollouts, ~lost, axis=0).bias
    if not outlying.all():
        spectra = compare_spectra(first.exponents[~outlying], reference.exponents)
        row["mse"] = spectra.mse
        row |= {f"w1_lambda{i}": x for i, x in enumerate(spectra.w1, 1)}
    return row


def floor() -> Row:
    """The true system in the place of a model, from other starts."""
    shared = trial()
    context = shared.context
    starts = context.attractor_states(ROLLOUTS, second_set=True)
    first = context.reference_ensemble(starts[:WITH_EXPONENTS], 3, "Floor")
    further = context.reference_ensemble(starts[WITH_EXPONENTS:], 0, "Floor")
    return long_run(first, further) | shared.thresholds(context.true_flow)


def diagnostics(context: Context, m: int, seed: int) -> Row:
    """The paper has its further tables for m = 1 alone."""
    results = Results([], lattice=False)
    local.heldout(context, results)
    if m == 1:
        local.cross_loss(context, results)
        local.small_dt(context, results)
    if m == 1 and seed in CROSS_SEEDS:
        robustness.cross_spectrum(context, results)
    found = results.metrics
    losses = [key for key in found if key.startswith(("heldout/", "cross_loss/"))]
    row = {key: found[key] for key in losses if not key.endswith("_se")}
    row |= {key.removesuffix("_median"): x for key, x in found.items() if key.endswith("_median")}
    ratios = zip(found.get("small_dt/dt", ()), found["small_dt/ratio"] or (), strict=True)
    norms = hessian_norms(context.compared[0], context.run.validation.states, context.probe, 2000)
    row |= {"hessian_norm/mean": float(norms.mean()), "hessian_norm/std": float(norms.std())}
    return row | {f"small_dt/{dt:g}": x for dt, x in ratios}


def evaluated(method: str, m: int, seed: int) -> Row:
    module = trained(*SETTINGS, *METHODS[method], f"m={m}", f"seed={seed}")
    with torch.no_grad(), np.errstate(all="ignore"):
        shared, context = trial(), Context(module.run, module.model, Workers())
        context.starts, context.reference = shared.context.starts, shared.context.reference
        context.plan = shared.context.plan
        further = context.learned_ensemble(shared.starts, 0, "Rollouts")
        row = long_run(context.learned, further) | shared.thresholds(context.learned_flow)
        return row | diagnostics(context, m, seed)


def make(key: str) -> Row:
    if key == "truth":
        with torch.no_grad():
            return {"method": key} | floor()
    method, m, seed = key.split("-")
    return {"method": method, "m": int(m), "seed": int(seed)} | evaluated(method, int(m), int(seed))


def cases(m: int, seed: int) -> list[str]:
    return [f"{method}-{m}-{seed}" for method in METHODS]


def main() -> None:
    run_rows("claims_lorenz96", COMMAND, PAPERS_METHODS, curvature_row)
    groups = [["truth"], *(cases(m, seed) for m in (1, 2) for seed in SEEDS)]
    keys = [key for group in groups for key in group]
    for group in groups:
        run_rows("claims", COMMAND, keys, make, only=group)


if __name__ == "__main__":
    with limit_threads(1):
        main()

"""The paper's three measures of a model that is still in training. They cost no calls."""

import math
from functools import cached_property

import numpy as np

from dynlearn.diagnostics.curvature import hessian_norms
from dynlearn.diagnostics.statistics import mean
from dynlearn.diagnostics.wasserstein import compare_measures
from dynlearn.diagnostics.workers import Workers
from dynlearn.evaluation import fields, steps
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.family import at_values
from dynlearn.evaluation.long_run import long_run
from dynlearn.evaluation.reference import learned_from
from dynlearn.evaluation.results import Results
from dynlearn.numerics.flow import Step
from dynlearn.numerics.probe import Probe
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.run import Run

HESSIAN_STATES = 256


class Monitor:
    """Measures a `model` of a `run` as it is now, on one set of rollouts that `workers` share.

    A rollout that diverges is left out, and a measure is NaN if none is left. A built-in system's
    long run is the reference; of any other it is the states that training has seen. Varied
    parameters are at the middle of their ranges.
    """

    def __init__(self, run: Run, model: Surrogate, workers: Workers) -> None:
        system, values = run.system, None
        if system.space.parameters and not system.recorded:
            values = system.space.trial_values().mean(0)
            run = at_values(run, values)
        self.context = Context(run, run.whole(model), workers, system.simulator is None, values)

    @cached_property
    def _long_run(self) -> Results:
        """Of a model that is judged by its statistics."""
        self.context.truth, results = learned_from(self.context), Results([], False)
        long_run(self.context, results)
        return results

    def failed(self) -> float:
        """The share of the rollouts that are left out."""
        if self.context.exact:
            return 1 - self.context.learned.finite.mean()
        return (
            self._long_run.metrics["failures/total"] / self._long_run.metrics["lyapunov/rollouts"]
        )

    def lambda1(self) -> float:
        """The largest Lyapunov exponent."""
        context = self.context
        if context.exact:
            return float(mean(context.learned.exponents[context.learned.finite, 0]))
        if context.system.along_path:
            (fields.twins if context.space.grid else steps.exponents)(context, self._long_run)
        return (self._long_run.metrics["lyapunov/learned"] or [math.nan])[0]

    def w1(self) -> float:
        """The distance between the two sides' distributions: `w1/paired`, or else `closure/w1`."""
        context = self.context
        if not context.exact:
            return self._long_run.metrics.get("closure/w1") or math.nan
        ours, bounds = context.learned, context.plan.bounds
        return compare_measures(ours, context.reference, ours.finite, bounds, context.scale).paired

    def hessian_norm(self) -> float:
        """Its mean along the model's rollouts. Along a path it is a step's, at true states."""
        context = self.context
        if not context.has_hessians:
            return math.nan
        if context.exact:
            field, probe = context.compared[0], context.probe
            states = context.learned.settled(context.learned.finite, context.space.read)
        else:
            field = Step(context.learned_flow, context.run.scale)
            probe = Probe.between(field, field, None, context.space.compared)
            states = np.concatenate([context.stacked(x) for x in learned_from(context).runs])
        return float(mean(hessian_norms(field, context.tensor(states), probe, HESSIAN_STATES)))

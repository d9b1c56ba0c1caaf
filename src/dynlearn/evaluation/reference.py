"""The true states that a model is compared with: a long run, a paid path, a record or a file."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from dynlearn.dynamics.time_series.climate import BLOCKS
from dynlearn.evaluation.deadline import OutOfTime
from dynlearn.evaluation.statistics.ensemble import Ensemble
from dynlearn.sampling.pipeline.reference import read_reference

if TYPE_CHECKING:
    from dynlearn.evaluation.context import Context

TRUTH_SHARE = 0.5  # of the time that is left, which the simulator's long run may take


@dataclass(frozen=True)
class Reference:
    """Unbroken runs of true rows. A row is what is observed, then any parameters and the time."""

    runs: list[ndarray]  # each [time, row]
    long: bool  # it shows the long run. Otherwise it is only the path that was learned from
    every: int | None = 1  # steps from one row to the next; None if that is not known
    unseen: bool = False  # it is steps of the simulator that training never saw


def learned_from(context: "Context") -> Reference:
    """All of a record, or the simulator's path at the parameters that the `context` has."""
    run, space = context.run, context.space
    if context.system.recorded and context.system.along_path:
        return Reference(run.sampler.paths, long=True)
    if context.system.recorded:
        return Reference(run.rows(run.training) + run.rows(run.validation), long=True)
    runs = [x[:, space.compared - context.columns :] for x in run.sampler.paths]
    if context.values is not None:
        own = space.varied
        spreads = space.full_scale(context.values[:0])[: len(context.values)].numpy()
        gaps = [
            abs((x[0, own] - context.values.numpy()) / spreads).max() for x in run.sampler.paths
        ]
        runs = [x for x, gap in zip(runs, gaps, strict=True) if gap <= min(gaps) + 1e-6]
    return Reference(runs, long=False, every=1 if context.system.along_path else None)


def settled_samples(ensemble: Ensemble) -> list[ndarray]:
    """Each member's thinned states after the transient, `[time, n]`."""
    return list(ensemble.samples[:, ensemble.times[0] > 0].astype(float))


def _simulated(context: "Context") -> ndarray | None:
    section, sampler = context.settings, copy.copy(context.run.sampler)
    sampler.progress = context.deadline.after(TRUTH_SHARE).bounding(context.workers.progress)
    # Every point of a grid is a sample, so one run will do.
    members = section.members if context.space.grid is None else 1
    steps = max(context.steps(section.duration), 4 * BLOCKS // members, 16)
    with suppress(OutOfTime):
        return sampler.true_runs(members, context.steps(section.transient), steps, context.values)
    context.deadline.cut_short = True
    return None


def reference_for(context: "Context") -> Reference:
    """The best reference that the run of this `context` can have."""
    section, known = context.run.settings.system, learned_from(context)
    if section.reference is not None:
        system, stepwise = context.run.problem.system, known.every == 1
        states, every = read_reference(section, system, known.runs[0], stepwise)
        return Reference([states], long=True, every=every)
    if not context.exact:
        runs = _simulated(context)
        return known if runs is None else Reference(list(runs), long=True, unseen=True)
    # The two sides are compared at the moments at which the model's rollouts were sampled.
    every = round(float(np.diff(context.watched.times[0, :2])[0]) / context.dt)
    if context.measured:
        return Reference(settled_samples(context.all_reference), long=True, every=every)
    if context.system.recorded:
        return Reference([x[::every] for x in known.runs], True, every)
    return known

"""Long-time averages, with errors that allow for correlation in time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from dynlearn.analysis.frame import Frame
from dynlearn.analysis.questions.ensemble import Members, Observable, Sums
from dynlearn.analysis.questions.figure import BLUE, GREY, Drawn, with_errors
from dynlearn.dynamics.base import Dynamics
from dynlearn.errors import notice

KEPT_SUMS = 128  # of each member, over successive blocks of time
GROUPS, FEWEST_GROUPS = 32, 8  # nearly independent means, from whose scatter the error comes
CORRELATED = 0.3  # between successive quarters of a batch; below it the error is within 5%
DRIFT = 6  # standard errors, which chance gives about once in 10,000 averages
DISAGREEMENT = 30  # times the variance that members on one attractor would have
NEGLIGIBLE = 1e-4  # a relative difference that is not worth a notice


@dataclass(frozen=True)
class Average(Drawn):
    """What `average` returns.

    Attributes:
        value: A number, or `[k]`. It is NaN if every member failed.
        error: Its standard error. The 95% interval is `value ± 1.96 * error`.
        failed: `[members]`: those that are left out.
        outside: `[members]`: those that left the region that was learned.
        members: `[members, k]`: each one's own average, or NaN if it failed.
        times: `[blocks]`, counted from the end of the transient.
        history: `[blocks, k]`: the average up to each of those times.
    """

    value: Any
    error: Any
    failed: Tensor = field(repr=False)
    outside: Tensor = field(repr=False)
    members: Tensor = field(repr=False)
    times: Tensor = field(repr=False)
    history: Tensor = field(repr=False)

    def _titles(self) -> list[str]:
        return [f"average {x}" for x in with_errors(self.value, self.error)]

    def _draw(self, axes: Any, panel: int) -> None:
        value, error = (float(np.ravel(x)[panel]) for x in (self.value, self.error))
        shown = slice(len(self.times) // 16, None)  # the first few would set the axis
        times = self.times[shown].numpy()
        band = 1.96 * error * np.sqrt(times[-1] / times)
        axes.fill_between(times, value - band, value + band, color=GREY, alpha=0.25, lw=0)
        axes.axhline(value, color=GREY, lw=0.8)
        axes.plot(times, self.history[shown, panel], color=BLUE)
        axes.set(xlabel="time", ylabel="average so far, 95% band")


def student(freedom: int) -> float:
    """What widens an error from few samples, so that ±1.96 errors is still a 95% interval."""
    return float(stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975))


def _deviations(found: Sums, batches: int) -> np.ndarray:
    """`[members, batches, k]`: what each batch adds to the sum, beyond the overall mean."""
    excess = found.sums - found.weights[:, None] * found.means.mean(0)
    return excess.reshape(len(excess), batches, -1, excess.shape[2]).sum(2)


def _correlated(found: Sums, batches: int) -> bool:
    x = _deviations(found, 4 * batches)
    return bool(((x[:, 1:] * x[:, :-1]).sum((0, 1)) > CORRELATED * np.square(x).sum((0, 1))).any())


def _error(found: Sums) -> np.ndarray:
    """From the scatter between members. Few members are each cut into long batches of time."""
    members = len(found.sums)
    batches = 2 ** max(math.ceil(math.log2(GROUPS / members)), 0)
    while batches > 1 and members * batches >= 2 * FEWEST_GROUPS and _correlated(found, batches):
        batches //= 2
    groups, squares = members * batches, np.square(_deviations(found, batches)).sum((0, 1))
    error = np.sqrt(squares * groups / (groups - 1)) / (members * found.weights.sum())
    if batches > 1 and _correlated(found, batches) and _matters(error, found).any():
        notice(
            "The observable stays correlated for much of the run, so the error may be too small. "
            f"Give a longer time, or {GROUPS} or more members."
        )
    return student(groups - 1) * error


def _matters(difference: np.ndarray, found: Sums) -> np.ndarray:
    """Which of `[k]` differences are more than what is left of a transient that has died out."""
    return abs(difference) > NEGLIGIBLE * abs(found.means).mean(0)


def _notice_doubts(found: Sums, error: np.ndarray) -> None:
    """Say so if the average depends on when it is taken, or on the start."""
    x = _deviations(found, 32) / found.weights.reshape(32, -1).sum(1)[:, None]
    early, late = x[:, 1:9].mean(0), x[:, 15:31].mean(0)  # the faded ends are left out
    drift, noise = early.mean(0) - late.mean(0), late.std(0, ddof=1) * math.sqrt(1 / 8 + 1 / 16)
    # The scatter in time is too small for a slow observable, and the error for members in phase.
    if ((abs(drift) > DRIFT * np.maximum(noise, 2 * error)) & _matters(drift, found)).any():
        notice(
            "The average is still drifting: the start of the run differs from its second half. "
            "Give a longer transient."
        )
    if len(x) > 1:
        between, within = found.means.var(0, ddof=1), x[:, 1:31].var(1, ddof=1).mean(0) / 30
        if ((between > DISAGREEMENT * within) & _matters(np.sqrt(between), found)).any():
            notice(
                "The members' averages disagree, so the result depends on u0. They are on "
                "different attractors, or time is too short for them to mix. See .members."
            )


def average(
    model: Dynamics,
    observable: Callable[[Tensor], Tensor],
    u0: Any,
    time: float = 1000.0,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    transient: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Average:
    """The long-time average of an observable, streamed so that memory does not grow with time.

    Members that fail are left out whole, marked in the result and counted in a `Notice`.

    Args:
        model: What `fit`, `load` or `make_system` returns.
            A reduced model takes whole states, and gives them to the observable.
        observable: Maps states `[n, d]` to `[n]` or `[n, k]`, as tensors. It sees every step.
        u0: The members' starts, `[members, d]`, or `[d]` for one. They may all be the same.
        time: For how long each member is averaged, after its transient.
        parameters: For each varied parameter a number, or `[members]` values. By default, the
            value that the model was loaded with.
        seed: Of the model's noise, and of a nudge of 1e-5 that makes the members independent.
        transient: The time to discard first. By default, about fifty typical oscillations.
        dt: The step's length; by default the run's `system.dt`.
        progress: Whether to show bars.

    Returns:
        The `value`, its `error`, and which members `failed`. `plot()` shows the convergence.

    Raises:
        UserError: For a bad argument.
    """
    frame = Frame.of(model, u0)
    observed = Observable(observable, frame)
    ensemble = Members(frame.model, frame.starts, parameters, dt, seed, progress)
    steps = ensemble.steps("time", time, GROUPS)
    if transient is None:
        ensemble.settle(ensemble.oscillation())
    else:
        ensemble.settle(0, ensemble.steps("transient", transient, 0))
    with ensemble.progress("Average", steps) as tick:
        every = ensemble.sums(observed, steps, KEPT_SUMS, tick)
    ensemble.report()

    found = Sums(every.sums[~ensemble.failed], every.weights)
    history, error = np.full((KEPT_SUMS, observed.size), np.nan), np.full(observed.size, np.nan)
    if len(found.sums):
        with np.errstate(invalid="ignore"):  # a very short run has empty blocks
            history = found.sums.mean(0).cumsum(0) / found.weights.cumsum()[:, None]
        error = _error(found)
        _notice_doubts(found, error)
    times = np.arange(1, KEPT_SUMS + 1) * (steps * ensemble.dt / KEPT_SUMS)
    details = (ensemble.failed, ensemble.outside, every.means, times, history)
    return Average(
        observed.answer(history[-1]), observed.answer(error), *map(torch.from_numpy, details)
    )

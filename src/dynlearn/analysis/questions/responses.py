"""How a long-time average moves with a parameter, by regression over one ensemble."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dynlearn.analysis.frame import Frame
from dynlearn.analysis.questions.averages import student
from dynlearn.analysis.questions.ensemble import (
    Members,
    Observable,
    checked_values,
    finite_number,
    random_from,
    repeated,
)
from dynlearn.analysis.questions.figure import BLUE, GREY, ORANGE, Drawn, with_errors
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.given import positive_number, whole_number
from dynlearn.errors import RunFailed, UserError, notice

VALUES = 32  # of the parameter, which the members share out
WIDTHS = (0.1, 0.25)  # of the learned range, on each side; the second if the first is too noisy
DEGREE = 3  # a straight line's slope would be biased by the cubic term
ROUND, MOST_ROUNDS = 120, 4  # oscillations in a round of averaging, and rounds
PRECISION = 0.008  # the relative error at which no further round is taken
# An average is off the curve if it misses by so many of its errors, which chance does not give,
# and by this share of the change across the window, which a smooth bend does not.
JUMP_ERRORS, JUMP_SHARE = 5, 0.02


@dataclass(frozen=True)
class Response(Drawn):
    """What `response` returns.

    Attributes:
        value: The slope: a number, or `[k]`.
        error: Its standard error. The 95% interval is `value ± 1.96 * error`.
        smooth: False if the average jumps nearby. `value` is then only the trend across the jump.
        name: The parameter's.
        at: Its value.
        failed: `[members]`: those that are left out.
        values: `[n]`: the parameter's values that were tried.
        averages: `[n, k]`: the average at each.
        errors: `[n, k]`: their standard errors.
        curve: `[n, k]`: the fitted cubic there.
        jumps: `[n, k]`: which averages are off that curve.
        place: The parameter's value at which the average jumps or bends; None if it is smooth.
    """

    value: Any
    error: Any
    smooth: bool
    name: str
    at: float
    failed: Tensor = field(repr=False)
    values: Tensor = field(repr=False)
    averages: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)
    curve: Tensor = field(repr=False)
    jumps: Tensor = field(repr=False)
    place: float | None = field(default=None, kw_only=True)

    def _titles(self) -> list[str]:
        slopes = zip(with_errors(self.value, self.error), self.jumps.any(0), strict=True)
        return [f"no slope holds; trend {x}" if jumps else f"slope {x}" for x, jumps in slopes]

    def _names(self) -> list[str]:
        return [self.name]

    def _draw(self, axes: Any, panel: int) -> None:
        y, errors, off = (x[:, panel] for x in (self.averages, self.errors, self.jumps))
        axes.axvline(self.at, color=GREY, lw=0.8, ls="--")
        axes.plot(self.values, self.curve[:, panel], color=GREY)
        for chosen, colour in ((~off, BLUE), (off, ORANGE)):
            axes.errorbar(
                self.values[chosen], y[chosen], 1.96 * errors[chosen], fmt=".", color=colour
            )
        axes.set(xlabel=self.name, ylabel="average")


class _Fit(NamedTuple):
    slope: np.ndarray  # [k]
    error: np.ndarray  # [k]
    values: np.ndarray  # from here on, as in `Response`
    averages: np.ndarray
    errors: np.ndarray
    curve: np.ndarray
    jumps: np.ndarray

    def within(self, share: float) -> bool:
        """Whether each error is at most this share of its slope."""
        return bool((self.error <= share * abs(self.slope)).all())


def _fit(values: np.ndarray, runs: np.ndarray, at: float) -> _Fit:
    """A cubic through the `[runs, members, k]` averages of members with these `values`."""
    tried, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    pool = (group == np.arange(len(tried))[:, None]) / counts[:, None]
    averages = pool @ runs.mean(0)
    variances = pool @ runs.var(0, ddof=1) / (len(runs) * counts[:, None])
    errors = np.sqrt(np.maximum(variances, variances.mean(0)))  # one alone is too uncertain

    span = np.ptp(tried)
    design = np.vander((tried - at) / span, DEGREE + 1, increasing=True)
    solver = np.linalg.pinv(design)
    curve = design @ solver @ averages
    misses, leverage = averages - curve, np.diag(design @ solver)[:, None]
    # The misses give the error, which so includes any roughness of the true curve.
    error = np.sqrt(solver[1] ** 2 @ (misses**2 / (1 - leverage))) / span
    least = np.maximum(JUMP_SHARE * np.ptp(averages, axis=0), 1e-6 * abs(averages).max(0))
    jumps = abs(misses) > np.maximum(JUMP_ERRORS * errors, least)
    # The values near the middle weigh most, so about half count as degrees of freedom.
    error *= student(len(tried) // 2)
    return _Fit(solver[1] @ averages / span, error, tried, averages, errors, curve, jumps)


def _break(values: np.ndarray, averages: np.ndarray) -> float:
    """Where a parabola with one break fits `[n]` averages best, midway between two `values`."""

    def misfit(place: float) -> float:
        x = (values - place) / np.ptp(values)
        above, below = x.clip(0), (-x).clip(0)
        # A kink, a jump, and an amplitude that grows as a root on either side.
        breaks = ((above, above**2), (above, x > 0), (above, above**0.5), (below, below**0.5))
        designs = (np.column_stack([np.vander(x, 3), *terms]) for terms in breaks)
        return min(np.square(averages - a @ np.linalg.pinv(a) @ averages).sum() for a in designs)

    return float(min((values[1:] + values[:-1]) / 2, key=misfit))


def _window(low: float, high: float, at: float, width: float) -> np.ndarray:
    """The values to try: `width` to each side, moved to lie within the learned range."""
    if low <= at <= high:
        width = min(width, (high - low) / 2)
        middle = min(max(at, low + width), high - width)
        return np.linspace(middle - width, middle + width, VALUES).clip(low, high)
    return np.linspace(at - width, at + width, VALUES)  # `rollout` gives notice


def response(
    model: Dynamics,
    observable: Callable[[Tensor], Tensor],
    parameter: str,
    u0: Any,
    at: float | None = None,
    seed: int = 0,
    *,
    parameters: Mapping[str, float] | None = None,
    width: float | None = None,
    time: float | None = None,
    members: int = 256,
    transient: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Response:
    """The derivative of a long-time average in a varied parameter.

    The members are spread over 32 nearby values, and a cubic is fitted to their averages. A
    `Notice` says if the average jumps there, as at a periodic window, so that no slope holds.

    Args:
        model: What `fit`, `load` or `make_system` returns, with `system.vary`.
            A reduced model takes whole states, and gives them to the observable.
        observable: Maps states `[n, d]` to `[n]` or `[n, k]`, as tensors.
        parameter: The name of the parameter.
        u0: One start `[d]` or several `[n, d]`, which the members take in turn.
        at: The parameter's value. By default, the one that the model was loaded with.
        seed: Of the model's noise, and of a nudge that makes the members independent.
        parameters: The values of any other varied parameters.
        width: How far the values reach on each side. By default a tenth of the learned range,
            or a quarter if that is too noisy and the wider window has no jump.
        time: For how long each member is averaged. By default, until the error is below 0.8% of
            the slope, for 120 to 480 typical oscillations.
        members: How many to run, 32 or more.
        transient: The time to discard first. By default, about fifty typical oscillations.
        dt: The step's length; by default the run's `system.dt`.
        progress: Whether to show bars.

    Returns:
        The slope's `value` and `error`, and whether the average is `smooth`. `plot()` shows the
        averages and the curve through them.

    Raises:
        UserError: For a bad argument, or a parameter that is not varied.
        RunFailed: If every member fails at more than half of the values.
    """
    frame, held = Frame.of(model, u0), checked_values(parameters)
    observed, ranges = Observable(observable, frame), model.space.parameters
    if not isinstance(parameter, str) or parameter not in ranges:
        raise UserError(
            f"parameter={parameter!r:.60} is not varied here. Parameters that are: "
            f"{', '.join(ranges) or 'none; train with system.vary, or give make_system vary='}."
        )
    at = held.get(parameter, model.fixed.get(parameter)) if at is None else at
    if at is None:
        raise UserError(
            f"at is missing. Give the value of {parameter}, as at={sum(ranges[parameter]) / 2:g}."
        )
    at, random = finite_number("at", at), random_from(seed)
    members = whole_number("members", members, VALUES)
    shares = WIDTHS if width is None else ()
    widths = [x * np.ptp(ranges[parameter]) for x in shares] or [positive_number("width", width)]

    def rounds(width: float) -> Iterator[tuple[Members, _Fit]]:
        """The fit after each round of averaging, until it is precise or shows a jump."""
        values = np.resize(_window(*ranges[parameter], at, width), members)
        starts = repeated(frame.starts, members, random)
        given = held | {parameter: values}
        ensemble = Members(frame.model, starts, given, dt, random, progress)
        steps = None if time is None else ensemble.steps("time", time, 2)
        skipped = None if transient is None else ensemble.steps("transient", transient, 0)
        oscillation = ensemble.oscillation() if None in (steps, skipped) else 0
        ensemble.settle(oscillation, skipped)
        length = steps or ROUND * oscillation
        runs: list[np.ndarray] = []
        for _ in range(1 if steps else MOST_ROUNDS):
            with ensemble.progress("Response", length) as tick:
                runs.extend(ensemble.halves(observed, length, tick))
            live = ~ensemble.failed
            if len(set(values[live])) < VALUES / 2:
                raise RunFailed(f"{ensemble.failures()} Check u0, or give a smaller width.")
            fit = _fit(values[live], np.stack(runs)[:, live], at)
            yield ensemble, fit
            if fit.jumps.any() or fit.within(PRECISION):
                return

    later = rounds(widths[0])
    first = next(later)
    ensemble, fit = first
    too_noisy = not (fit.jumps.any() or fit.within(PRECISION * MOST_ROUNDS**0.5))
    if too_noisy and len(widths) > 1:
        with suppress(RunFailed):
            *_, (wide_ensemble, wide_fit) = rounds(widths[1])
            if not (wide_ensemble.failed.any() or wide_fit.jumps.any()):
                later = iter([(wide_ensemble, wide_fit)])  # in place of the narrow window's rounds
    *_, (ensemble, fit) = first, *later
    ensemble.report()
    place = None
    if fit.jumps.any():
        place = _break(fit.values, fit.averages[:, fit.jumps.sum(0).argmax()])
        notice(
            f"The average jumps or turns sharply near {parameter}={place:.5g}"
            ", as at a periodic window or a bifurcation, or depends on the start. So no slope "
            f"holds from {fit.values[0]:.5g} to {fit.values[-1]:.5g}, and the value is only a "
            "trend. See .plot(), and try a smaller width."
        )
    slope, error = observed.answer(fit.slope), observed.answer(fit.error)
    details = map(torch.from_numpy, (ensemble.failed, *fit[2:]))
    return Response(slope, error, place is None, parameter, at, *details, place=place)

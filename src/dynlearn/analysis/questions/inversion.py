"""The parameters whose long-time averages match observed ones.

An ensemble first closes in on them by the cross-entropy method. A quadratic regression of its
averages on its parameters then stands in for the model, in a bounded least-squares problem.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.optimize import least_squares
from torch import Tensor

from dynlearn.analysis.frame import Frame
from dynlearn.analysis.questions.ensemble import (
    Members,
    Observable,
    checked_values,
    random_from,
    repeated,
)
from dynlearn.analysis.questions.figure import BLUE, GREY, ORANGE, Drawn, with_errors
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_states
from dynlearn.dynamics.given import positive_number, whole_number
from dynlearn.errors import RunFailed, UserError, notice
from dynlearn.progress import bars, silent

SEARCHES, MOST_FITS = 4, 3  # rounds of each kind
SEARCH_LENGTH, FIT_LENGTH = 60, 600  # oscillations for which a member is averaged
ASSUMED_LENGTH = 1000  # oscillations behind a target whose error is not given
ELITE, WIDENING = 0.25, 1.3  # the share of members that the next round is drawn round, and how
LEAST_SPREAD = 0.015  # of a range: a narrower ensemble would not show the slopes
# Exact relations between averages hold only as well as the model does, so the share of each
# variance that counts as independent of the others is at least this.
INDEPENDENT = 0.01
MODEL_ERROR = 1e-4  # of an average's spread over the ranges, below which no match is asked
OUT_OF_REACH = 5  # standard deviations of the misfit, which leaves room for a rough target error
RANGE_SPREAD = 12**-0.5  # the standard deviation of a parameter of which only its range is known
UNFIXED = 0.5  # the share of that spread beyond which the target has said little


@dataclass(frozen=True)
class Calibrated(Drawn):
    """What `calibrate` returns.

    Attributes:
        parameters: By name, the values whose averages come nearest to the target.
        errors: By name, their standard errors.
        reached: False if no values within the learned ranges match the target.
        unfixed: The names of the parameters that the target does not determine.
        averages: `[k]`: the model's averages at `parameters`.
        misfits: `[k]`: how far those are from the target, in standard errors.
        covariance: `[p, p]`: of the parameters, in their order.
        tried: `[rounds, members, p]`: the values that the ensemble took.
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    reached: bool
    unfixed: tuple[str, ...]
    averages: Tensor = field(repr=False)
    misfits: Tensor = field(repr=False)
    covariance: Tensor = field(repr=False)
    tried: Tensor = field(repr=False)

    def _titles(self) -> list[str]:
        found = with_errors(list(self.parameters.values()), list(self.errors.values()))
        titles = [
            f"{name} = {x}" + " (not fixed)" * (name in self.unfixed)
            for name, x in zip(self.parameters, found, strict=True)
        ]
        return [*titles, "the target is " + ("matched" if self.reached else "out of reach")]

    def _draw(self, axes: Any, panel: int) -> None:
        if panel == len(self.parameters):
            axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.25, lw=0)
            axes.plot(self.misfits, "o", color=BLUE if self.reached else ORANGE)
            axes.set(xlabel="observable", ylabel="average − target, in errors")
        else:
            name, (rounds, members, _) = list(self.parameters)[panel], self.tried.shape
            places = np.arange(1, rounds + 1)[:, None] + np.linspace(-0.3, 0.3, members)
            axes.plot(places.ravel(), self.tried[..., panel].ravel(), ".", ms=1.5, color=GREY)
            value, error = self.parameters[name], 1.96 * self.errors[name]
            axes.axhspan(value - error, value + error, color=BLUE, alpha=0.25, lw=0)
            axes.axhline(value, color=BLUE)
            axes.set(xlabel="round", ylabel=name)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)


class _Round(NamedTuple):
    """The members that did not fail. Parameters are shares of their ranges, from 0 to 1."""

    shares: np.ndarray  # [members, p]
    misses: np.ndarray  # [members, k]: their averages, less the target
    noise: np.ndarray  # [k, k]: the covariance of one member's average


class _Solution(NamedTuple):
    shares: np.ndarray  # [p]
    covariance: np.ndarray  # [p, p]
    misses: np.ndarray  # [k]
    spreads: np.ndarray  # [k]: the misses' standard deviations
    misfit: float  # χ²
    beyond: bool  # it is at the edge of the ensemble, and that is not the edge of a range


def _whitener(covariance: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """W such that |W·x|² is χ², for misses of this `covariance` plus `floor` on its diagonal."""
    total = covariance + np.diag(INDEPENDENT * covariance.diagonal() + floor)
    spreads = np.sqrt(total.diagonal())
    return np.linalg.inv(np.linalg.cholesky(total / np.outer(spreads, spreads))) / spreads


def _nearest(found: _Round, floor: np.ndarray) -> np.ndarray:
    """The members' shares, in the order of their distance from the target."""
    whitener = _whitener(found.noise, floor + 1e-3 * found.misses.var(0))
    return found.shares[np.square(found.misses @ whitener.T).sum(1).argsort()]


def _drawn(mean: np.ndarray, like: np.ndarray, count: int, random: np.random.Generator) -> Any:
    """So many shares about a `mean`, spread a little wider than those that they are `like`."""
    covariance = WIDENING**2 * np.atleast_2d(np.cov(like.T)) + LEAST_SPREAD**2 * np.eye(len(mean))
    return random.multivariate_normal(mean, covariance, count, method="cholesky").clip(0, 1)


def _solve(found: _Round, target_noise: np.ndarray, floor: np.ndarray) -> _Solution:
    """The best parameters by a quadratic regression, given the target's `[k, k]` covariance."""
    (count, p), k = found.shares.shape, found.misses.shape[1]
    middle = found.shares.mean(0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(found.shares.T)) + 1e-12 * np.eye(p))
    unroot, (first, second) = np.linalg.inv(root), np.triu_indices(p)

    def terms(shares: np.ndarray) -> np.ndarray:
        x = (shares - middle) @ unroot.T
        return np.concatenate([np.ones_like(x[..., :1]), x, x[..., first] * x[..., second]], -1)

    design = terms(found.shares)
    weights = np.linalg.lstsq(design, found.misses, rcond=None)[0]
    residuals = found.misses - design @ weights
    scatter = residuals.T @ residuals / (count - len(weights))
    # What the regression leaves, beyond the members' noise, is a shape that it cannot follow.
    floor = floor + np.maximum(scatter.diagonal() - 1.5 * found.noise.diagonal(), 0)
    covariance = target_noise + scatter * len(weights) / count
    whitener = _whitener(covariance, floor)

    def whitened(shares: np.ndarray) -> np.ndarray:
        pull = 0.1 * (shares - middle) / RANGE_SPREAD  # decides only where the target does not
        return np.concatenate([whitener @ (terms(shares) @ weights), pull])

    low, high = found.shares.min(0), found.shares.max(0) + 1e-12
    fits = [least_squares(whitened, x, bounds=(low, high)) for x in _nearest(found, floor)[:16]]
    best = min(fits, key=lambda fit: fit.cost)
    misses = terms(best.x) @ weights

    # Slopes that the members' noise could have given say nothing, however exact the target is.
    slopes = weights.T @ (terms(best.x + 0.5 * root.T) - terms(best.x - 0.5 * root.T)).T
    _, sizes, directions = np.linalg.svd(_whitener(scatter, floor) @ slopes, full_matrices=False)
    distance = np.square(unroot @ (best.x - middle)).sum()  # slopes are noisier off the middle
    real = directions[sizes > (k**0.5 + p**0.5 + 2) * np.sqrt((1 + 2 * distance) / count)]
    jacobian = whitener @ slopes @ real.T @ real @ unroot
    misfit = float(np.square(whitener @ misses).sum())
    information = jacobian.T @ jacobian / max(misfit / max(k - p, 1), 1)
    # Another solution that fits as well, as −a does for a², is part of the error.
    others = np.array([fit.x - best.x for fit in fits if fit.cost < best.cost + 2])
    farthest = others[np.square(others).sum(1).argmax()]
    spread = np.linalg.inv(information + np.eye(p) / RANGE_SPREAD**2)
    if (farthest**2 > 9 * spread.diagonal()).any():
        spread += np.outer(farthest, farthest) / 2
    edge = ((best.x < low + 1e-6) & (low > 0)) | ((best.x > high - 1e-6) & (high < 1))
    spreads = np.sqrt(covariance.diagonal() + floor)
    return _Solution(best.x.clip(0, 1), spread, misses, spreads, misfit, bool(edge.any()))


def _numbers(name: str, given: Any, size: int) -> np.ndarray:
    values = as_states(given, name).detach().double().cpu().numpy()
    if values.ndim > 1 or values.size != size or not np.isfinite(values).all():
        raise UserError(
            f"{name}={given!r:.60}: give {size} finite number{'s' * (size > 1)}, one for each of "
            "the observable's."
        )
    return values.ravel()


def calibrate(
    model: Dynamics,
    observable: Callable[[Tensor], Tensor],
    target: Any,
    u0: Any,
    seed: int = 0,
    *,
    target_time: float | None = None,
    target_error: Any = None,
    parameters: Mapping[str, float] | None = None,
    time: float | None = None,
    members: int = 256,
    transient: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Calibrated:
    """The varied parameters whose long-time averages match observed ones.

    The search stays inside the ranges that were learned. A `Notice` says if the target is out of
    reach there, or does not fix a parameter.

    Args:
        model: What `fit`, `load` or `make_system` returns, with `system.vary`.
            A reduced model takes whole states, and gives them to the observable.
        observable: Maps states `[n, d]` to `[n]` or `[n, k]`, as tensors.
        target: The observed averages: a number, or `[k]`.
        u0: One start `[d]` or several `[n, d]`, which the members take in turn.
        seed: Of the search, and of the model's noise.
        target_time: The length of the run that was observed, from which the model works out the
            target's sampling errors. With neither this nor `target_error`, it is taken to be
            1,000 typical oscillations.
        target_error: The target's independent standard errors, `[k]`, such as an instrument's.
        parameters: Values for those varied parameters that are not to be estimated.
        time: For how long each member is averaged in the last round; by default 600 typical
            oscillations. The earlier rounds take a tenth of that.
        members: How many to run, 64 or more.
        transient: The time to discard in each round; by default, about fifty oscillations.
        dt: The step's length; by default the run's `system.dt`.
        progress: Whether to show a bar.

    Returns:
        The `parameters` and their `errors` by name, whether the target was `reached`, and which
        parameters are `unfixed`. `plot()` shows the search and the misfits.

    Raises:
        UserError: For a bad argument, or if there is no varied parameter to estimate.
        RunFailed: If too many members fail.
    """
    frame, held = Frame.of(model, u0), checked_values(parameters)
    observed, random = Observable(observable, frame), random_from(seed)
    target = _numbers("target", target, observed.size)
    members = whole_number("members", members, 64)
    given = (
        0 * target if target_error is None else _numbers("target_error", target_error, len(target))
    )
    if (given < 0).any():
        raise UserError(f"target_error={target_error!r:.60}: an error cannot be negative.")
    if target_time is not None:
        target_time = positive_number("target_time", target_time)
    ranges = {name: ends for name, ends in model.space.parameters.items() if name not in held}
    if not ranges:
        raise UserError(
            "There is no parameter to estimate. Train with system.vary, or give make_system "
            "vary=, and leave those to be estimated out of parameters."
        )
    low, high = np.array(list(ranges.values())).T
    tried = []

    def ensemble_at(shares: np.ndarray) -> Members:
        tried.append((low + shares * (high - low)).clip(low, high))
        values = held | dict(zip(ranges, tried[-1].T, strict=True))
        starts = repeated(frame.starts, members, random)
        return Members(frame.model, starts, values, dt, random, False)

    # A Latin hypercube: each parameter takes each of `members` levels once.
    levels = random.permuted(np.tile(np.arange(members), (len(ranges), 1)), axis=1).T
    shares = (levels + 0.5) / members
    ensemble = ensemble_at(shares)
    skipped = None if transient is None else ensemble.steps("transient", transient, 0)
    long = None if time is None else ensemble.steps("time", time, 20)
    oscillation = ensemble.oscillation()
    long = long or FIT_LENGTH * oscillation
    short = long * SEARCH_LENGTH // FIT_LENGTH
    if target_time is None and target_error is None:
        target_time = ASSUMED_LENGTH * oscillation * ensemble.dt
    share = long * ensemble.dt / target_time if target_time else 0.0

    with (bars if progress else silent)("Calibration", SEARCHES * short + long) as tick:
        for number in range(SEARCHES + MOST_FITS):
            ensemble.settle(oscillation, skipped)
            halves = ensemble.halves(observed, short if number < SEARCHES else long, tick)
            live = ~ensemble.failed
            if live.sum() < max(8, (len(ranges) + 1) * (len(ranges) + 2)):  # twice the terms
                raise RunFailed(f"{ensemble.failures()} Check u0 and the observable.")
            gaps = (halves[0] - halves[1])[live] / 2
            found = _Round(shares[live], halves.mean(0)[live] - target, gaps.T @ gaps / len(gaps))
            if number == 0:
                sizes = found.misses.std(0) + 1e-4 * abs(target)
                floor = given**2 + np.square(MODEL_ERROR * np.where(sizes > 0, sizes, 1))
            if number < SEARCHES:
                best = _nearest(found, floor)[: max(int(ELITE * len(gaps)), 4)]
                shares = _drawn(best.mean(0), best, members, random)
            else:
                solution = _solve(found, share * found.noise, floor)
                if not solution.beyond or number == SEARCHES + MOST_FITS - 1:
                    break
                shares = _drawn(solution.shares, found.shares, members, random)
            ensemble = ensemble_at(shares)
    ensemble.report()
    return _result(solution, ranges, target, np.stack(tried))


def _result(
    solution: _Solution,
    ranges: dict[str, tuple[float, float]],
    target: np.ndarray,
    tried: np.ndarray,
) -> Calibrated:
    """The solution in the parameters' own units, with a notice of each doubt."""
    low, high = np.array(list(ranges.values())).T
    spreads, misfits = np.sqrt(solution.covariance.diagonal()), solution.misses / solution.spreads
    values = (low + solution.shares * (high - low)).clip(low, high)
    parameters = dict(zip(ranges, values.tolist(), strict=True))
    errors = dict(zip(ranges, (spreads * (high - low)).tolist(), strict=True))
    reached = solution.misfit <= stats.chi2.isf(2 * stats.norm.sf(OUT_OF_REACH), len(target))
    loose = spreads > UNFIXED * RANGE_SPREAD
    unfixed = tuple(name for name, x in zip(ranges, loose, strict=True) if x and reached)
    if not reached:
        worst = abs(misfits).argmax()
        ends = [x for x, at in zip(ranges, solution.shares, strict=True) if min(at, 1 - at) < 1e-3]
        notice(
            "The target is out of reach within the ranges that were learned. At the nearest "
            f"values, observable {worst} averages {target[worst] + solution.misses[worst]:.6g} and "
            f"not {target[worst]:.6g}. "
            + f"Train with a wider system.vary for {' and '.join(ends)}. " * bool(ends)
            + "If the target is only rough, give target_time or target_error."
        )
    if unfixed:
        notice(
            f"The target does not fix {' or '.join(unfixed)}: values far apart match it equally "
            "well. Add an observable that tells them apart, or hold a value with parameters=."
        )
    covariance = solution.covariance * np.outer(high - low, high - low)
    details = map(torch.from_numpy, (target + solution.misses, misfits, covariance, tried))
    return Calibrated(parameters, errors, bool(reached), unfixed, *details)

"""Lyapunov exponents of a fitted model, and their uncertainty from the finite, noisy data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.stats import t as student

from dynlearn.errors import UserError
from dynlearn.optimizers.shooting.growth import RecordExponent, RecordGrowth
from dynlearn.optimizers.shooting.long_run import DIFFERS, long_run_mismatch
from dynlearn.optimizers.shooting.paths import long_orbits, newest
from dynlearn.optimizers.shooting.shooting import MultipleShooting
from dynlearn.progress import Progress, silent

REFITS, REFIT_STEPS = 10, 5
RESAMPLED_GROUPS = 40  # of neighbouring windows, of which a refit gets half
RESTARTS, RESTART_STEPS = 2, 48
RESTART_SEEDS = 1_000_000  # apart from any that the fit itself is likely to have had
MEMBERS, MEMORIES, FEWEST_STEPS = 64, 200, 2000
MARGIN = 1.0  # in spreads: a rollout further beyond the data's range has left them
STILL = 0.1  # in spreads: a rollout that varies less has come to rest
LOOSE = 0.3  # an interval's half-width, relative to the exponent or the first, whichever is larger


@dataclass(frozen=True)
class Uncertainty:
    """Exponents and their errors: `[count]`, from the largest down, per unit of time."""

    exponents: np.ndarray  # NaN unless `bounded`
    deviation: np.ndarray  # the standard deviation that the data leave open; infinite if unknown
    sampling_error: np.ndarray  # of `exponents`, from the finite length of the rollouts
    half_width: np.ndarray  # of the 95% interval, from both
    fixed: np.ndarray  # whether the data fix the exponent
    resolution: float  # a smaller exponent cannot be told from zero in rollouts of this length
    bounded: bool  # whether most of the model's rollouts stay near the data
    refits: np.ndarray  # [refits, count]: the exponents of those that count
    along_record: RecordExponent = field(default_factory=RecordExponent)


def exponent_uncertainty(
    fit: MultipleShooting,
    count: int | None = None,
    refits: int = REFITS,
    restarts: int = RESTARTS,
    seed: int = 0,
    progress: Progress = silent,
) -> Uncertainty:
    """The exponents, and their scatter over refits to random halves of the data.

    A half's estimate differs from the whole's by as much as the whole's differs from the truth.
    Refits stay near the fit, though, and miss what depends on its initial weights, as strongly
    negative exponents do. Fresh fits show that, and the two variances add. A refit that loses the
    attractor which the fit keeps would have been rejected, and does not count.
    A bias that all fits share is not in the scatter. The fit is left as it was.

    Args:
        fit: A finished one.
        count: How many exponents; by default all.
        refits: How many halves; 2 or more.
        restarts: How many fresh fits.
        seed: Chooses the halves and the fresh weights.
        progress: Shows the refits.
    """
    dim = fit.flow.space.dim
    count = dim if count is None else count
    if not 1 <= count <= dim or refits < 2:
        raise UserError(f"count={count}, refits={refits}: use 1 to {dim}, and 2 or more.")
    steps = max(MEMORIES * fit.memory, FEWEST_STEPS)
    resolution = 5 / (steps * fit.flow.dt)
    exponents, variance = _measure(fit, count, steps, 4 * MEMBERS)
    bounded, weights = bool(np.isfinite(exponents).all()), fit.network.vector().detach()
    halves, fresh, growth, along = [], [], RecordGrowth(fit), []

    def keeps_attractor() -> bool:
        return long_run_mismatch(fit.flow, fit.pieces) < DIFFERS

    kept_at_first = bounded and keeps_attractor()
    with progress("Refits", refits + restarts) as tick:
        try:
            for half in _halves(fit, refits if bounded else 0, seed):
                fit.network.assign(weights)
                _refit(fit, half)
                along.append(growth.rates())
                if not kept_at_first or keeps_attractor():
                    halves.append(_measure(fit, count, steps, MEMBERS))
                tick(1)
            for restart in range(restarts if bounded else 0):
                _restart(fit, seed + restart + 1)
                if keeps_attractor():
                    fresh.append(_measure(fit, count, steps, MEMBERS))
                tick(1)
        finally:
            fit.network.assign(weights)
    kept, scatter = _scatter(halves, exponents, variance)
    deviation, half_width = np.full((2, count), np.inf)
    if 2 * len(kept) > refits:
        deviation = np.sqrt(scatter + _scatter(fresh, exponents, variance)[1])
        half_width = student.ppf(0.975, len(kept)) * np.sqrt(deviation**2 + variance)
    fixed = half_width < np.maximum(LOOSE * np.abs(exponents).clip(abs(exponents[0])), resolution)
    if fit.delays is not None:
        fixed &= ~_spurious(exponents, half_width + resolution, dim)
    error, record = np.sqrt(variance), growth.exponent(along)
    return Uncertainty(
        exponents, deviation, error, half_width, fixed, resolution, bounded, kept, record
    )


def _scatter(
    measured: list[np.ndarray], exponents: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounded fits' exponents, and their mean squared gap without the rollouts' share."""
    kept = np.array([x for x in measured if np.isfinite(x).all()]).reshape(-1, 2, len(exponents))
    if not len(kept):
        return kept[:, 0], np.zeros(len(exponents))
    scatter = np.square(kept[:, 0] - exponents).mean(0)
    # Half at least is kept: a difference of two noisy variances may vanish by chance.
    return kept[:, 0], np.maximum(scatter - kept[:, 1].mean(0) - variance, scatter / 2)


def _spurious(exponents: np.ndarray, tolerance: np.ndarray, dim: int) -> np.ndarray:
    """Which exponents of a delay model may be artefacts of the embedding.

    Directions that the attractor does not fill contract at rates that the data do not fix.
    Those cannot be told from the true negative exponents, unless there is no such direction.
    """
    filled = int((np.cumsum(exponents) >= 0).sum()) + 1  # the Kaplan–Yorke dimension, rounded up
    negative = exponents + tolerance < -LOOSE * max(exponents[0], 0)
    return negative & (dim > filled)


def _halves(fit: MultipleShooting, count: int, seed: int) -> Iterator[np.ndarray]:
    """Random halves of the windows. Neighbours share errors, so they are drawn in blocks."""
    generator, total = np.random.default_rng(seed), len(fit.misfit.windows)
    blocks = min(RESAMPLED_GROUPS, total)
    for _ in range(count):
        chosen = generator.permutation(blocks) < math.ceil(blocks / 2)
        yield np.flatnonzero(chosen[np.arange(total) * blocks // total])


def _refit(fit: MultipleShooting, half: np.ndarray) -> None:
    misfit, damping = fit.misfit.part(half), fit.schedule.damping
    # Each row counts twice, so that the prior weighs no more than it did.
    misfit = replace(misfit, noise=misfit.noise / math.sqrt(2))
    paths = misfit.paths(fit.starts[half])
    for _ in range(REFIT_STEPS):
        paths, damping = misfit.descend(paths, damping)


def _restart(fit: MultipleShooting, seed: int) -> None:
    fit.network.initialise("uniform", torch.Generator().manual_seed(seed + RESTART_SEEDS))
    steps = min(RESTART_STEPS, fit.max_steps)
    again = MultipleShooting(fit.flow, fit.pieces, fit.scale, fit.delays, steps, fit.misfit.decay)
    while not again.finished:
        again.step()


@torch.no_grad()
def _measure(fit: MultipleShooting, count: int, steps: int, members: int) -> np.ndarray:
    """The mean exponents of the rollouts that stay near the data, and the variance of that mean."""
    series = fit.misfit.windows.series
    orbits = long_orbits(fit.flow, fit.pieces, members, steps // 5 + steps, count)
    orbits.run(steps // 5, steps)
    states, growth = orbits.run(steps, steps // 100)
    states = fit.flow.space.wrap_(states)
    runs, margin = states.numpy()[..., newest(fit.flow, series.shape[1])], MARGIN * fit.scale
    rows = series[:, : len(margin)]
    near = ((runs > rows.min(0) - margin) & (runs < rows.max(0) + margin)).all((0, 2))
    if near.mean() <= 0.5:
        return np.full((2, count), np.nan)
    moving = near & (runs.std(0) > STILL * fit.scale).any(1)
    near = moving if moving.mean() > 0.5 else near  # a few may have met a false fixed point
    # A direction may collapse to within rounding. It then shrinks at the most that can be measured.
    rates = np.nan_to_num(growth.numpy()[near] / steps, nan=-orbits.digits, neginf=-orbits.digits)
    rates = -np.sort(-rates, axis=1) / fit.flow.dt
    return np.stack([rates.mean(0), rates.var(0, ddof=1) / len(rates)])

"""Whether the data hold enough deterministic structure for their model to be called chaotic."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lstsq

from dynlearn.optimizers.shooting.long_run import DIFFERS, long_run_mismatch
from dynlearn.optimizers.shooting.paths import forecast_errors
from dynlearn.optimizers.shooting.series import Pieces, as_arrays, some_runs
from dynlearn.optimizers.shooting.shooting import SETTLING_ROUNDS, MultipleShooting
from dynlearn.optimizers.shooting.uncertainty import Uncertainty
from dynlearn.optimizers.shooting.windows import Windows

LINEAR_INPUTS, HORIZON_MEMORIES = 48, 8
MOST_RUNS, FEWEST_RUNS = 4000, 20  # fewer forecasts could beat a linear rule by chance
PATH_STEPS = 8  # over which noise that moves the state adds up to about 1.3 times one step's
SAMPLING_ERRORS = 3
CLEARLY_BETTER = 0.6  # a ratio of squared errors; noise and regular motion give about 1


@dataclass(frozen=True)
class ChaosEvidence:
    """Whether the data show chaos, and on what grounds."""

    chaotic: bool
    deterministic: bool  # the model forecasts clearly better than any linear rule
    error_ratio: float  # `forecast_ratio`
    mismatch: float  # `long_run_mismatch`
    reason: str  # a sentence for the reader


def forecast_ratio(fit: MultipleShooting, heldout: Pieces) -> float:
    """The model's squared forecast error over the best linear rule's, at its best horizon.

    Noise, filtered noise, random walks and periodic signals are all best forecast linearly, so
    they give about 1 or more. It is infinite if the held-out data are too few to tell.

    Args:
        fit: A finished one.
        heldout: Data that it has not seen, each `[rows, columns]` and not embedded.
    """
    tests, lead, columns = as_arrays(heldout), fit.delays or 1, len(fit.scale)
    room = min(max(map(len, x)) for x in (tests, fit.pieces)) // 3
    past = max(lead, min(LINEAR_INPUTS // columns, room))
    horizon = max(min(HORIZON_MEMORIES * fit.memory, room), 1)
    known, unseen = (some_runs(x, past + horizon, MOST_RUNS) for x in (fit.pieces, tests))
    if min(len(known) - 2 * past * columns, len(unseen)) < FEWEST_RUNS:
        return np.inf
    own = forecast_errors(fit.flow, unseen[:, past - lead :]) / fit.scale
    known, unseen = known[..., :columns], unseen[..., :columns]
    middle = known.mean((0, 1))
    errors = _linear_errors((known - middle) / fit.scale, (unseen - middle) / fit.scale, past)
    # Summed up to each horizon, since the least of many single ones would be low by chance.
    own_sum, *linear_sums = (np.square(x).mean((0, 2)).cumsum() for x in (own, *errors))
    ratios = own_sum / np.min(linear_sums, axis=0).clip(np.finfo(float).tiny)
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).min())


def _linear_errors(known: np.ndarray, unseen: np.ndarray, past: int) -> Iterator[np.ndarray]:
    """The errors of several linear rules, since a long autoregression overfits drifting data."""
    future = unseen[:, past:]
    yield unseen[:, past - 1 : past] - future
    for order in {1, max(past // 4, 1), past}:
        given, asked = (x[:, past - order : past].reshape(len(x), -1) for x in (known, unseen))
        rule = lstsq(given, known[:, past:].reshape(len(known), -1))[0]
        yield (asked @ rule).reshape(future.shape) - future


def error_buildup(fit: MultipleShooting, heldout: Pieces) -> float:
    """The residual of paths from fitted starts, over that of single steps from measured rows.

    Noise that only blurs the measurement gives under 1. Noise that moves the state adds up along a
    path, and gives more.

    Args:
        fit: A finished one.
        heldout: Data that it has not seen, each `[rows, columns]` and not embedded.
    """
    lead, sizes = fit.delays or 1, []
    for steps in (1, PATH_STEPS + lead):
        windows = Windows.cut(as_arrays(heldout), lead, steps)
        misfit = replace(fit.misfit, windows=windows, free=steps > 1)
        paths = misfit.settled(windows.starts_in(windows.series), SETTLING_ROUNDS)
        sizes.append(misfit.noise_left(paths))
    return float((sizes[1] / sizes[0]).max())


def chaos_evidence(
    fit: MultipleShooting, heldout: Pieces, uncertainty: Uncertainty
) -> ChaosEvidence:
    """Whether the data show chaos. If they do not, that does not show them to be regular.

    A model of mere noise can have a positive λ₁. So it must also look like the data in the long
    run, and forecast held-out rows clearly better than any linear rule.

    Args:
        fit: A finished one.
        heldout: Data that it has not seen, each `[rows, columns]` and not embedded.
        uncertainty: Its `exponent_uncertainty`.
    """
    ratio, mismatch = forecast_ratio(fit, heldout), long_run_mismatch(fit.flow, fit.pieces)
    own, record = uncertainty.exponents[0], uncertainty.along_record
    least = own - uncertainty.half_width[0]
    if record.value > record.half_width:  # the data stretch errors, whatever the refits' long runs
        least = max(least, own - SAMPLING_ERRORS * uncertainty.sampling_error[0])
    grows = least > uncertainty.resolution
    doubts = {
        "The held-out data are too few to test the model's forecasts.": np.isinf(ratio),
        "The model forecasts held-out data little better than a linear rule, if at all, so they "
        "may be noise or a regular oscillation.": ratio >= CLEARLY_BETTER,
        "The model's long run does not look like the data, so its exponents need not be "
        "theirs.": not uncertainty.bounded or mismatch > DIFFERS,
        "The model's largest exponent is not clearly above zero.": not grows,
    }
    reasons = [text for text, holds in doubts.items() if holds]
    support = (
        f"The model's squared forecast error is {ratio:.2g} times a linear rule's, its long run "
        "looks like the data, and its largest exponent is above zero."
    )
    reason = reasons[0] if reasons else support
    return ChaosEvidence(not reasons, ratio < CLEARLY_BETTER, ratio, mismatch, reason)

"""Quick fits of candidate models, and their ranking by held-out forecasts and by the long run."""

from dataclasses import dataclass, field, replace

import numpy as np

from dynlearn.optimizers.shooting.long_run import AGREES, long_run_mismatch
from dynlearn.optimizers.shooting.misfit import Misfit
from dynlearn.optimizers.shooting.paths import network_of
from dynlearn.optimizers.shooting.plan import FitPlan, Trial
from dynlearn.optimizers.shooting.series import spread_of
from dynlearn.optimizers.shooting.shooting import FIRST_DAMPING, LEAST_NOISE
from dynlearn.optimizers.shooting.skill import error_curve, horizon_of
from dynlearn.optimizers.shooting.windows import Windows

TRIAL_ROWS, TRIAL_STEPS = 4000, 30  # the size of a quick fit
TRIAL_PIECES = 10  # into which its rows are cut
CLEARLY_BETTER = 1.1  # the factor by which quick fits of one model differ, which a larger must beat
CLEARLY_BETTER_UNDER_NOISE = 1.03  # most of the error is then the noise, which no model can cut
WIDTH_COST = 0.3  # half as wide again doubles the time of a fit, and must gain a further 13%
UNLIKE_THE_DATA = 2.0  # a long run that differs from the data counts as this factor on the error


def usable_steps(pieces: list[np.ndarray], delays: int) -> int:
    """How many rows of these `[rows, columns]` `pieces` follow `delays` unbroken ones."""
    return sum(max(len(x) - delays, 0) for x in pieces)


@dataclass
class Contest:
    """Fits single steps for each candidate. All predict the rows that follow `lead` others.

    Args:
        pieces: The data, each `[rows, columns]`.
        lead: The most delays of any candidate.
        noise_drives: Then only single steps can be forecast, and a run without noise says nothing.
    """

    pieces: list[np.ndarray]
    lead: int
    noise_drives: bool = False
    results: dict[FitPlan, tuple[np.ndarray, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Take blocks from all over the data to fit, and every fourth to test."""
        size = min(usable_steps(self.pieces, self.lead), TRIAL_ROWS) // TRIAL_PIECES
        windows = Windows.cut(self.pieces, self.lead, size)
        blocks = [rows[real] for rows, real in zip(windows.rows, windows.real, strict=True)]
        fitted = [x for i, x in enumerate(blocks) if i % 4 != 3]
        stride = max(round(usable_steps(fitted, self.lead) / TRIAL_ROWS), 1)
        self._fitted, self._heldout = fitted[::stride], blocks[3::4]

    def weights(self, plan: FitPlan) -> int:
        """How many the network of this `plan` has."""
        return len(network_of(plan.new_flow(self.pieces)).vector())

    def enter(self, plan: FitPlan) -> None:
        """Give this `plan` a quick fit, unless it has had one."""
        if plan in self.results:
            return
        own, spread = plan.delays or 1, spread_of(self.pieces)[: -plan.inputs or None]
        fitted, heldout = ([x[self.lead - own :] for x in s] for s in (self._fitted, self._heldout))
        windows, flow = Windows.cut(fitted, own, 1), plan.new_flow(self.pieces)
        misfit = Misfit(flow, windows, spread, free=False, decay=plan.weight_decay)
        paths, damping = misfit.paths(windows.starts_in(windows.series)), FIRST_DAMPING
        for _ in range(min(TRIAL_STEPS, plan.max_steps)):
            misfit = replace(misfit, noise=misfit.noise_left(paths).clip(LEAST_NOISE * spread))
            paths, damping = misfit.descend(paths, damping)
        if self.noise_drives:
            test = replace(misfit, windows=Windows.cut(heldout, own, 1))
            errors = test.noise_left(test.paths(test.windows.starts_in(test.windows.series)))
            self.results[plan] = np.exp(np.log(errors / spread).mean(keepdims=True)), 0.0
        else:
            self.results[plan] = error_curve(flow, heldout), long_run_mismatch(flow, self.pieces)

    def trials(self) -> tuple[Trial, ...]:
        """How each candidate came out, in the order of their entry."""
        horizon = horizon_of(np.min([curve for curve, _ in self.results.values()], axis=0))
        return tuple(
            Trial(plan.delays, plan.is_map, float(curve[horizon - 1]), mismatch)
            for plan, (curve, mismatch) in self.results.items()
        )

    def ranking(self) -> list[FitPlan]:
        """The candidates from the best down. A later one must be clearly better to win."""
        margin = CLEARLY_BETTER_UNDER_NOISE if self.noise_drives else CLEARLY_BETTER
        scores = {
            plan: x.error * plan.width**WIDTH_COST * (1 if x.mismatch < AGREES else UNLIKE_THE_DATA)
            for plan, x in zip(self.results, self.trials(), strict=True)
        }
        ranked = []
        while scores:
            limit = margin * min(scores.values())
            ranked.append(next(plan for plan, score in scores.items() if score <= limit))
            del scores[ranked[-1]]
        return ranked

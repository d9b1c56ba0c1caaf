"""Multiple shooting: a model and the true states are fitted to noisy data together."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.flow import Flow
from dynlearn.errors import RunFailed, UserError
from dynlearn.optimizers.shooting.long_run import long_run_mismatch, memory_of
from dynlearn.optimizers.shooting.misfit import Misfit
from dynlearn.optimizers.shooting.noise import estimate_noise
from dynlearn.optimizers.shooting.paths import network_of, predicted_columns
from dynlearn.optimizers.shooting.series import Pieces, as_arrays, unwound
from dynlearn.optimizers.shooting.skill import error_curve, horizon_of
from dynlearn.optimizers.shooting.windows import Windows

FIRST_DAMPING = 1e-3
FIRST_WINDOW, LONGEST_WINDOW = 4, 512  # in steps
FEWEST_WINDOWS = 40  # the refits to random halves need this many
ENOUGH_AMPLIFICATION = 4.0  # longer windows tell little more, and have false minima
WORSE_WHEN_JOINED = 1.5  # the most that two windows' cost may grow by, apart from chance
SETTLING_ROUNDS = 3  # Gauss–Newton steps of a new window's start
SMALL_GAIN = 2.0  # in χ²: a change of the weights that the data can hardly tell
# Single steps from noisy rows err by about √2 noise levels. Pressing on teaches false contraction.
NEAR_THE_NOISE, FEWEST_FIRST_STEPS = 1.8, 4
LEAST_NOISE = 1e-7  # in spreads; residuals are divided by the noise, and clean data have none
# The shares of `max_steps` that the first stage and each later one may take. The last has the rest.
FIRST_SHARE, LATER_SHARE = 0.25, 0.08
# A delay model's windows from measured starts: the most steps, and the growth of errors in them.
LONGEST_ANCHORED, ANCHORED_GROWTH = 24, 2.0
# A model that was fitted to the true states forecasts a little worse from noisy ones. One whose
# error is more than this times an earlier stage's has used its free starts to hide its faults.
WORSE_FORECASTS = 1.5
MISMATCH_SCATTER = 0.04  # by which the long runs of equally good models differ


@dataclass
class _Schedule:
    damping: float = FIRST_DAMPING
    steps: int = 0
    steps_in_stage: int = 0
    small_gains: int = 0  # in succession
    growing: bool = True
    setbacks: int = 0  # stages in succession that were worse than an earlier one


class MultipleShooting(torch.optim.Optimizer):
    """Levenberg–Marquardt on the weights and on the start states of windows that grow.

    The first stage predicts each row from the measured ones before it. Then each window of a few
    rows gets a free start, and neighbours are joined in stages, wherever one path can follow both.
    Each column is weighted by its noise, which is estimated again as the fit goes. Whatever the
    model cannot follow counts as noise.

    A delay model has a further stage between the two, of several steps from measured rows. It may
    fit well and yet forecast badly, or leave the attractor. It then goes back to its last good
    stage, and finishes that.

    Args:
        flow: Of an initialised and scaled `MLP` or `Delayed` model in float64, on the CPU. One of
            its steps is one row.
        pieces: The training data, each `[rows, columns]` and not embedded. Any inputs come last.
        scale: The spread of each column, `[columns]`.
        delays: Rows in a state, or None if each row is one.
        max_steps: After this many steps at most, `finished` is true.
        weight_decay: The factor on the squared weights, beside the residuals in noise levels.
        noise_drives: The noise moves the state, so the rows are the true states. The first stage
            is then the only one.
    """

    def __init__(
        self,
        flow: Flow,
        pieces: Pieces,
        scale: Any,
        delays: int | None,
        max_steps: int,
        weight_decay: float = 1.0,
        noise_drives: bool = False,
    ) -> None:
        self.network = network_of(flow)
        super().__init__(self.network.parameters(), {})
        self.flow, self.pieces, self.max_steps = flow, as_arrays(pieces), max_steps
        self.scale, self.delays = np.asarray(scale).astype(np.float64), delays
        self._lead, columns = delays or 1, self.pieces[0].shape[1]
        if self.network.weights[0].dtype != torch.float64 or not self.network.weights[0].is_cpu:
            raise UserError("Multiple shooting needs a model in float64, on the CPU.")
        own = predicted_columns(flow, columns)
        if self.scale.shape not in ((columns,), (own,)) or not (self.scale > 0).all():
            raise UserError(f"scale={scale}: give a positive number for each of {columns} columns.")
        windows, predicted = self._cut(self.pieces, 1), [x[:, :own] for x in self.pieces]
        self.scale, self.noise_drives = self.scale[:own], noise_drives
        self.memory = memory_of(predicted)
        self.misfit = Misfit(flow, windows, self.scale, free=False, decay=weight_decay)
        self.starts = windows.starts_in(windows.series)
        self.schedule = _Schedule(growing=not noise_drives)
        smooth = unwound(predicted, flow.space.angles)
        self._first_estimate = estimate_noise(smooth) if delays is None else np.zeros(own)
        self._fallback: dict[str, Any] = {}

    def _cut(self, pieces: list[np.ndarray], steps: int) -> Windows:
        older_times = (self._lead - 1) * self.flow.space.forced
        if (dim := self._lead * pieces[0].shape[1] - older_times) != self.flow.space.full:
            raise UserError(
                f"The model's states have {self.flow.space.full} numbers, and these data's have "
                f"{dim}. Give the rows as they were measured, and the model's number of delays."
            )
        if max(map(len, pieces)) <= self._lead:
            raise UserError(f"No piece of the data has {self._lead + 1} rows. Give longer ones.")
        return Windows.cut(pieces, self._lead, steps)

    @property
    def finished(self) -> bool:
        """Whether the steps are spent, or the windows are final and the loss has settled."""
        now = self.schedule
        return now.steps >= self.max_steps or (not now.growing and now.small_gains >= 3)

    @property
    def noise(self) -> np.ndarray:
        """Each column's standard deviation about the fitted states, `[columns]`."""
        return self.misfit.noise

    @property
    def mismatch(self) -> float:
        """A delay model's least `long_run_mismatch` at a good stage; infinite before the first.

        The fit never ends with one that is larger by more than `MISMATCH_SCATTER`.
        """
        return self._fallback.get("mismatch", np.inf)

    @property
    def window(self) -> float:
        """The mean number of steps in a window."""
        return float(self.misfit.windows.steps.mean())

    def step(self, closure: Any = None) -> float:  # type: ignore[override]
        """Take one step. Returns the mean squared residual, in spreads.

        Args:
            closure: Called first, if a trainer passes one. Its value is not used.
        """
        if closure is not None:
            closure()
        if self._stage_is_over():
            self._next_stage()
        now, paths = self.schedule, self.misfit.paths(self.starts)
        noise = self.misfit.noise_left(paths)
        if not np.isfinite(noise).all():
            raise RunFailed("The model's predictions are not finite. Check its weights and scale.")
        self.misfit = misfit = replace(self.misfit, noise=noise.clip(LEAST_NOISE * self.scale))
        before = misfit.loss(paths)
        paths, now.damping = misfit.descend(paths, now.damping)
        self.starts = misfit.starts_of(paths)
        now.small_gains = now.small_gains + 1 if before - misfit.loss(paths) < SMALL_GAIN else 0
        now.steps += 1
        now.steps_in_stage += 1
        loss = self._mean_square(misfit, paths)
        if self.delays and not self.noise_drives and (self.finished or self._stage_is_over()):
            self._review_stage()
        return loss

    def _review_stage(self) -> None:
        """Remember a stage that is as good as any before. After two that are not, go back."""
        now, best = self.schedule, self._fallback
        curve = error_curve(self.flow, self.pieces)
        mismatch = long_run_mismatch(self.flow, self.pieces, thorough=True)
        least = np.fmin(curve, np.asarray(best.get("curve", curve)))
        lead = horizon_of(least) - 1
        forecasts = curve[lead] <= WORSE_FORECASTS * least[lead] or not best
        if forecasts and mismatch <= self.mismatch + MISMATCH_SCATTER:
            self._fallback = self._position() | {
                "weights": self.network.vector().detach(),
                "curve": torch.from_numpy(least),
                "mismatch": min(mismatch, self.mismatch),
            }
            now.setbacks = 0
            return
        now.setbacks += 1
        if self.finished or now.setbacks >= 2:
            self.network.assign(best["weights"])
            self._move_to(best)
            if not self.finished:
                now.growing, now.small_gains, now.damping = False, 0, FIRST_DAMPING

    def _mean_square(self, misfit: Misfit, paths: np.ndarray) -> float:
        errors = misfit.residuals(paths) * misfit.noise / self.scale
        return float(np.square(errors).mean(2).sum() / misfit.windows.steps.sum())

    def _stage_is_over(self) -> bool:
        now, first = self.schedule, self.takes_single_steps
        near = first and (self.noise <= NEAR_THE_NOISE * self._first_estimate).all()
        spent = now.steps_in_stage > (FIRST_SHARE if first else LATER_SHARE) * self.max_steps
        done = spent or now.small_gains >= 2 or (near and now.steps >= FEWEST_FIRST_STEPS)
        return now.growing and bool(done)

    @property
    def takes_single_steps(self) -> bool:
        """Whether it is still at its first stage."""
        return not self.misfit.free and self.misfit.windows.longest == 1

    def _next_stage(self) -> None:
        self.schedule.steps_in_stage = self.schedule.small_gains = 0
        if self.misfit.free:
            self.schedule.growing = self._join_windows()
        elif self.delays and self.takes_single_steps and (steps := self._anchored_steps()) > 1:
            windows = self._cut(self.pieces, steps)
            self.misfit = replace(self.misfit, windows=windows)
            self.starts = windows.starts_in(windows.series)
        else:
            self.misfit, paths = self._on_short_windows(self.pieces)
            self.starts = self.misfit.starts_of(paths)

    def _anchored_steps(self) -> int:
        """How far forecasts from measured rows keep an error of about a single step's size."""
        curve = error_curve(self.flow, self.pieces)[:LONGEST_ANCHORED]
        return int((curve <= ANCHORED_GROWTH * curve[0]).sum())

    def _on_short_windows(self, pieces: list[np.ndarray]) -> tuple[Misfit, np.ndarray]:
        """The problem of short windows with free starts, and its paths once those are fitted."""
        # Under noise that drives, a path can follow the rows for one step only.
        steps = 1 if self.noise_drives else max(FIRST_WINDOW, self._lead // 2)
        windows = self._cut(pieces, steps)
        misfit = replace(self.misfit, windows=windows, free=not self.noise_drives)
        return misfit, misfit.settled(windows.starts_in(windows.series), SETTLING_ROUNDS)

    def _join_windows(self) -> bool:
        """Join the neighbours that one path can follow. Returns whether to try that again."""
        misfit, windows = self.misfit, self.misfit.windows
        if not len(pairs := windows.pairs()) or len(windows) < 2 * FEWEST_WINDOWS:
            return False
        costs = misfit.costs(misfit.paths(self.starts))
        long = replace(windows[pairs], steps=windows.steps[pairs] + windows.steps[pairs + 1])
        trial = replace(misfit, windows=long)
        paths = trial.settled(self.starts[pairs], SETTLING_ROUNDS)
        chance = 3 * (self.starts.shape[1] + 2)  # a high χ², for the freedom of the lost start
        fits = trial.costs(paths) < WORSE_WHEN_JOINED * (costs[pairs] + costs[pairs + 1]) + chance
        self.starts[pairs[fits]] = trial.starts_of(paths)[fits]
        self.starts = np.delete(self.starts, pairs[fits] + 1, axis=0)
        self.misfit = replace(misfit, windows=windows.joined(pairs[fits]))
        amplified = np.median(trial.amplification(paths, self.scale)) > ENOUGH_AMPLIFICATION
        return bool(fits.mean() > 0.5 and not amplified and long.longest < LONGEST_WINDOW)

    def fitted_states(self) -> list[np.ndarray]:
        """The estimate of each piece without its noise, `[rows, columns]`.

        A piece too short for one step comes back as it was measured.
        """
        series = self.misfit.windows.as_series(self.misfit.paths(self.starts))
        measured = self.misfit.windows.series
        if self.flow.space.angles:  # each keeps to the turn in which it was measured
            series = measured + self.flow.space.difference(series, measured)
        return np.split(series, np.cumsum([len(x) for x in self.pieces])[:-1])

    def state_error(self) -> np.ndarray:
        """The standard error `[columns]` that the weights' own errors leave in a fitted state.

        Each weight that the data fix takes up the noise of one of their numbers.
        """
        numbers = self.misfit.windows.steps.sum() * len(self.noise)
        return self.noise * np.sqrt(
            self.misfit.fixed_weights(self.misfit.paths(self.starts)) / numbers
        )

    def heldout_loss(self, pieces: Pieces) -> float:
        """The mean squared residual, in spreads, of short windows whose starts alone are fitted.

        For a perfect model it is the variance of the noise.

        Args:
            pieces: Each `[rows, columns]`, and not embedded.
        """
        return self._mean_square(*self._on_short_windows(as_arrays(pieces)))

    def _position(self) -> dict[str, Any]:
        windows = self.misfit.windows
        arrays = {"first": windows.first, "steps": windows.steps, "starts": self.starts}
        tensors = {key: torch.tensor(x) for key, x in (arrays | {"noise": self.noise}).items()}
        return tensors | {"free": self.misfit.free}

    def _move_to(self, position: dict[str, Any]) -> None:
        own = {key: x.numpy().copy() for key, x in position.items() if isinstance(x, Tensor)}
        windows = replace(self.misfit.windows, first=own["first"], steps=own["steps"])
        if (windows.first + windows.steps).max() + self._lead > len(windows.series):
            raise UserError("The saved fit is of longer data. Give the same data, or start anew.")
        self.misfit = replace(
            self.misfit, windows=windows, noise=own["noise"], free=position["free"]
        )
        self.starts = own["starts"]

    def state_dict(self) -> dict[str, Any]:
        """All but the present weights, which the model holds."""
        own = {"position": self._position(), "schedule": asdict(self.schedule)}
        return super().state_dict() | own | {"fallback": self._fallback}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Carry on from where an optimiser of the same data stood.

        Args:
            state_dict: Its `state_dict()`.
        """
        self._move_to(state_dict["position"])
        self.schedule, self._fallback = _Schedule(**state_dict["schedule"]), state_dict["fallback"]

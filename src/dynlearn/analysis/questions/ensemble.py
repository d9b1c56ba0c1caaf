"""A streamed ensemble, and the time averages of an observable over it."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.analysis.frame import Frame
from dynlearn.analysis.rollout import MOST_STEPS, rollout
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.fields import as_states
from dynlearn.dynamics.given import positive_number, whole_number
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError, notice
from dynlearn.progress import Progress, Tick, bars, silent

STRETCH_NUMBERS, STRETCH_STEPS = 2**20, 2000  # the most that are held, and taken, at a time
NUDGE = 1e-5  # relative; it parts equal starts, and changes a conserved quantity no more than this
TAPER = 0.05  # the share of a run at each end over which the weights fade
# The transient is taken in parts, each of so many oscillations.
PART, FEWEST_PARTS, MOST_PARTS = 12, 4, 20
PILOT_MEMBERS, PILOT_COORDINATES, PILOT_MOMENTS, PILOT_DOUBLINGS = 8, 64, 256, 8


class Observable:
    """The user's function of the state, checked.

    Args:
        function: Maps flat states `[n, d]` to `[n]` or `[n, k]`, as tensors. If it cannot, or if
            the starts were complex, it gets states in the simulator's shape.
        frame: The function is tried at its starts, and is always given their precision.
    """

    def __init__(self, function: Callable[[Tensor], Any], frame: Frame) -> None:
        self.function, self.frame, self.dtype = function, frame, frame.starts.dtype
        start = frame.shown(frame.starts[:1])
        forms = (
            [frame.shaped]
            if frame.in_kind(start).is_complex()
            else [torch.Tensor.contiguous, frame.shaped]
        )
        refusals = []
        for self.form in forms:
            try:
                found = self._tried(start)
                break
            except UserError as refusal:
                refusals.append(refusal)
        else:
            raise refusals[0]
        masked = frame.modes is not None and frame.modes.mask.any()
        if masked and frame.starts[0].isfinite().all() and found.isnan().any():
            raise UserError(
                "observable gave NaN, as this model's states do on their mask. Leave those "
                "points out, as u.nanmean(1) and u.nan_to_num() do."
            )
        self.scalar, self.size = found.ndim == 1, found[0].numel()

    @torch.no_grad()
    def _tried(self, start: Tensor) -> Tensor:
        """Its values at a few copies of a flat `start`, `[1, d]`."""
        shape = self.form(start).shape[1:]
        # No axis is as long, so that u[0] is not mistaken for u[:, 0].
        rows = next(n for n in range(2, len(shape) + 3) if n not in shape)
        axes = ", ".join(map(str, shape))
        usage = f"It must map states [n, {axes}] to [n] or [n, k], as lambda u: u[:, 0] does."
        try:
            found = as_states(self.function(self.form(start.repeat(rows, 1))), "its result")
        except Exception as error:
            raise UserError(f"observable failed: {error}\n{usage}") from error
        if found.ndim not in (1, 2) or len(found) != rows or not found.numel():
            raise UserError(f"observable gave {list(found.shape)} for {rows} states. {usage}")
        return found

    def _at(self, flat: Tensor) -> Tensor:
        return as_states(self.function(self.form(flat.to(self.dtype))))

    @torch.no_grad()
    def __call__(self, states: Tensor) -> Tensor:
        """`[members, steps, k]` in float64, from the model's `[members, steps, d]`."""
        found = self.frame.mapped(self._at, states.flatten(0, 1))
        return found.to("cpu", torch.float64).reshape(*states.shape[:2], self.size)

    def answer(self, values: np.ndarray) -> Any:
        """`[k]` values as the user expects them: a number, or a tensor."""
        return values[0] if self.scalar else torch.from_numpy(values.copy())


class Sums(NamedTuple):
    """An observable's weighted sums over successive blocks of time."""

    sums: np.ndarray  # [members, blocks, k]; NaN for a member that failed
    weights: np.ndarray  # [blocks]

    @property
    def means(self) -> np.ndarray:
        """Each member's time average, `[members, k]`."""
        return self.sums.sum(1) / self.weights.sum()


def checked_values(parameters: Any) -> dict[str, float]:
    """The argument `parameters`, which gives each name one number."""
    if not isinstance(parameters, Mapping | None):
        raise UserError(f"parameters={parameters!r:.60}: map names to values, as {{'rho': 28}}.")
    return {name: finite_number(name, value) for name, value in (parameters or {}).items()}


def finite_number(name: str, value: Any) -> float:
    """A number, or an array or tensor that holds one."""
    number = as_states(value, name).detach()
    if isinstance(value, bool) or number.numel() != 1 or not number.isfinite().all():
        raise UserError(f"{name}={value!r:.60}: use one finite number.")
    return float(number)


def features(space: Space, states: np.ndarray) -> np.ndarray:
    """`[..., d]` states with each angle as its sine, and with the cosines at the end."""
    angles, found = list(space.angles), states.copy()
    found[..., angles] = np.sin(states[..., angles])
    return np.concatenate([found, np.cos(states[..., angles])], -1)


class Members:
    """An ensemble that advances in stretches, in float64, so that memory does not grow with time.

    A member fails when its state or its observable is not finite, or when it has run away: a
    network saturates far from its samples, and so drifts off without ever overflowing.

    Args:
        model: A model or a system.
        starts: `[members, d]`.
        parameters: For varied parameters, a number or `[members]` values.
        dt: The length of a step; None is the model's own.
        seed: Of the nudge that the starts get, and of the model's noise; or a generator.
        progress: Whether to show bars.

    Attributes:
        noise: Whether the model's noise is drawn, with a new seed for each stretch.
        failed: `[members]`.
        outside: `[members]`: it has been beyond the region that was learned, since it settled.
    """

    def __init__(
        self,
        model: Dynamics,
        starts: Tensor,
        parameters: Mapping[str, Any] | None,
        dt: float | None,
        seed: int | np.random.Generator,
        progress: bool,
    ) -> None:
        starts = starts.to("cpu", torch.float64, copy=True)
        rollout(model, starts, 0, dt, parameters=parameters)  # checks these arguments
        self.random, self.dim, self.noise = random_from(seed), model.dim, True
        # Any memory is carried along, in front of the user's coordinates.
        self.model, self.states = model.unfolded(starts)
        self.parameters = {
            name: as_states(x).detach().double().cpu().expand(len(starts))
            for name, x in {**model.fixed, **(parameters or {})}.items()
        }
        self.dt, self.taken = float(dt or model.dt or 0), 0
        self.progress: Progress = bars if progress else silent
        self.failed = ~self.states.isfinite().all(1).numpy()
        self.outside = np.zeros(len(starts), bool)

    def steps(self, name: str, time: Any, least: int) -> int:
        """The steps in the `time` that the user gave as the argument `name`."""
        if time == 0 and not least:
            return 0
        steps = positive_number(name, time) / self.dt
        if not least - 0.5 <= steps <= MOST_STEPS:
            raise UserError(
                f"{name}={time:g}: use from {least * self.dt:g} to {MOST_STEPS * self.dt:g}, "
                f"since a step is {self.dt:g}."
            )
        return round(steps)

    def advance(self, steps: int, every: int = 1) -> tuple[np.ndarray, Tensor]:
        """Take some steps.

        Returns:
            The numbers of the members that have not failed, and their states
            `[live, steps // every, d]`. `every` must divide `steps`.
        """
        live, d = np.flatnonzero(~self.failed), self.model.dim
        if not len(live):
            return live, self.states.new_empty(0, steps // every, d)
        values = {name: x[live] for name, x in self.parameters.items()}
        start, seed = self.taken * self.dt, int(self.random.integers(2**31))
        with torch.no_grad():
            run = rollout(
                *(self.model, self.states[live], steps, self.dt, every, start, values),
                seed=seed,
                noise=self.noise,
            )
        self.states[live], self.taken = run.states[:, -1].cpu(), self.taken + steps
        lost = run.failed.cpu().numpy() | self._runaways(self.states[live].numpy())
        self.failed[live] = lost
        self.outside[live] |= run.outside.cpu().numpy()
        return live[~lost], run.states[~lost, 1:] if lost.any() else run.states[:, 1:]

    def _runaways(self, states: np.ndarray) -> np.ndarray:
        """Which states are beyond the learned region by more than its own width."""
        if self.model.region is None:
            return np.zeros(len(states), bool)
        low, high = self.model.region.cpu().numpy()
        beyond = abs(states[:, : len(low)] - (low + high) / 2) > 1.5 * (high - low)
        return np.delete(beyond & (high > low), self.model.space.angles, 1).any(1)

    def stretches(self, steps: int, size: int) -> Iterator[tuple[int, int]]:
        """Each stretch's first step and length, if a member's step holds `size` numbers."""
        longer = 1 if self.model.noise is None else 4  # red noise starts afresh in each
        most = longer * min(max(STRETCH_NUMBERS // (len(self.states) * size), 1), STRETCH_STEPS)
        return ((first, min(most, steps - first)) for first in range(0, steps, most))

    def _skip(self, steps: int, tick: Tick) -> None:
        for _, count in self.stretches(steps, 1):
            self.advance(count, count)
            tick(count)

    def oscillation(self) -> int:
        """The steps in a typical oscillation of the slowest coordinate, from a few members' run.

        That is six times the lag at which the autocorrelation falls to a half, as for a sine.
        """
        chosen = spread_evenly(torch.from_numpy(np.flatnonzero(~self.failed)), PILOT_MEMBERS)
        if not len(chosen):
            return 1
        values = {name: x[chosen] for name, x in self.parameters.items()}
        pilot = Members(self.model, self.states[chosen], values, self.dt, self.random, False)
        pilot.noise = self.noise
        space, lags = self.model.space, range(1, PILOT_MOMENTS // 24)
        watched = slice(0, space.compared, math.ceil(space.compared / PILOT_COORDINATES))
        with self.progress("Time scale", PILOT_DOUBLINGS) as tick, np.errstate(all="ignore"):
            for every in (2**i for i in range(PILOT_DOUBLINGS)):
                states = pilot.advance(PILOT_MOMENTS * every, every)[1].cpu().numpy()
                if not len(states):
                    return every
                x = features(space, states)[..., watched]
                moves = np.stack([np.square(x[:, i:] - x[:, :-i]).mean((0, 1)) for i in lags])
                reached = moves >= (x - x[:, :1]).var(1).mean(0)
                if reached.any(0).all():
                    break
                tick(1)
        # A coordinate that drifts for ever has no time scale, and does not count.
        found = 1 + reached.argmax(0)[reached.any(0)]
        return 6 * every * int(found.max() if len(found) else lags[-1])

    def settle(self, oscillation: int, steps: int | None = None) -> None:
        """Nudge the members apart, and take them through the transient.

        Args:
            oscillation: The steps in a typical one.
            steps: The transient's length. By default it is some fifty oscillations, and goes on
                while the members are still spreading out.
        """
        part = PART * oscillation
        total = FEWEST_PARTS * part if steps is None else steps
        with self.progress("Transient", total) as tick:
            first = min(total, 1)  # a relative nudge would leave a start at zero as it is
            self._skip(first, tick)
            nudges = torch.from_numpy(self.random.normal(0, NUDGE, self.states.shape))
            extras = self.model.space.full - self.model.dim
            moves = self.model.project(pad(self.states * nudges, (0, extras)))
            self.states += moves[:, : self.model.dim]
            self._skip(total - first - (part if steps is None else 0), tick)
            for _ in range(1 + MOST_PARTS - FEWEST_PARTS if steps is None else 0):
                before = self._spread()
                self._skip(part, tick)
                if not self._spread() > 2 * before:
                    break
        self.outside[:] = False

    def _spread(self) -> float:
        states = features(self.model.space, self.states.numpy()[~self.failed])
        with np.errstate(all="ignore"):
            return float(states.std(0).sum()) if len(states) else 0.0

    def sums(self, observable: Observable, steps: int, blocks: int, tick: Tick) -> Sums:
        """Sum the observable over the next `steps` steps, in so many `blocks`.

        The weights fade at both ends. Otherwise the unfinished oscillation would leave an error
        that members in phase all share, and that their scatter therefore cannot show.
        """
        sums = torch.zeros(len(self.states), blocks, observable.size, dtype=torch.float64)
        weights = torch.zeros(blocks, dtype=torch.float64)
        for first, count in self.stretches(steps, max(self.model.dim, observable.size)):
            live, states = self.advance(count)
            share = (first + torch.arange(count, dtype=torch.float64) + 0.5) / steps
            edge = (torch.minimum(share, 1 - share) / TAPER).clamp(max=1)
            parts = torch.zeros(blocks, count, dtype=torch.float64)
            parts[(share * blocks).long(), range(count)] = torch.sin(math.pi / 2 * edge) ** 2
            weights += parts.sum(1)
            if len(live):
                used = parts.any(1).nonzero()[:, 0]
                values = observable(states[..., -self.dim :])
                sums[torch.from_numpy(live)[:, None], used] += parts[used] @ values
                self.failed |= ~sums[:, used].isfinite().flatten(1).all(1).numpy()
            tick(count)
        sums[self.failed] = torch.nan
        return Sums(sums.numpy(), weights.numpy())

    def halves(self, observable: Observable, steps: int, tick: Tick) -> np.ndarray:
        """`[2, members, k]`: averages over each half of the next `steps`, to show their noise."""
        return np.stack([self.sums(observable, steps // 2, 1, tick).means for _ in range(2)])

    def failures(self) -> str:
        """A sentence on the members that failed."""
        return (
            f"{self.failed.sum()} of {len(self.failed)} members failed: the state ran away, or it "
            f"or the observable stopped being finite.{self.model.last_error()}"
        )

    def report(self) -> None:
        """Give notice of members that failed, or that left the region that was learned."""
        if self.failed.all():
            notice(f"{self.failures()} So there is no average. Check u0 and the observable.")
        elif self.failed.any():
            notice(f"{self.failures()} They are left out, which may bias the result.")
        if strayed := (self.outside & ~self.failed).sum():
            notice(
                f"{strayed} of {len(self.failed)} members left the region that was learned, where "
                "the model may be wrong. They are part of the result."
            )


def random_from(seed: Any) -> np.random.Generator:
    """The generator of the user's `seed`. A generator stays as it is."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(whole_number("seed", seed, 0))


def repeated(starts: Tensor, members: int, random: np.random.Generator) -> Tensor:
    """So many members, from the `starts` in turn, in a random order."""
    return starts[random.permutation(max(members, len(starts)))[:members] % len(starts)]

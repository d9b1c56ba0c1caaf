"""What the coordinates of a state mean."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.grid import Grid
from dynlearn.errors import notice

TURN = 2 * math.pi
States = TypeVar("States", np.ndarray, Tensor)


@dataclass(frozen=True)
class Space:
    """The coordinates of a state, and what they mean.

    The numerical core handles flat states of autonomous systems alone. Its *full* state is the
    user's `dim` coordinates, then each varied parameter, which stands still, then the time, if
    there is a forcing. Nothing is perturbed or differentiated along the time.
    """

    dim: int
    compared: int  # this many leading coordinates are learned, compared and drawn
    names: tuple[str, ...]
    lattice: bool = False  # the coordinates are equivalent sites of a ring
    basis: Tensor | None = None  # shapes white noise into perturbations and probing directions
    angles: tuple[int, ...] = ()
    period: float | None = None  # of the forcing
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)  # with their ranges
    shape: tuple[int, ...] = ()  # of the user's state; a complex one has a first axis of two
    learns_parameters: bool = True  # or else the varied ones enter the known part alone
    grid: Grid | None = None  # if the state is fields on one

    def __post_init__(self) -> None:
        if math.prod(self.shape) != self.dim or not self.shape:
            object.__setattr__(self, "shape", (self.dim,))

    @classmethod
    def of(cls, dim: int, compared: int | None = None, **facts: Any) -> "Space":
        """A space of `dim` coordinates, named u1, u2, … unless the other fields, `facts`, say."""
        count = compared or dim
        names = facts.pop("names", None) or (f"u{i + 1}" for i in range(count))
        return cls(dim, count, tuple(names), **facts)

    @classmethod
    def on(cls, grid: Grid, **facts: Any) -> "Space":
        """The space of the fields on this `grid`, with any other `facts`."""
        return cls.of(grid.dim, shape=(2,) * grid.is_complex + grid.shape, grid=grid, **facts)

    @property
    def forced(self) -> bool:
        """Whether the field depends on the time."""
        return self.period is not None

    @property
    def full(self) -> int:
        """The length of a full state."""
        return self.dim + len(self.parameters) + self.forced

    @property
    def varied(self) -> slice:
        """The places of the varied parameters in a full state."""
        return slice(self.dim, self.dim + len(self.parameters))

    @property
    def read(self) -> int:
        """How many leading coordinates of the full state a learned part reads."""
        return self.compared + (self.full - self.dim) * self.learns_parameters

    @property
    def perturbed(self) -> int:
        """How many are perturbed, and have their derivatives matched."""
        return self.read - self.forced

    @cached_property
    def circles(self) -> dict[int, tuple[float, float]]:
        """The coordinates that wrap, each with its least value and its period."""
        clock = {} if self.period is None else {self.full - 1: (0.0, self.period)}
        return dict.fromkeys(self.angles, (-math.pi, TURN)) | clock

    @property
    def known_rates(self) -> list[float]:
        """The motion of the coordinates beyond the user's."""
        return [0.0] * len(self.parameters) + [1.0] * self.forced

    def full_scale(self, scale: Tensor) -> Tensor:
        """The spreads of the user's coordinates, followed by those of the others."""
        ranges = [(high - low) / math.sqrt(12) for low, high in self.parameters.values()]
        clock = [] if self.period is None else [self.period / TURN]
        return torch.cat([scale, scale.new_tensor(ranges + clock)])

    def wrap_(self, states: States) -> States:
        """Bring the angles and the time of `[..., full]` states into their ranges, in place."""
        for i, (low, length) in self.circles.items():
            states[..., i] = (states[..., i] - low) % length + low
        return states

    def difference(self, a: States, b: States) -> States:
        """a − b, the short way round each angle."""
        gap = a - b
        for i in self.angles:
            gap[..., i] = (gap[..., i] + math.pi) % TURN - math.pi
        return gap

    def towards(self, states: Tensor, others: Tensor, share: float) -> Tensor:
        """States moved part of the way to others, at their own time and parameters."""
        if not self.angles and self.full == self.dim:
            return states.lerp(others, share)
        move = share * self.difference(others, states)
        move[..., self.dim :] = 0
        return states + move

    def notice_beyond(self, name: str, least: float, most: float) -> None:
        """Say so if a parameter's values leave the range that was learned."""
        low, high = self.parameters[name]
        if least < low or most > high:
            value = least if least < low else most
            notice(f"{name}={value:g} is outside the range that was learned, {low:g} to {high:g}.")

    def trial_values(self) -> Tensor:
        """`[n, parameters]`: five values of the first, then each other's ends, about the middle."""
        ends = torch.tensor(list(self.parameters.values()), dtype=torch.float64).reshape(-1, 2)
        rows = ends.mean(1).repeat(3 + 2 * len(ends), 1)
        for i, (low, high) in enumerate(ends.tolist()):
            own = slice(3 + 2 * i, 5 + 2 * i) if i else slice(5)
            rows[own, i] = torch.linspace(low, high, len(rows[own]), dtype=torch.float64)
        return rows if len(ends) else rows[:1]

    def within_ranges_(self, states: Tensor) -> Tensor:
        """Reflect parameters that have left their ranges back into them, in place."""
        for i, (low, high) in enumerate(self.parameters.values(), self.dim):
            folded = (states[..., i] - low) % (2 * (high - low))
            states[..., i] = high - (folded - (high - low)).abs()
        return states

    def with_spread_parameters(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """`[n, full]` states whose parameters cover their ranges evenly, from end to end."""
        states, shares = states.clone(), torch.linspace(0, 1, len(states), dtype=states.dtype)
        for i, (low, high) in enumerate(self.parameters.values(), self.dim):
            states[:, i] = (
                low + (high - low) * shares[torch.randperm(len(states), generator=generator)]
            )
        return states

    def shaped(self, states: States) -> States:
        """Flat `[..., dim]` states as `[..., *shape]`."""
        return states.reshape(*states.shape[:-1], *self.shape)

    def centred(self, states: np.ndarray) -> np.ndarray:
        """`[time, n]` states with each angle cut opposite its mean, so that spreads are true."""
        states, angles = states.copy(), list(self.angles)
        middle = np.angle(np.exp(1j * states[:, angles]).mean(0))
        states[:, angles] = (states[:, angles] - middle + math.pi) % TURN - math.pi + middle
        return states

    def extend(self, u: Tensor, t: float | Tensor, parameters: Tensor | None = None) -> Tensor:
        """The full states `[..., full]` of the user's `[..., dim]`."""
        parts = [u]
        if self.parameters:
            assert parameters is not None
            parts.append(parameters.to(u).expand(*u.shape[:-1], len(self.parameters)))
        if self.period is not None:
            # Wrapped in float64, since float32 would lose the phase of a late time.
            phase = torch.as_tensor(t, dtype=torch.float64, device=u.device) % self.period
            parts.append(phase.to(u.dtype).expand(u.shape[:-1])[..., None])
        return u if len(parts) == 1 else torch.cat(parts, -1)

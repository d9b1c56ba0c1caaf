"""A model's single steps along a series, and what each lacks to reach the next row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.noise import Draws, Noise, square_root
from dynlearn.dynamics.sampling import stacked
from dynlearn.dynamics.space import Space
from dynlearn.optimizers.shooting.misfit import CHUNK_NUMBERS

LEAST_VARIANCE = 1e-8  # of the noise in any direction, where the coordinates have one each
WILD = 10  # spreads from the middle, beyond which no guess goes


@dataclass(frozen=True)
class RowSteps:
    """Steps from each `lead` successive rows of a series, which is always `[time, columns]`.

    Attributes:
        flow: The model's, whose step is one row.
        noise: The model's, or None.
        places: Where a full state holds each of its rows, oldest first: `[lead, columns]`.
        frames: For each step a full state, `[time - lead, full]`. It has the parameters and the
            time, and zeros in those `places`.
    """

    flow: Flow
    noise: Noise | None
    places: ndarray
    frames: ndarray

    @property
    def lead(self) -> int:
        """The rows in a state."""
        return len(self.places)

    @property
    def remembers(self) -> bool:
        """Whether the noise of a step carries over to the next."""
        return self.noise is not None and bool(self.noise.memory.any())

    @property
    def span(self) -> int:
        """The rows that one kick depends on."""
        return self.lead + 1 + self.remembers

    @cached_property
    def space(self) -> Space:
        """Of one row."""
        return replace(Space.of(self.places.shape[1]), angles=self.flow.space.angles)

    def _states(self, rows: ndarray) -> ndarray:
        states = self.frames.copy()
        states[:, self.places.ravel()] = stacked(rows[:-1], self.lead)
        return states

    @torch.no_grad()
    def _advanced(self, states: ndarray, tangents: ndarray) -> ndarray:
        """The newest row after a step, and its tangents: `[steps, 1 + tangents, columns]`."""
        found = np.empty((len(states), 1 + len(tangents), self.places.shape[1]))
        size = max(CHUNK_NUMBERS // (found.shape[1] * states.shape[1]), 1)
        for first in range(0, len(states), size):
            some = states[first : first + size, None]
            z = np.concatenate([some, np.broadcast_to(tangents, (len(some), *tangents.shape))], 1)
            self.flow.stepper(torch.from_numpy(z := np.ascontiguousarray(z)))()
            found[first : first + size] = z[..., self.places[-1]]
        return found

    @torch.no_grad()
    def filled(self, rows: ndarray, middle: ndarray, spread: ndarray) -> ndarray:
        """The `rows` with the model's prediction in the place of each NaN.

        What was measured then draws the rest after it. The first rows get the `[columns]`
        `middle`, as does a prediction that is wild for this `spread`.
        """
        missing, z = np.isnan(rows), self.frames[:1, None].copy()
        rows, advance = np.where(missing, middle, rows), self.flow.stepper(torch.from_numpy(z))
        for step in np.flatnonzero(missing[self.lead :].any(1)):
            z[0, 0], row = self.frames[step], step + self.lead
            z[0, 0, self.places] = rows[step:row]
            advance()
            predicted = z[0, 0, self.places[-1]]
            sane = abs(self.space.difference(predicted, middle)) < WILD * spread
            np.copyto(rows[row], predicted, where=missing[row] & sane)
        return rows

    def free_run(self, start: ndarray, count: int) -> ndarray:
        """`count` rows that follow the `[lead, columns]` `start`, under the model's noise."""
        z, rows = (
            self.frames[:1, None].copy(),
            np.resize(start, (self.lead + count, start.shape[1])),
        )
        advance, draws = self.flow.stepper(torch.from_numpy(z)), np.zeros(rows.shape)
        if self.noise is not None:
            draws = Draws(self.noise, 0, 1).over(0, count)[0, :, : rows.shape[1]].numpy()
            draws = self.flow.dt * self.noise.base * draws
        for step in range(count):
            z[0, 0] = self.frames[step % len(self.frames)]
            z[0, 0, self.places] = rows[step : step + self.lead]
            advance()
            rows[step + self.lead] = z[0, 0, self.places[-1]] + draws[step]
        return rows[self.lead :]

    def kicks(self, rows: ndarray, whitening: ndarray) -> ndarray:
        """The independent normal numbers that would make the steps follow the `rows`.

        Args:
            rows: The series.
            whitening: From `linearised`.

        Returns:
            `[steps, columns]`.
        """
        predicted = self._advanced(self._states(rows), self.frames[:0])[:, 0]
        forcing = whitening @ self.space.difference(rows[self.lead :], predicted)[..., None]
        return self._news(forcing, forcing[:-1])[..., 0]

    def linearised(self, rows: ndarray, otherwise: ndarray) -> tuple[ndarray, ndarray]:
        """The derivatives of `kicks`, and the matrices that put a step's gap in units of its noise.

        Args:
            rows: The series.
            otherwise: The size of a step's noise, `[columns]`, if the model has none.

        Returns:
            `[steps, columns, span * columns]`, in the `span` rows up to the one that a step is to
            reach; and `[steps, columns, columns]`.
        """
        states, identity = self._states(rows), np.eye(rows.shape[1])
        tangents = np.eye(states.shape[1])[self.places.ravel()]
        jacobians = self._advanced(states, tangents)[:, 1:].swapaxes(1, 2)
        each = np.broadcast_to(identity, (len(states), *identity.shape))
        whitening = each / otherwise
        if self.noise is not None:
            # A field carries the forcing along while that acts.
            effect = each if self.flow.integrator.is_map else (each + jacobians) / 2
            sizes = self.noise.size(
                np.c_[rows[self.lead - 1 : -1], states[:, self.flow.space.varied]]
            )
            whitening = np.linalg.inv(effect) / (self.flow.dt * sizes[..., None])
        slopes = whitening @ np.concatenate([-jacobians, each], 2)
        if not self.remembers:
            return self._news(slopes, slopes[:-1]), whitening
        beside = np.zeros(each.shape)
        now, before = np.concatenate([beside, slopes], 2), np.concatenate([slopes, beside], 2)
        return self._news(now, before[:-1]), whitening

    def _news(self, forcing: ndarray, before: ndarray) -> ndarray:
        """What is new in each step's `[steps, columns, n]` forcing, given the one `before`."""
        if (noise := self.noise) is None:
            return forcing
        first, later = (
            np.linalg.inv(square_root(x + LEAST_VARIANCE * np.eye(len(x))))
            for x in (noise.correlation, noise.mixing @ noise.mixing.T)
        )
        fresh = forcing[1:] - noise.memory[:, None] * before
        return np.concatenate([first @ forcing[:1], later @ fresh])

    def reaches(self) -> list[tuple[int, slice, slice]]:
        """For runs of steps: the first row that is read, the steps, and their derivatives."""
        if not self.remembers:
            return [(0, slice(None), slice(None))]
        # The first step has none before it.
        return [(0, slice(1), slice(self.places.shape[1], None)), (0, slice(1, None), slice(None))]

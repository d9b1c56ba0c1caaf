"""A model of part of a state beside the simulator's path: its rollouts and their statistics."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from dynlearn.calibration.residual import Residual
from dynlearn.diagnostics.climate import (
    Climate,
    compare_climates,
    smooth_coordinates,
)
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.sampling import stacked
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.run import Run
from dynlearn.serving.rollout import advanced
from dynlearn.systems.observed import Observed

MODEL_MEMBERS, MOST_NUMBERS = 48, 20_000_000  # of the model's long run


@dataclass(frozen=True)
class Trial:
    """A `model`, with its memory if it has any in its state, beside a run's observed system."""

    run: Run
    model: Dynamics

    @property
    def system(self) -> Observed:
        assert isinstance(self.run.problem.system, Observed)
        return self.run.problem.system

    @property
    def path(self) -> ndarray:
        """What was observed of the simulator's path: `[time, d]`, and the time if it is forced."""
        assert self.run.sampler.exploration is not None
        return self.run.sampler.exploration.seen.numpy()

    @property
    def delays(self) -> int:
        return self.model.dim // self.system.columns

    @property
    def lattice(self) -> bool:
        return self.run.system.space.lattice and not self.system.plain.angles

    @property
    def dt(self) -> float:
        return self.run.settings.system.dt

    def steps(self, time: float) -> int:
        return round(time / self.dt)

    def smooth(self, states: ndarray) -> ndarray:
        """The observed coordinates whose statistics are compared, of `[..., d or more]` states."""
        return smooth_coordinates(states[..., : self.system.columns], self.system.plain)

    def rollouts(self, starts: ndarray, steps: int, seed: int | None = 0) -> ndarray:
        """The model's paths from full `starts`, `[n, 1 + steps, …]` in the form of `path`."""
        model, rows = self.model, torch.from_numpy(np.ascontiguousarray(starts))
        rows = rows.to(next(model.parameters(), rows).device)
        t0 = rows[:, -1:].cpu() if model.space.forced else 0.0
        dt = None if model.noise else self.dt
        found = advanced(model, rows[:, : model.dim], steps, dt, t0=t0, seed=seed)
        states = found.states[..., -self.system.columns :].cpu().numpy()
        times = [found.times.cpu().numpy()[..., None]] * model.space.forced
        return np.concatenate([states, *times], 2)

    def long_run(self, least: int) -> tuple[ndarray, ndarray]:
        """The model's long rollouts of at `least` so many steps, and which of them failed."""
        section, d = self.run.settings.evaluation, self.system.columns
        transient, steps = self.steps(section.transient), max(self.steps(section.duration), least)
        members = max(section.members, min(MODEL_MEMBERS, MOST_NUMBERS // (steps * d)))
        starts = stacked(self.path, self.delays)
        paths = self.rollouts(
            starts[np.arange(members) * len(starts) // members], transient + steps
        )
        seen, ours = self.smooth(self.path), self.smooth(paths)
        low, high, width = seen.min(0), seen.max(0), np.ptp(seen, axis=0)
        return paths[:, 1 + transient :], ~(abs(2 * ours - low - high) < 5 * width).all((1, 2))

    def climate(self, true: ndarray, ours: ndarray) -> Climate:
        return compare_climates(self.smooth(true), self.smooth(ours), self.lattice)

    def residual(self, model: Surrogate) -> Residual:
        """What the steps of this trained `model` leave of the path."""
        return Residual.of(model, stacked(self.path, self.delays), self.system.columns)

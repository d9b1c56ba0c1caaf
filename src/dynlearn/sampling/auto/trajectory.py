"""The pilot run's trajectory, taken a stretch at a time by whatever solver suits it."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.integrate import BDF, RK45

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.tangents import Orbits
from dynlearn.errors import UserError
from dynlearn.systems.retries import CallFailed, with_retries

STIFF_GAIN = 30  # how many times longer an implicit solver's steps must be, for it to take over
TRIAL_STEPS = 60
LATEST = 1e60  # a time that stands for ever


@dataclass
class Trajectory:
    """A trajectory that grows on demand, and changes to an implicit solver if it proves stiff.

    Args:
        dynamics: A system or a model.
        start: The first state, `[full]`.
        tolerance: The solver's, as a share of each coordinate's range so far, `size`.
    """

    dynamics: Dynamics
    start: np.ndarray
    tolerance: float = 1e-7
    flow: Flow | None = None  # a model's, whose fixed steps are far quicker than a solver's
    keeps_calls: bool = False
    calls: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # states and values
    explicit_step: float | None = None  # the last, once the field has proved stiff
    times: list[float] = field(default_factory=list)
    path: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        u0, self.space = self.start, self.dynamics.space
        self.times, self.path = [0.0], [u0]
        self.size = np.where(u0 != 0, abs(u0), abs(u0[u0 != 0]).min(initial=1.0))
        self.iterated = self.dynamics.is_map
        self.next_look: float = TRIAL_STEPS  # the length at which stiffness is looked for
        first = self._step(u0, needed=True) - u0 if self.iterated else self._at(u0, needed=True)
        if not np.isfinite(first).all():
            raise self.blew_up(0)
        if not first.any():
            raise UserError(
                "system.u0 is an equilibrium, so nothing moves. Start a little away from it."
            )

    def _at(self, u: np.ndarray, needed: bool) -> np.ndarray:
        """A solver meets a failed call with a shorter step, unless that very value is `needed`."""
        if not np.isfinite(u).all():  # a stage after a failed call, which is not worth another
            return np.full_like(u, np.nan)
        value = self.dynamics.at(u)
        if needed:
            with suppress(CallFailed):
                with_retries(self.dynamics, u[None], value[None])
        return value

    def _step(self, u: np.ndarray, needed: bool = False) -> np.ndarray:
        integrator = self.dynamics.integrator
        assert integrator is not None
        value = self._at(u, needed)
        return value if integrator.iterates else u + integrator.dt * value

    def blew_up(self, time: float) -> UserError:
        """The error for a trajectory that cannot go on beyond this `time`."""
        error = self.dynamics.last_error()
        return UserError(
            f"From system.u0, the simulator {'fails' if error else 'blows up or turns NaN'} at "
            f"t = {time:.4g}. Start nearer the attractor, and check the equations.{error}"
        )

    @property
    def ended(self) -> bool:
        """An implicit solver's steps grow without bound at a fixed point."""
        return self.times[-1] >= LATEST

    def extend(self, steps: int) -> None:
        """Add so many `steps` to `times` and `path`."""
        with np.errstate(all="ignore"), torch.no_grad():
            if self.flow is not None:
                self._roll_out(self.flow, steps)
            elif self.iterated:
                self._iterate(steps)
            else:
                times, path = self._solve(steps, implicit=self.explicit_step is not None)
                self.times += times
                self.path += path
            extent = np.ptp(self.path, axis=0)
            self.size = np.where(extent > 0, extent, self.size)
            if not self.iterated and self.flow is None and self.explicit_step is None:
                self._look_for_stiffness()
            if self.explicit_step is not None:  # a slaved coordinate may never leave its start
                self.size = np.maximum(self.size, 1e-3 * abs(self.path[-1]))
            for i, (_, length) in self.space.circles.items():
                self.size[i] = min(self.size[i], length)

    def _roll_out(self, flow: Flow, steps: int) -> None:
        states = Orbits(flow, torch.from_numpy(self.path[-1])[None]).run(steps)[0][:, 0].numpy()
        if not abs(states).max() < 1e100:
            raise self.blew_up(self.times[-1])
        self.times += (self.times[-1] + flow.dt * np.arange(1, steps + 1)).tolist()
        self.path += list(states)

    def _value(self, u: np.ndarray, needed: bool) -> np.ndarray:
        value = self._at(u, needed)
        if self.keeps_calls and self.explicit_step is None:
            self.calls.append((u, value))
        return value

    def _iterate(self, steps: int) -> None:
        assert self.dynamics.dt is not None
        for _ in range(steps):
            after = self._step(self.path[-1])
            if np.isnan(after).any():  # a call may fail by chance, and costs that call alone
                is_state = np.arange(len(after)) < self.space.dim  # no parameter, and not the time
                self.path[-1] = self.path[-1] + 1e-7 * self.size * is_state
                after = self._step(self.path[-1], needed=True)
            self.path.append(after)
            self.times.append(len(self.times) * self.dynamics.dt)
            if not abs(self.path[-1]).max() < 1e100:
                raise self.blew_up(self.times[-1])

    def _solve(self, steps: int, implicit: bool) -> tuple[list[float], list[np.ndarray]]:
        # Measuring from the start keeps an offset out of the error control, but would mislead
        # the differences by which BDF takes its Jacobian.
        origin = 0 * self.start if implicit else self.start
        tolerance = min(self.tolerance, 1e-6) if implicit else self.tolerance
        known = len(self.times) > 1 and not implicit
        size = np.maximum(self.size, 1e-3 * abs(self.path[-1])) if implicit else self.size
        solver = (BDF if implicit else RK45)(
            lambda t, x: self._value(origin + x, implicit or t == self.times[-1]),
            self.times[-1],
            self.path[-1] - origin,
            LATEST if implicit else np.inf,
            rtol=tolerance / 100,
            atol=tolerance * size + 1e-14 * abs(origin),
            first_step=self.times[-1] - self.times[-2] if known else self.explicit_step,
        )
        times: list[float] = []
        path = []
        while len(times) < steps and solver.status == "running":
            solver.step()
            if solver.status == "failed" or not abs(solver.y).max() < 1e100 or solver.t > 1e100:
                raise self.blew_up(solver.t)
            times.append(solver.t)
            path.append(origin + solver.y)
        return times, path

    def _fastest_rate(self) -> float:
        """The Jacobian's spectral radius at the last state, roughly, by power iteration."""
        u, here = self.path[-1], self.dynamics.at(self.path[-1])
        moved = np.arange(len(u)) < self.space.dim
        size, w = self.size + 1e-3 * abs(u), moved * np.cos(1.0 + 2.4 * np.arange(len(u)) ** 2)
        gains = []
        for _ in range(4):
            w = (self.dynamics.at(u + 1e-4 * size * w / np.linalg.norm(w)) - here) / (1e-4 * size)
            gains.append(np.linalg.norm(w))
        return float(np.sqrt(gains[-1] * gains[-2]))

    def _look_for_stiffness(self) -> None:
        """Is the explicit step held down by stability, where accuracy would allow far more?"""
        if len(self.times) < self.next_look:
            return
        self.next_look = 3 * len(self.times)
        step = (self.times[-1] - self.times[-11]) / 10
        # Accuracy allows some thirty steps an oscillation, so a longer straight stretch is a crawl.
        moves = np.diff(self.path[-50::7], axis=0)[:, : self.space.dim]
        crawls = (abs(np.sign(moves).sum(0)) == len(moves)).mean() >= 1 / 3
        if not (crawls and step * self._fastest_rate() > 0.3):
            return
        self.explicit_step = step
        try:
            times, path = self._solve(TRIAL_STEPS, implicit=True)
        except UserError:
            times, path = self.times[-1:], self.path[-1:]
        moved = (abs(path[-1] - self.path[-1]) > 0.02 * self.size)[: self.space.dim].any()
        if moved and np.diff(times, prepend=self.times[-1]).max() > STIFF_GAIN * step:
            self.times += times
            self.path += path
        else:
            self.explicit_step = None

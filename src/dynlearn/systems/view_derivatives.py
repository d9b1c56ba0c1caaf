"""The Jacobian of a simulator's step as a model sees it: lift, step, and observe."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from dynlearn.dynamics.flow import Step
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed, solved
from dynlearn.systems.simulators.counted import calls_per_reaction

# Of a direction, which is about a spread long. It suits a function in single precision too.
DIFFERENCE = 3e-3


def slopes(function: Callable[[ndarray], ndarray], x: ndarray, w: ndarray) -> ndarray:
    """A cheap `function`'s derivatives at `[n, d]` states `x`, along `[n, k, d]` directions `w`."""
    ahead, behind = (np.concatenate(x[:, None] + h * w) for h in (DIFFERENCE, -DIFFERENCE))
    return (function(ahead) - function(behind)).reshape(*w.shape[:2], -1) / (2 * DIFFERENCE)


@dataclass(frozen=True)
class ViewedJacobian:
    """Products with the Jacobian of an observed step. What is hidden is held as the lift holds it.

    A direction has the observed columns and then any varied parameters: `size` numbers in all.

    Args:
        system: Has the view.
        full: The simulator's own system, with the derivatives that are to be used.
    """

    system: Observed
    full: System

    @cached_property
    def by_adjoint(self) -> bool:
        """Whether the products are Jᵀw, each one call of the simulator's adjoint."""
        simulator, system = self.full.simulator, self.system
        direct = self.full.is_map and system.view.transposes and system.baseline is None
        return simulator is not None and simulator.by_adjoint and direct

    def steps_for(self, k: int) -> int:
        """What `k` products at one state cost, in steps of the simulator."""
        simulator = self.full.simulator
        if self.by_adjoint:
            return calls_per_reaction(self.full.space, k)
        # A solver carries the state beside its tangents, and a function is observed at its end.
        repeats = (not self.full.is_map and simulator is not None) + bool(self.system.view.function)
        return repeats + (k if simulator is None else simulator.calls_per_jvp(k))

    def lifted(self, hidden: ndarray, w: ndarray) -> ndarray:
        """Directions `[n, k, size]` at `[n, full]` hidden states, as `[n, k, full]` ones."""
        system, d, like = self.system, self.full.dim, hidden.repeat(w.shape[1], 0)
        x, (own, varied) = system.view.observed(hidden[:, :d]), np.split(w, [system.columns], 2)
        whole = slopes(lambda y: system.view.lifted(y, like[:, :d]), x, own)
        time = np.zeros((*w.shape[:2], int(self.full.space.forced)))
        return np.concatenate([whole, varied, time], 2)

    @torch.no_grad()
    def _stepped(self, hidden: ndarray, w: ndarray) -> ndarray:
        """The simulator's own tangents `[n, k, full]` after a step."""
        full, integrator = self.full, self.full.integrator
        assert integrator is not None
        if full.simulator is None or full.is_map:
            step = Step(full.flow(integrator))
            return step.actions(torch.from_numpy(hidden), torch.from_numpy(w)).numpy()
        rows = np.concatenate([hidden[:, None], w], 1)

        def rates(flat: ndarray) -> ndarray:
            return full.jvp(torch.tensor(flat).view(rows.shape)).numpy()

        ends = next(solved(rates, rows.reshape(len(w), -1), integrator.dt))
        return ends.reshape(rows.shape)[:, 1:]

    def actions(self, hidden: ndarray, w: ndarray) -> ndarray:
        """J·w `[n, k, size]` at `[n, full]` `hidden` states, for directions `w` of that shape."""
        system, d = self.system, self.full.dim
        tangents = self._stepped(hidden, self.lifted(hidden, w))[..., :d]
        # Only the user's own function can have another derivative at the end of the step.
        ends = system.stepped(hidden, retries=False) if system.view.function else hidden
        finite = np.isfinite(tangents).all((1, 2)) & np.isfinite(ends).all(1)
        found = np.full((*w.shape[:2], system.columns), np.nan)
        if finite.any():  # the user's function need not take other states
            found[finite] = slopes(system.view.observed, ends[finite, :d], tangents[finite])
        return np.concatenate([found, w[..., system.columns :]], 2)

    @torch.no_grad()
    def reactions(self, hidden: ndarray, w: ndarray) -> ndarray:
        """Jᵀw `[n, k, size]` at `[n, full]` `hidden` states, for `[n, k, columns]` weights `w`."""
        view, space, simulator = self.system.view, self.full.space, self.full.simulator
        assert simulator is not None
        whole = view.observed_transposed(np.concatenate(w)).reshape(*w.shape[:2], -1)
        found = simulator.reactions(torch.from_numpy(hidden), torch.from_numpy(whole)).numpy()
        own = view.lifted_transposed(np.concatenate(found[..., : space.dim]))
        return np.concatenate([own.reshape(w.shape), found[..., space.varied]], 2)

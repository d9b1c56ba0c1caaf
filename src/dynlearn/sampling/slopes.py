"""Samples of a step's derivatives, for a model that is learned along a path."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy import ndarray

from dynlearn.config.run_folder.arrays import Rows
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.sampling import spread_evenly
from dynlearn.errors import BudgetSpent
from dynlearn.losses.term import BRANCHES
from dynlearn.models import model_class
from dynlearn.progress import Progress
from dynlearn.sampling.auto.budget import whole_method
from dynlearn.sampling.auto.from_fields import Reading
from dynlearn.systems.base import System
from dynlearn.systems.observed import Observed
from dynlearn.systems.problem import Problem
from dynlearn.systems.view_derivatives import ViewedJacobian, slopes

STREAM = 29  # keeps its randomness apart
CHECKED_STATES = 4  # at which the simulator's own derivatives are held to finite differences
# Products at a state, where a whole Jacobian makes them free. Each slows the training.
FREE_DIRECTIONS, FREE_ON_GRIDS = 8, 2


def obstacle_to_derivatives(system: System, settings: Settings, order: int = 1) -> str | None:
    """Why a `system`'s path gives no derivatives of this `order` under these `settings`, if so."""
    name = settings.model.name
    found = {
        "a record of fields has trajectories alone": system.recorded,
        "a path gives products with the Jacobian, and no Hessians": order > 1,
        "with system.stochastic, each call draws other noise": system.stochastic,
        "with system.delays, a change in the state has no past": settings.system.delays,
        f"model={name} is fitted to the path's own variance": model_class(name).noisy_map,
        "system.observe is a function, and without system.lift no state can be moved along what "
        "it gives": not system.recorded and not system.view.lifts,
    }
    return next(filter(found.get, found), None)


def insisted_orders(settings: Settings) -> dict[str, int]:
    """For each branch on which the user's own `settings` match derivatives, the highest order."""
    method = whole_method(settings)
    if "method.alpha_mcjac" in settings.automatic:
        method = replace(method, alpha_mcjac=0)
    return {x: method.order(x) for x in BRANCHES if settings.trains and method.order(x) > 0}


@dataclass
class Slopes:
    """Asks for products with the Jacobian, and keeps them by their keys in a batch.

    Args:
        system: Whose observed step is differentiated.
        reading: Has the spreads, and draws the directions.
        settings: The run's.
        hidden: States of the simulator on its attractor, `[n, full]`, at which it is checked.

    Attributes:
        values: For the keys that this has settled.
    """

    system: Observed
    reading: Reading
    settings: Settings
    hidden: ndarray
    values: Config = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.draw = np.random.default_rng([self.settings.data.seed, STREAM])
        self.rows: dict[str, Rows] = defaultdict(Rows)
        self.problem = self._checked()
        self.jacobian = ViewedJacobian(self.system, self.problem.reference)
        free = self.jacobian.steps_for(2) == self.jacobian.steps_for(1)
        most = min(FREE_ON_GRIDS if self.reading.large else FREE_DIRECTIONS, self.system.columns)
        named = "method.directions" not in self.settings.automatic
        self.k = named and self.settings.method.directions or (most if free else 1)
        self.values["method.directions"] = self.k

    def _checked(self) -> Problem:
        """The simulator's own problem, without derivatives of its own that are not to be used."""
        full, settings = self.system.full, self.settings
        spread = torch.from_numpy(self.hidden[:, : full.dim].std(0))
        scale = full.space.full_scale(spread.clamp(min=1e-3 * float(spread.max())))
        problem = Problem.of(full).with_scale(scale)
        if problem.simulator is None:
            return problem
        few = spread_evenly(torch.from_numpy(self.hidden), CHECKED_STATES)
        w = ViewedJacobian(self.system, full).lifted(few.numpy(), self._directions(len(few), 2))
        exact = problem.simulator.check_derivatives(few, torch.from_numpy(w))
        self.values["system.derivatives"] = source = "given" if exact else "differences"
        if "system.derivatives" not in settings.automatic:
            source = settings.system.derivatives
        return problem if source == "given" else problem.by_differences()

    @property
    def steps_each(self) -> int:
        """What the products at one state cost, in steps of the simulator."""
        return self.jacobian.steps_for(self.k)

    @property
    def cheap(self) -> bool:
        """Whether a product takes no finite differences."""
        simulator = self.jacobian.full.simulator
        own = simulator is None or simulator.calls_per_jvp(1) == 1
        return own or self.jacobian.by_adjoint and not self.system.plain.parameters

    def _directions(self, count: int, k: int) -> ndarray:
        """`[count, k, size]`: about a spread of each observed column, and of each parameter."""
        space = self.system.plain
        own = self.reading.directions(count * k, self.draw)
        spreads = space.full_scale(torch.ones(space.dim)).numpy()[space.varied]
        varied = spreads * self.draw.choice([-1, 1], (count * k, len(spreads)))
        return np.hstack([own, varied]).reshape(count, k, -1)

    def ask(self, branch: str, hidden: ndarray) -> None:
        """Keep the products at `[n, full]` `hidden` states, where finite, for this `branch`."""
        if not len(hidden):
            return
        system, states = self.system, self.system.observed(hidden)
        w = self._directions(len(hidden), self.k)
        if self.jacobian.by_adjoint:
            w = w[..., : system.columns] / self.reading.scale**2
            found = {"reactions": self.jacobian.reactions(hidden, w)}
        else:
            found = {"actions": self.jacobian.actions(hidden, w)}
        if system.baseline is not None:
            states, w = self._after_baseline(states, w)
        found |= {"states": states, "directions": w}
        finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in found.values()], 0)
        for key, x in found.items():
            self.rows[f"{branch}/{key}"].append(x[finite, None])

    def ask_on_path(self, count: int, limit: float, progress: Progress) -> None:
        """At `count` of the hidden states, or until the simulator has had `limit` calls in all."""
        order, problem = np.resize(self.draw.permutation(len(self.hidden)), count), self.problem
        with progress("Calling for derivatives", count) as tick, suppress(BudgetSpent):
            for first in range(0, count, self.reading.at_once):
                if problem.calls_asked >= limit:
                    break
                self.ask("nominal", states := self.hidden[order[first:][: self.reading.at_once]])
                tick(len(states))

    def _after_baseline(self, states: ndarray, w: ndarray) -> tuple[ndarray, ndarray]:
        """A correction reads the baseline's result, and so its directions are the baseline's."""
        baseline, size = self.system.baseline, w.shape[2]
        assert baseline is not None

        def step(x: ndarray) -> ndarray:
            return baseline.forward(torch.from_numpy(x)).numpy()

        padded = np.pad(w, ((0, 0), (0, 0), (0, states.shape[1] - size)))
        return step(states), slopes(step, states, padded)[..., :size]

    @property
    def samples(self) -> dict[str, ndarray]:
        """Each is `[n, 1, …]`, under a key such as `perturbed/actions`."""
        return {key: rows.array() for key, rows in self.rows.items() if len(rows)}

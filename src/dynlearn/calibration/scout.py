"""A small model that explores in the simulator's place, since its rollouts cost nothing."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration import steps
from dynlearn.calibration.pilot import Pilot, count_turns, explore, typical_period
from dynlearn.calibration.walk import Walk
from dynlearn.errors import UserError
from dynlearn.losses import Batch, Method, Objective, Units
from dynlearn.losses.answers import as_segments, rates_of, residual_count, select
from dynlearn.losses.gauss_newton import GaussNewton
from dynlearn.models import make_model
from dynlearn.models.base import Sample
from dynlearn.models.scaling import fit_scaling
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.numerics.tangents import Orbits
from dynlearn.progress import silent
from dynlearn.systems.base import System

MOST_INPUTS = 16  # beyond it, only a quadratic scout is quick enough
WIDTH, RESIDUALS = 16, 2400
FIRST_STEPS, LATER_STEPS = 40, 20
MEMBERS, MOST_STEPS = 24, 300  # the steps are those of one period
WATCHED, WATCHED_PERIODS, MOST_HALVINGS = 64, 100, 3
LONGEST_WALK, MOST_NUMBERS = 100_000, 1.2e7


@dataclass(frozen=True)
class Bearings:
    """What is known of the attractor so far."""

    states: Tensor
    scale: Tensor  # of the full state
    time_scale: float
    period: float
    halvings: int = 0  # of a field's step, beyond what its local error calls for


def free_flow(model: Dynamics, known: Bearings) -> Flow:
    """A model's own step or, for a field, one that is accurate at the known states."""
    if model.stepped:
        return model.flow_over(None, known.states)
    rows = steps.with_a_tangent(model, spread_evenly(known.states, 32), known.scale)
    try:
        h = steps.safe_step(model, rows, known.scale, known.time_scale, "rk4")
    except UserError:
        h = known.time_scale / 10
    shortest = min(known.period, model.space.period or np.inf)
    return Flow(model, Integrator("rk4", min(h, shortest / 12) / 2**known.halvings), model.space)


def _paths(flow: Flow, known: Bearings, starts: Tensor, periods: float) -> tuple[Tensor, Tensor]:
    """`[time, members, full]` states, and whether each has kept to thrice the known range."""
    count = periods * min(known.period / flow.dt, MOST_STEPS)
    count = max(int(min(count, MOST_NUMBERS / starts.numel())), 40)
    paths = Orbits(flow, starts).run(count)[0]
    low, high = known.states.aminmax(dim=0)
    room = (high - low).maximum(4 * known.scale)
    return paths, ((paths >= low - room) & (paths <= high + room)).all(2).cumprod(0).bool()


def with_a_step_that_holds(model: Dynamics, known: Bearings) -> Bearings:
    """Beside a crisis, a solver's small error throws rollouts off an attractor that the field
    keeps. The step is halved for as long as that saves most of them."""

    def escapes(halvings: int) -> int:
        flow = free_flow(model, replace(known, halvings=halvings))
        inside = _paths(flow, known, spread_evenly(known.states, WATCHED), WATCHED_PERIODS)[1]
        return int((inside[len(inside) // 10] & ~inside[-1]).sum())  # not for a bad start

    halvings, lost = 0, 0 if model.stepped else escapes(0)
    while lost and halvings < MOST_HALVINGS and (fewer := escapes(halvings + 1)) < lost / 2:
        halvings, lost = halvings + 1, fewer
    return replace(known, halvings=halvings)


def long_walk(model: Dynamics, known: Bearings, start: np.ndarray) -> Pilot | None:
    """The pilot run that the simulator was spared; None if the model runs away."""
    try:
        walk = Walk(model, start, flow=free_flow(model, known))
        pilot = explore(walk, LONGEST_WALK, silent)
    except UserError:
        return None
    reach = 30 * np.maximum(np.ptp(known.states.numpy(), axis=0), known.scale.numpy())
    inside = (abs(pilot.states - known.states.mean(0).numpy()) <= reach).all()
    return pilot if inside and pilot.growing is None else None


class Scout:
    def __init__(self, system: System, name: str, integrator: Integrator) -> None:
        """`integrator` is that of the model which is to be trained."""
        self.system, self.name, self.integrator = system, name, integrator
        self.scaled_for: Tensor | None = None

    def _new_model(self, answers: Batch, known: Bearings, generator: torch.Generator) -> Surrogate:
        system = self.system
        learned = make_model(system.space, self.name, width=WIDTH, depth=2).double()
        learned.initialise("uniform", generator)
        model = system.surrogate(learned)
        model.integrator, model.stepped = self.integrator, system.stepped
        least = 0.01 * known.scale / known.time_scale
        fit_scaling(model, Sample(*rates_of(answers, system), known.scale, least), 2)
        return model

    @torch.no_grad()
    def fit(self, answers: Batch, known: Bearings, generator: torch.Generator) -> None:
        """To the values alone, from the last fit if the attractor's size has not changed much."""
        system, values = self.system, {key: x for key, x in answers.items() if "/" not in key}
        before = self.scaled_for
        anew = (
            before is None
            or self.name == "quadratic"
            or (known.scale / before).log().abs().max() > 0.4
        )
        if anew:
            self.model, self.scaled_for = self._new_model(values, known, generator), known.scale
            self.solver = GaussNewton(self.model.learned.networks[0])
        stride = -(-residual_count(values, system.size) // RESIDUALS)
        batch = as_segments(select(values, slice(None, None, stride)), system, known.time_scale)
        single = Integrator("increment", known.time_scale)
        self.objective = Objective(
            system,
            self.model,
            self.integrator if system.stepped else single,
            Method(alpha_mc=1),
            1,
            Units(known.scale, known.time_scale),
        )
        self.solver.restart()
        for _ in range((FIRST_STEPS if anew else LATER_STEPS) * self.model.learned.trainable):
            self.solver.step(lambda: self.objective.weighted_rows(batch))

    @torch.no_grad()
    def roam(self, known: Bearings, starts: Tensor, periods: float) -> tuple[Tensor, Tensor, float]:
        """Where rollouts go; where those go that do not run off; and their period."""
        flow, space = free_flow(self.model, known), self.system.space
        paths, inside = _paths(flow, known, starts, periods)
        whole = paths[:, inside[-1]].transpose(0, 1)
        turns = [count_turns(space.centred(path[:, : space.dim].numpy())) for path in whole]
        period = typical_period(np.mean(turns, 0), len(paths) * flow.dt) if turns else known.period
        # A rollout that runs off shows where the scout is wrong, and soon shows nothing more.
        low, high = known.states.aminmax(dim=0)
        near = ((paths >= low - known.scale) & (paths <= high + known.scale)).all(2).cumprod(0)
        inside &= inside[-1] | near.bool()
        late = torch.arange(len(paths))[:, None] >= inside.sum(0) // 4
        visited = paths.transpose(0, 1)[(inside & late).T]
        return (
            visited if len(visited) > MEMBERS else known.states,
            whole[:, len(paths) // 4 :].flatten(0, 1),
            min(period, 3 * known.period),
        )

    def doubt(self, states: Tensor) -> Tensor:
        """How little the answers so far fix the scout at each state, in arbitrary units."""
        if not self.model.learned.trainable:
            return torch.ones(len(states))
        batch = {"nominal": torch.stack([states, states], 1)}
        return self.solver.leverage(lambda: self.objective.weighted_rows(batch)[0]).sqrt()

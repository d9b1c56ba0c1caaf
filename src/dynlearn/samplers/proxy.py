"""The proxy: a small model that explores in the simulator's place, since it costs no calls."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dynlearn.calibration import steps
from dynlearn.calibration.pilot import Pilot, count_turns, explore, typical_period
from dynlearn.calibration.scales import Scales
from dynlearn.calibration.scaling import fit_scaling
from dynlearn.calibration.sizes import one_layer_width
from dynlearn.calibration.trajectory import Trajectory
from dynlearn.diagnostics.statistics import mean, standard_error
from dynlearn.errors import UserError
from dynlearn.losses import Batch, Method, Objective, Units
from dynlearn.losses.samples import as_segments, rates_of, residual_count, select
from dynlearn.models import make_model, model_class
from dynlearn.models.base import ScalingData
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.sampling import spread_evenly
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.numerics.tangents import Orbits
from dynlearn.optimizers.gauss_newton import GaussNewton
from dynlearn.progress import silent
from dynlearn.samplers.extent import evenly_in_space
from dynlearn.systems.base import System

MOST_INPUTS = 16  # beyond it, only a quadratic proxy is quick enough
WIDTH, RESIDUALS = 16, 2400
FIRST_STEPS, LATER_STEPS = 40, 20
MEMBERS, MOST_STEPS = 24, 300  # the steps are those of one period
WATCHED, WATCHED_PERIODS, MOST_HALVINGS = 64, 100, 3
EXPONENT_NUMBERS = 1e7  # coordinates times steps, of the rollouts that measure λ₁: a second or two
SLIGHT, SURE = 0.03, 3  # a change of λ₁ counts beyond this share, and these standard errors
# Rare states count for little in the long run, so the step need only be nearly accurate there.
RARE_PROBES, RARE_SLACK = 128, 2
LONGEST_RUN, MOST_NUMBERS = 100_000, 1.2e7


def free_flow(model: Dynamics, known: Scales) -> Flow:
    """A model's own step or, for a field, one that is accurate at the known states."""
    if model.stepping.discrete:
        return model.flow_over(None, known.states)

    def safe_at(states: Tensor) -> float:
        rows = steps.with_a_tangent(model, states, known.scale)
        return steps.safe_step(model, rows, known.scale, known.time_scale, "rk4")

    rare = spread_evenly(evenly_in_space(known.states, model.space, known.scale), RARE_PROBES)
    try:
        h = min(safe_at(spread_evenly(known.states, 32)), RARE_SLACK * safe_at(rare))
    except UserError:
        h = known.time_scale / 10
    shortest = min(known.period, model.space.period or np.inf)
    h = min(h, shortest / steps.FEWEST_A_PERIOD) / 2**known.halvings
    return Flow(model, Integrator("rk4", h), model.space)


def _paths(flow: Flow, known: Scales, starts: Tensor, periods: float) -> tuple[Tensor, Tensor]:
    """`[time, members, full]` states, and whether each has kept to thrice the known range."""
    count = periods * min(known.period / flow.dt, MOST_STEPS)
    count = max(int(min(count, MOST_NUMBERS / starts.numel())), 40)
    paths = Orbits(flow, starts).run(count)[0]
    low, high = known.states.aminmax(dim=0)
    room = (high - low).maximum(4 * known.scale)
    return paths, ((paths >= low - room) & (paths <= high + room)).all(2).cumprod(0).bool()


def with_a_step_that_holds(model: Dynamics, known: Scales) -> Scales:
    """The `known` scales, with a solver step at which the `model` keeps its attractor.

    Beside a crisis, a solver's small error throws rollouts off an attractor that the field
    keeps. The step is halved for as long as that saves most of them.
    """

    def escapes(halvings: int) -> int:
        flow = free_flow(model, replace(known, halvings=halvings))
        inside = _paths(flow, known, spread_evenly(known.states, WATCHED), WATCHED_PERIODS)[1]
        return int((inside[len(inside) // 10] & ~inside[-1]).sum())  # not for a bad start

    halvings = 0
    lost = 0 if model.stepping.discrete else escapes(0)
    while lost and halvings < MOST_HALVINGS:
        fewer = escapes(halvings + 1)
        if fewer >= lost / 2:
            break
        halvings, lost = halvings + 1, fewer
    return replace(known, halvings=halvings)


def step_for_exponent(model: Dynamics, known: Scales) -> float:
    """A solver step for the `model` on the `known` attractor, halved until λ₁ stays as it is.

    A step that is accurate at most states may still bias λ₁, as when it passes over a kink.
    """
    flow, starts = free_flow(model, known), spread_evenly(known.states, WATCHED)
    if model.stepping.discrete or model.dim > MOST_INPUTS or not flow.compiled(starts):
        return flow.dt
    duration = min(WATCHED_PERIODS * known.period, EXPONENT_NUMBERS / starts.numel() * flow.dt)

    def exponents(halvings: int) -> np.ndarray:
        finer = replace(flow, integrator=Integrator("rk4", flow.dt / 2**halvings))
        orbits, count = Orbits(finer, starts, 1, known.scale), round(duration / finer.dt) + 10
        orbits.run(count // 10, count)  # for the tangents to align
        found = orbits.run(count, count)[1][:, 0].numpy() / (count * finer.dt)
        return found[np.isfinite(found)]

    coarse = exponents(0)
    for halvings in range(MOST_HALVINGS):
        fine = exponents(halvings + 1)
        too_few = min(len(coarse), len(fine)) < len(starts) / 2
        chance = SURE * math.hypot(standard_error(coarse), standard_error(fine))
        allowed = max(chance, SLIGHT * float(mean(fine)), 1 / duration)
        if too_few or abs(mean(coarse) - mean(fine)) <= allowed:
            return flow.dt / 2**halvings
        coarse = fine
    return flow.dt / 2**MOST_HALVINGS


def long_run(model: Dynamics, known: Scales, start: np.ndarray) -> Pilot | None:
    """The pilot run that the simulator was spared; None if the model runs away."""
    try:
        trajectory = Trajectory(model, start, flow=free_flow(model, known))
        pilot = explore(trajectory, LONGEST_RUN, silent)
    except UserError:
        return None
    reach = 30 * np.maximum(np.ptp(known.states.numpy(), axis=0), known.scale.numpy())
    inside = (abs(pilot.states - known.states.mean(0).numpy()) <= reach).all()
    return pilot if inside and pilot.growing is None else None


class Proxy:
    """A small model that is refitted by Gauss–Newton as samples come in.

    Args:
        system: The reference.
        name: The kind of model.
        integrator: That of the model which is to be trained.
        depth: Its hidden layers: two, or one with as many weights.
        kinks: Those to which it reads the distance, each as `[coordinate, value]`.
    """

    def __init__(
        self,
        system: System,
        name: str,
        integrator: Integrator,
        depth: int = 2,
        kinks: Sequence[list[float]] = (),
    ) -> None:
        self.system, self.name, self.integrator, self.depth = system, name, integrator, depth
        self.kinks = list(kinks)
        self.error = 0.0  # RMS at the samples of its last fit, in scales over a time scale
        self.scaled_for: Tensor | None = None

    @property
    def exact(self) -> bool:
        """Whether least squares has left nothing for a network to fit."""
        return self.scaled_for is not None and not self.model.learned.trainable

    def _new_model(self, samples: Batch, known: Scales, generator: torch.Generator) -> Surrogate:
        system = self.system
        width = WIDTH if self.depth == 2 else one_layer_width(system.space, WIDTH, len(self.kinks))
        keys = {"width": width, "depth": self.depth, "kinks": self.kinks}
        learned = make_model(system.space, self.name, **keys).double()
        learned.initialise("uniform", generator)
        model = system.surrogate(learned)
        model.integrator, model.stepping = self.integrator, system.stepping
        least = 0.01 * known.scale / known.time_scale
        fit_scaling(model, ScalingData(*rates_of(samples, system), known.scale, least), 2)
        return model

    @torch.no_grad()
    def fit(self, samples: Batch, known: Scales, generator: torch.Generator) -> None:
        """Fit the `samples`' values, from the last fit if the `known` scales are much the same."""
        system, values = self.system, {key: x for key, x in samples.items() if "/" not in key}
        before = self.scaled_for
        anew = (
            before is None
            or model_class(self.name).linear_in_weights
            or (known.scale / before).log().abs().max() > 0.4
        )
        if anew:
            self.model, self.scaled_for = self._new_model(values, known, generator), known.scale
            self.solver = GaussNewton(self.model.learned.networks[0])
        stride = math.ceil(residual_count(values, system.space.compared) / RESIDUALS)
        batch = as_segments(select(values, slice(None, None, stride)), system, known.time_scale)
        single = Integrator("increment", known.time_scale)
        self.objective = Objective(
            system,
            self.model,
            self.integrator if system.stepping.discrete else single,
            Method(alpha_mc=1),
            1,
            Units(known.scale, known.time_scale),
        )
        self.solver.restart()
        count = FIRST_STEPS if anew else LATER_STEPS
        for _ in range(count if self.model.learned.trainable else 0):
            self.error = self.solver.step(lambda: self.objective.weighted_rows(batch)) ** 0.5

    @torch.no_grad()
    def roll_out(
        self, known: Scales, starts: Tensor, periods: float
    ) -> tuple[Tensor, Tensor, float]:
        """Roll out from `[n, full]` `starts` for so many `periods` of the `known` attractor.

        Returns:
            The states that were visited; those of the rollouts that stayed bounded; their period.
        """
        flow, space = free_flow(self.model, known), self.system.space
        paths, inside = _paths(flow, known, starts, periods)
        whole = paths[:, inside[-1]].transpose(0, 1)
        turns = [count_turns(space.centred(path[:, : space.dim].numpy())) for path in whole]
        period = typical_period(np.mean(turns, 0), len(paths) * flow.dt) if turns else known.period
        # A rollout that runs off shows where the proxy is wrong, and soon shows nothing more.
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

    def uncertainty(self, states: Tensor) -> Tensor:
        """How little the samples so far fix the proxy at each state, in arbitrary units."""
        if not self.model.learned.trainable:
            return torch.ones(len(states))
        batch = {"nominal": torch.stack([states, states], 1)}
        return self.solver.leverage(lambda: self.objective.weighted_rows(batch)[0]).sqrt()

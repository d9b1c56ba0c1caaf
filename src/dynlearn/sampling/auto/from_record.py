"""The model of a short or a reduced record: the linear one, unless another shows itself better.

Nothing can be asked beside a record's path. A nonlinear model may then fit every row, and yet run
off or come to rest. So it must forecast held-out rows clearly better, and its long run must hold.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from dynlearn.config.tree import Config
from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.noise import Draws
from dynlearn.dynamics.schedule import Schedule
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.dynamics.tangents import Orbits
from dynlearn.models import make_model
from dynlearn.models.base import ScalingData
from dynlearn.models.quadratic import MOST_INPUTS, term_count
from dynlearn.optimizers.shooting.choice import EXACT
from dynlearn.optimizers.shooting.long_run import DIFFERS, MEMBERS, memory_of, mismatch_of
from dynlearn.optimizers.shooting.series import embed
from dynlearn.optimizers.shooting.skill import error_curve
from dynlearn.optimizers.shooting.trials import CLEARLY_BETTER
from dynlearn.progress import Progress
from dynlearn.sampling.auto.residual import Residual
from dynlearn.sampling.auto.scaling import fit_scaling

STEPS_A_TERM = 3  # with fewer, the quadratic model is not tried
MEMORIES, FEWEST_STEPS = 400, 4000  # of a long run, which then lasts as long as a verdict's
CHANCE = 2  # standard errors of a short record's mean, by which its statistics may be off
AT_REST = 0.3  # in spreads: a rollout that varies less has stopped, however short the record
# Least squares takes noisy rows as they are, and shooting does not. So that is preferred.
BEATS_SHOOTING = 2.0
NAMES = {"lim": "a linear model with noise", "quadratic": "a quadratic model", "mlp": "a network"}


@dataclass(frozen=True)
class Entry:
    """A fitted `model`, and the `values` of the keys with which a run fits the same."""

    model: Surrogate
    values: Config

    @property
    def name(self) -> str:
        """What a message calls it."""
        return NAMES[self.values["model.name"]]


Rehearsal = Callable[[Callable[[Entry], bool]], Entry | None]


class Challenge:
    """Fits the candidates, and holds each against the linear model.

    Args:
        space: Of a whole row as a state.
        dt: The time between rows.
        training: The pieces to fit, each `[rows, full]`.
        heldout: Those to forecast.
        substeps: Of RK4 in one row, for a quadratic field.
        noise_drives: Whether every model gets noise, and not only the linear one.
    """

    def __init__(
        self,
        space: Space,
        dt: float,
        training: list[np.ndarray],
        heldout: list[np.ndarray],
        substeps: int,
        noise_drives: bool,
    ) -> None:
        self.space, self.dt, self.noise_drives = space, dt, noise_drives
        self.training, self.heldout = training, heldout
        self.measured = [x[:, : space.dim] for x in training + heldout]
        self.memory, self.substeps = memory_of(self.measured), substeps
        self.linear = self._by_least_squares("lim", Integrator("increment", dt))
        self.lead = min(self.memory, math.ceil(max(map(len, heldout)) / 4))

    @torch.no_grad()
    def _by_least_squares(self, name: str, integrator: Integrator) -> Entry:
        states = torch.from_numpy(np.concatenate([x[:-1] for x in self.training]))
        ends = torch.from_numpy(np.concatenate([x[1:] for x in self.training]))
        rates, scale = self.space.difference(ends, states) / self.dt, states.std(0)
        learned = make_model(self.space, name, width=1, depth=0, dt=self.dt).double()
        model = Surrogate(None, learned, self.space)
        model.integrator = integrator
        sample = ScalingData(states, rates, scale, 0 * scale, noisy=self.noise_drives, steps=True)
        fit_scaling(model, sample, 2)
        kind = "map" if integrator.is_map else "field"
        values = {"model.name": name, "model.depth": 0, "system.learn_as": kind}
        return Entry(model, values | {"system.substeps": integrator.substeps})

    def _quadratics(self) -> Iterator[Entry]:
        inputs = self.space.full + len(self.space.circles)
        steps = sum(len(x) - 1 for x in self.training)
        if inputs <= MOST_INPUTS and steps >= STEPS_A_TERM * term_count(inputs):
            yield self._by_least_squares("quadratic", Integrator("rk4", self.dt, self.substeps))
            yield self._by_least_squares("quadratic", Integrator("increment", self.dt))

    def error(self, entry: Entry) -> float:
        """Of an `entry`'s held-out forecasts over a correlation time, in spreads."""
        if max(map(len, self.heldout)) <= (entry.values.get("system.delays") or 1):
            return math.inf
        with np.errstate(all="ignore"):
            curve = error_curve(_flow(entry.model), self.heldout)
        return float(curve[: self.lead][-1])

    @torch.no_grad()
    def _long_runs(self, entry: Entry) -> np.ndarray:
        """`[members, time, columns]`, from all over the rows that were fitted."""
        model, space, columns = entry.model, entry.model.space, self.space.dim
        paths = embed(self.training, entry.values.get("system.delays"), space.forced)
        states = np.concatenate(paths)
        starts = torch.from_numpy(states[np.arange(MEMBERS) * len(states) // MEMBERS])
        draws, steps = None, max(MEMORIES * self.memory, FEWEST_STEPS)
        if self.noise_drives:
            model.noise = Residual.along(model, paths, columns).noise("white")
            draws = Draws(model.noise, 0, MEMBERS)
        schedule = Schedule([], space.period, starts[:, -1:], self.dt, draws)
        starts = torch.cat([starts[:, : space.dim], schedule.over(0, 1, starts)[:, 0]], 1)
        orbits = Orbits(_flow(model.driven()), starts, schedule=schedule)
        orbits.run(3 * steps // 4, steps)
        runs = orbits.run(steps // 4)[0][..., : space.dim].numpy()[..., -columns:]
        return Space.of(columns, angles=space.angles).wrap_(runs).swapaxes(0, 1)

    def holds(self, entry: Entry) -> bool:
        """Whether an `entry`'s long run is like the record, as far as that can show.

        A model whose forecasts are exact has found the law. It need only stay finite, since so
        short a record may be a transient, or a small part of the attractor.
        """
        with np.errstate(all="ignore"):
            runs = self._long_runs(entry)
        if not np.isfinite(runs).all() or self.error(entry) < EXACT:
            return bool(np.isfinite(runs).all())
        rows = np.concatenate(self.measured)
        moving = (runs.std(1) / rows.std(0)).mean(1).min() > AT_REST
        allowed = max(DIFFERS, CHANCE * math.sqrt(2 * self.memory / len(rows)))
        return bool(moving and mismatch_of(runs, self.measured) <= allowed)

    def choose(self, network: Rehearsal, progress: Progress) -> Config:
        """The values of the best model's keys, with `model.reason`.

        Args:
            network: Fits the network of shooting, if the record allows one. It may give up on a
                network for which the function that it is handed is false.
            progress: Shows the fits.
        """
        bar, best, least = self.error(self.linear), self.linear, math.inf
        findings = []

        def challenge(entry: Entry, handicap: float) -> None:
            nonlocal best, least
            if not CLEARLY_BETTER * (error := self.error(entry)) < bar:
                findings.append(f"{entry.name} forecast held-out rows no better")
            elif handicap * error < least and self.holds(entry):
                best, least = entry, handicap * error
            else:
                findings.append(f"the long run of {entry.name} did not hold")

        with progress("Trying a quadratic model", 1) as tick:
            for entry in sorted(self._quadratics(), key=self.error)[:1]:
                challenge(entry, BEATS_SHOOTING)
            tick(1)
        if (
            self.error(best) >= EXACT
            and (fitted := network(lambda x: self.error(x) < bar)) is not None
        ):
            challenge(fitted, 1)
        findings = ["its forecasts of held-out rows are exact"] if bar < EXACT else findings
        reason = " and ".join(findings) or "the rows are too few for any other"
        if best is not self.linear:
            reason = (
                f"its held-out forecasts miss by {self.error(best):.2g} standard deviations, and a "
                f"linear model's by {bar:.2g}, and its long run holds"
            )
        kind = best.values.get("model.reason", best.name)
        return best.values | {"model.reason": f"{kind}, since {reason}"}


def _flow(model: Dynamics) -> Flow:
    return model.flow_over(None, torch.empty(0))

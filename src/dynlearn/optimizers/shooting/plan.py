"""What is fitted to a measured series, and the model that follows from it."""

from dataclasses import dataclass

import numpy as np
import torch

from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.sampling import generator_for
from dynlearn.dynamics.space import Space
from dynlearn.models import make_model
from dynlearn.models.base import ScalingData
from dynlearn.optimizers.shooting.series import Pieces, as_arrays, embed


@dataclass(frozen=True)
class Trial:
    """How a quick fit of one candidate came out."""

    delays: int | None
    is_map: bool
    error: float  # of held-out forecasts: the root mean square, in spreads
    mismatch: float  # `long_run_mismatch`


@dataclass(frozen=True)
class FitPlan:
    """The state, the kind of model and its size, as `plan_fit` chose them."""

    dt: float  # between rows
    delays: int | None  # None if each row is a whole state
    is_map: bool
    substeps: int  # of RK4 in one row, for a field
    width: int
    depth: int
    input_scale: float
    max_steps: int
    trials: tuple[Trial, ...] = ()  # from which it was chosen
    spacing: float = 1.0  # rows of a state for each number that the network reads of a column
    weight_decay: float = 1.0
    inputs: int = 0  # so many of the last columns are given, and not predicted
    period: float | None = None  # of a forcing, whose time is the very last of those
    angles: tuple[int, ...] = ()
    runners_up: tuple["FitPlan", ...] = ()  # to try next, if this one's fit loses the attractor

    @property
    def integrator(self) -> Integrator:
        """What advances the model by one row."""
        return Integrator("increment" if self.is_map else "rk4", self.dt, self.substeps)

    def space_for(self, pieces: Pieces) -> Space:
        """That of the states, if the rows are these `[rows, columns]` `pieces`."""
        rows, timed = np.concatenate(as_arrays(pieces)), self.period is not None
        own, row = rows.shape[1] - self.inputs, rows.shape[1] - timed
        ranges = {f"input {i}": (x.min(), x.max()) for i, x in enumerate(rows.T[own:row])}
        dim = ((self.delays or 1) - 1) * row + own
        return Space.of(dim, parameters=ranges, period=self.period, angles=self.angles)

    def new_flow(self, pieces: Pieces, seed: int = 0) -> Flow:
        """An untrained model in float64, initialised and scaled, under its integrator.

        Args:
            pieces: The training data, each `[rows, columns]` and not embedded.
            seed: Of the initial weights. A run with this `seed` starts from the same.
        """
        space, embedded = (
            self.space_for(pieces),
            embed(pieces, self.delays, self.period is not None),
        )
        states = torch.from_numpy(np.concatenate([x[:-1] for x in embedded]))
        steps = [space.difference(x[1:], x[:-1]) for x in embedded]
        rates, scale = torch.from_numpy(np.concatenate(steps)) / self.dt, states.std(0)
        keys = {key: getattr(self, key) for key in ("width", "depth", "delays", "spacing", "dt")}
        model = make_model(space, "mlp", **keys)
        model.double().initialise("uniform", generator_for(seed))
        model.adapt(ScalingData(states, rates, scale, torch.zeros_like(scale)), self.input_scale)
        return Flow(model, self.integrator, space)

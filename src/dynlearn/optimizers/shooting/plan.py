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
from dynlearn.optimizers.shooting.series import Pieces, embed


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
    runners_up: tuple["FitPlan", ...] = ()  # to try next, if this one's fit loses the attractor

    @property
    def integrator(self) -> Integrator:
        """What advances the model by one row."""
        return Integrator("increment" if self.is_map else "rk4", self.dt, self.substeps)

    def new_flow(self, pieces: Pieces, seed: int = 0) -> Flow:
        """An untrained model in float64, initialised and scaled, under its integrator.

        Args:
            pieces: The training data, each `[rows, columns]` and not embedded.
            seed: Of the initial weights. A run with this `seed` starts from the same.
        """
        embedded = embed(pieces, self.delays)
        states = torch.from_numpy(np.concatenate([x[:-1] for x in embedded]))
        rates = torch.from_numpy(np.concatenate([np.diff(x, axis=0) for x in embedded])) / self.dt
        dim, scale = states.shape[1] - self.inputs, states.std(0)
        ends = enumerate(
            zip(states.amin(0)[dim:].tolist(), states.amax(0)[dim:].tolist(), strict=True)
        )
        space = Space.of(dim, parameters={f"input {i}": x for i, x in ends})
        keys = {key: getattr(self, key) for key in ("width", "depth", "delays", "spacing", "dt")}
        model = make_model(space, "mlp", **keys)
        model.double().initialise("uniform", generator_for(seed))
        model.adapt(ScalingData(states, rates, scale, torch.zeros_like(scale)), self.input_scale)
        return Flow(model, self.integrator, space)

"""A linear inverse model: a stable linear map, whose coefficients may follow the seasons."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics.formula import ONE, TERM, Formula, plain_inputs
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError
from dynlearn.models.base import Model, ScalingData
from dynlearn.models.shrinkage import FREE, likeliest_ridges, ridge_fit

MOST_TERMS = 512  # of one coordinate's rate; a fit's cost goes with the fourth power
CONSTANT, OWN, COUPLING = range(3)  # the kinds of term, each of which is shrunk by itself
# Of the ridge that suits single steps. Forecasts chain many, and live on the couplings' slow modes.
COUPLING_RIDGE = 0.25
MOST_PERIODS, MOST_PHASES = 12, 20_000  # over which the growth of a seasonal map is followed


class LinearInverse(Model):
    """The rates are w(t)·weights·x, where x is a one followed by the scaled state.

    w is a one followed by the harmonics of the space's period, if it has one. One `increment` step
    of `dt` is the map.

    Args:
        space: Of the states.
        sources: For each input, the coordinate of the full state that it is a feature of.
        dt: The length of a step.
    """

    linear_in_weights = noisy_map = True
    harmonics = 2
    shift: Tensor
    scale: Tensor

    def __init__(self, space: Space, sources: np.ndarray, dt: float) -> None:
        super().__init__()
        timed = (sources == space.full - 1) & space.forced
        self.space, self.dt, self.dim = space, dt, len(sources)
        self.read, self.waves = np.flatnonzero(~timed).tolist(), np.flatnonzero(timed).tolist()
        self.sources = sources[self.read]
        shape = (1 + len(self.waves), 1 + len(self.read), space.compared)
        if shape[0] * shape[1] > MOST_TERMS or space.grid is not None:
            raise UserError(
                f"model=lim takes up to {MOST_TERMS // shape[0] - 1} coordinates and no grid, and "
                f"this state has {space.dim}. Learn its leading modes, as with system.reduce=24."
            )
        self.weights = nn.Parameter(torch.zeros(shape))
        self.register_buffer("shift", torch.zeros(self.dim))
        self.register_buffer("scale", torch.ones(self.dim))

    @classmethod
    def build(cls, inputs: int, outputs: int, **keys: Any) -> Model:
        features = keys["features"]
        sources = np.arange(inputs) if features is None else features.sources
        return cls(keys["space"], sources, keys["dt"])

    @property
    def trainable(self) -> bool:
        return False

    def extent(self) -> tuple[Tensor, Tensor]:
        return self.shift, 2 * self.scale

    def _factors(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """w and x at `[..., inputs]`."""
        scaled, one = (u - self.shift.to(u)) / self.scale.to(u), torch.ones_like(u[..., :1])
        waves, x = (torch.cat([one, scaled[..., own]], -1) for own in (self.waves, self.read))
        return waves, x

    def forward(self, u: Tensor) -> Tensor:
        return _products(*self._factors(u)) @ self.weights.to(u).flatten(0, 1)

    def jvp(self, z: Tensor) -> Tensor:
        waves, x = self._factors(z[:, :1])  # nothing is differentiated in time
        tangents = pad((z[:, 1:] / self.scale.to(z))[..., self.read], (1, 0))
        return _products(waves, torch.cat([x, tangents], 1)) @ self.weights.to(z).flatten(0, 1)

    @torch.no_grad()
    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        """Fit the map to the `sample`'s steps."""
        states, rates = sample.states.double(), sample.rates[:, : self.space.compared].double()
        spread = states[:, self.read].std(0)
        self.shift[self.read] = states[:, self.read].mean(0).to(self.shift)
        self.scale[self.read] = torch.where(spread > 0, spread, 1).to(self.scale)
        self.scale[self.waves] = 0.5**0.5
        terms, groups = _products(*self._factors(states)).numpy(), self._groups()
        ridges = likeliest_ridges(terms, rates.numpy(), groups)
        ridges[groups == COUPLING] *= COUPLING_RIDGE
        found = ridge_fit(terms, rates.numpy(), ridges)
        self.weights.copy_(torch.from_numpy(found).view_as(self.weights))
        self._stabilise(1 - 1 / len(states))

    def _groups(self) -> np.ndarray:
        """Which terms share a ridge, `[outputs, terms]`: those of one kind and one harmonic."""
        own = self.sources == np.arange(self.space.compared)[:, None]
        kinds = np.pad(np.where(own, OWN, COUPLING), ((0, 0), (1, 0)), constant_values=CONSTANT)
        orders = 1 + np.arange(len(self.waves)) % self.harmonics
        steady = np.where(kinds == COUPLING, COUPLING, FREE)
        return np.hstack([steady, *(kinds + (1 + COUPLING) * order for order in orders)])

    def _linear_part(self) -> tuple[np.ndarray, np.ndarray]:
        """The state's coordinates that are no angles, and the places in x that hold them."""
        plain = np.setdiff1d(np.arange(self.space.compared), self.space.angles)
        return plain, 1 + np.arange(len(plain))

    def growth(self) -> float:
        """The factor by which the least damped mode grows in a step, over whole periods."""
        (plain, places), period = self._linear_part(), self.space.period
        scale = array(self.scale.double())[: len(plain)]
        matrices = self.dt * array(self.weights.double())[:, places][..., plain] / scale
        product, logarithm, waves = np.eye(len(plain)), 0.0, np.ones((1, 1))
        if period is not None:
            phases = np.outer(_phases(period / self.dt), 1 + np.arange(self.harmonics))
            waves = np.c_[np.ones(len(phases)), 2**0.5 * np.sin(phases), 2**0.5 * np.cos(phases)]
        for wave in waves:
            product = product + product @ np.tensordot(wave, matrices, 1)
            size = max(np.abs(product).max(initial=0), 1e-300)
            product, logarithm = product / size, logarithm + math.log(size)
        radius = max(np.abs(np.linalg.eigvals(product)).max(initial=0), 1e-300)
        return math.exp((logarithm + math.log(radius)) / len(waves))

    def _stabilise(self, most: float) -> None:
        """Shrink the map about the mean state until its `growth` is at `most` this."""
        if (growth := self.growth()) <= most:
            return
        share, (plain, places) = most / growth, self._linear_part()
        self.weights[:, places[:, None], plain] *= share
        self.weights[0, places, plain] -= (1 - share) * self.scale[: len(plain)] / self.dt

    def formula(self) -> Formula | None:
        if not compilable(self.weights):
            return None
        weights, shift, scale = (array(x.double()) for x in (self.weights, self.shift, self.scale))
        terms = np.empty(weights.shape, TERM)
        terms["a"] = np.array([ONE, *self.waves])[:, None, None]
        terms["b"] = np.array([ONE, *self.read])[:, None]
        terms["target"], terms["weight"] = np.arange(weights.shape[2]), weights
        return Formula(plain_inputs(len(shift), shift, 1 / scale), terms.ravel())


def _products(waves: Tensor, x: Tensor) -> Tensor:
    return (waves[..., :, None] * x[..., None, :]).flatten(-2)


def _phases(steps: float) -> np.ndarray:
    """Of the steps until they meet the period again, or nearly so. A period takes `steps`."""
    if steps > MOST_PHASES / MOST_PERIODS:  # a fraction of a step is then of no account
        steps = min(round(steps), MOST_PHASES)
    count = Fraction(steps).limit_denominator(MOST_PERIODS).numerator
    return 2 * math.pi * np.arange(max(count, 1)) / steps

"""A model that reads features of a state: an angle's sine and cosine, or a kink's distance."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from dynlearn.dynamics.formula import COSINE, DISTANCE, ONE, PLAIN, SINE, Formula
from dynlearn.dynamics.space import Space
from dynlearn.models.base import Model, ScalingData


class Features(nn.Module):
    """The plain coordinates, the distances to kinks, the sines of what wraps, and their cosines.

    Args:
        space: Of the states.
        kinks: Each as `[coordinate, value]`.
        harmonics: So many multiples of a forcing's phase are read.
    """

    def __init__(
        self, space: Space, kinks: Sequence[Sequence[float]] = (), harmonics: int = 1
    ) -> None:
        super().__init__()
        circles = [(i, length) for i, (_, length) in space.circles.items()]
        if space.period is not None:
            circles += [(space.full - 1, space.period / k) for k in range(2, harmonics + 1)]
        self.circular = np.array([i for i, _ in circles], np.int64)
        self.plain = np.setdiff1d(np.arange(space.full), self.circular)
        self.kinked = np.array([i for i, _ in kinks], np.int64)
        self.kinks = [float(value) for _, value in kinks]
        groups = self.plain, self.kinked, self.circular, self.circular
        self.sources, self.counts = np.concatenate(groups), list(map(len, groups))
        self.rates = np.array([2 * math.pi / length for _, length in circles])
        self.gains = self.rates * (self.circular < space.dim)  # nothing is differentiated in time
        self.forced = space.forced

    def __len__(self) -> int:
        return len(self.sources)

    def forward(self, u: Tensor) -> Tensor:
        if self.forced:
            u = torch.cat([u[..., :-1], u[..., -1:].detach()], -1)
        phases = u[..., self.circular.tolist()] * u.new_tensor(self.rates.tolist())
        distances = (u[..., self.kinked.tolist()] - u.new_tensor(self.kinks)).abs()
        return torch.cat([u[..., self.plain.tolist()], distances, phases.sin(), phases.cos()], -1)

    def slopes(self, features: Tensor) -> Tensor:
        """Each feature's derivative in its own coordinate."""
        plain, _, sines, cosines = features.split(self.counts, -1)
        kinked = plain[..., np.searchsorted(self.plain, self.kinked).tolist()]
        gains, sides = plain.new_tensor(self.gains), (kinked - plain.new_tensor(self.kinks)).sign()
        return torch.cat([torch.ones_like(plain), sides, gains * cosines, -gains * sines], -1)

    def of_waves(self, values: np.ndarray) -> np.ndarray:
        """A number for each feature: its angle's among the `values`, or zero if it has none."""
        return np.concatenate([np.zeros(sum(self.counts[:2])), values, values])

    def jvp(self, z: Tensor) -> Tensor:
        """As `Field.jvp`: `[batch, 1 + k, full]` rows become `[batch, 1 + k, features]`."""
        features = self.forward(z[:, :1])
        return torch.cat([features, z[:, 1:, self.sources] * self.slopes(features)], 1)


class Embedded(Model):
    """`inner` takes the features to the rates of the user's coordinates; the rest are known."""

    def __init__(self, features: Features, inner: Model, space: Space) -> None:
        super().__init__()
        self.features, self.inner, self.space, self.dim = features, inner, space, space.full
        self.motion = [0.0] * space.dim + space.known_rates

    @property
    def trainable(self) -> bool:
        return self.inner.trainable

    def absorb(self, states: Tensor, missing: Tensor) -> bool:
        return self.inner.absorb(self.features(states), missing[:, : self.space.dim])

    def load_tensors(self, tensors: dict[str, Tensor]) -> None:
        self.inner.load_tensors(tensors)

    def tensors(self) -> dict[str, Tensor]:
        return self.inner.tensors()

    def initialise(self, scheme: str, generator: torch.Generator) -> None:
        self.inner.initialise(scheme, generator)

    def adapt(self, sample: ScalingData, input_scale: float) -> None:
        states, d = self.features(sample.states), self.space.dim
        scale, first_wave = sample.scale[self.features.sources], sum(self.features.counts[:2])
        # A feature's own spread would magnify the cosine of an angle that stays near zero.
        of_phases = scale[first_wave:] * scale.new_tensor(np.tile(self.features.rates, 2))
        scale[first_wave:] = of_phases.clamp(max=0.5**0.5)
        rates, least = sample.rates[:, :d], sample.least_rate[:d]
        of_features = replace(sample, states=states, rates=rates, scale=scale, least_rate=least)
        self.inner.adapt(of_features, input_scale)

    def extent(self) -> tuple[Tensor, Tensor]:
        middle, scale = torch.zeros(self.space.full), torch.ones(self.space.full)
        plain = self.features.plain
        middle[plain], scale[plain] = (x[: len(plain)].float() for x in self.inner.extent())
        return middle, scale

    def _padded(self, values: Tensor) -> Tensor:
        return pad(values, (0, self.space.full - self.space.dim))

    def forward(self, u: Tensor) -> Tensor:
        return self._padded(self.inner.forward(self.features(u))) + u.new_tensor(self.motion)

    def jvp(self, z: Tensor) -> Tensor:
        motion = pad(z.new_tensor([self.motion]), (0, 0, 0, z.shape[1] - 1))
        return self._padded(self.inner.jvp(self.features.jvp(z))) + motion

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        """By the chain rule. Each feature depends on one coordinate."""
        features, extras = self.features(u), self.space.full - self.space.dim
        owners = torch.eye(self.space.full).to(u)[self.features.sources]
        slopes = self.features.slopes(features)[..., None] * owners
        first, *second = self.inner.derivatives(features, order)
        found = [pad(first @ slopes, (0, 0, 0, extras))]
        if second:
            gains = self.features.of_waves(self.features.gains)
            bends = (first * (-u.new_tensor(gains**2) * features)[:, None]) @ owners
            hessian = slopes.mT[:, None] @ second[0] @ slopes[:, None] + bends.diag_embed()
            found.append(pad(hessian, (0, 0, 0, 0, 0, extras)))
        return found

    def formula(self) -> Formula | None:
        inner, own = self.inner.formula(), self.features
        if inner is None:
            return None
        inputs, feature = inner.inputs.copy(), inner.inputs["source"]
        inputs["source"] = own.sources[feature]
        inputs["wave"] = np.repeat([PLAIN, DISTANCE, SINE, COSINE], own.counts)[feature]
        inputs["kink"] = np.pad(own.kinks, (own.counts[0], 2 * own.counts[2]))[feature]
        for name, values in (("rate", own.rates), ("gain", own.gains)):
            inputs[name] = own.of_waves(values)[feature]
        motion = [(i, ONE, ONE, rate) for i, rate in enumerate(self.motion) if rate]
        found = replace(inner, inputs=inputs, limits=inner.limits[:0])
        moving = found.plus(Formula.polynomial(0, motion)) if motion else found
        return moving and replace(moving, limits=inner.limits)  # which bound other coordinates

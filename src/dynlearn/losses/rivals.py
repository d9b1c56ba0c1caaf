"""Other ways to keep a model stable, which ask the simulator for nothing beside its path."""

from dataclasses import dataclass
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.losses.term import LossTerm, TermBatch


def _sizes(model: Any, segments: Tensor) -> tuple[Tensor, Tensor]:
    """Each coordinate's spread, and the RMS length of a step in spreads, from `[n, m + 1, d]`."""
    spread = segments.flatten(0, 1).std(0)
    if (grid := model.space.grid) is not None:  # a batch may be one state, of many points
        fields = segments.flatten(0, 1).unflatten(1, (grid.fields, -1))
        spread = fields.std((0, 2)).repeat_interleave(fields.shape[2])
    spread = spread.maximum(1e-3 * spread.max())  # a coordinate may stand still
    moves = model.space.difference(segments[:, 1:], segments[:, :-1]) / spread
    return spread, moves.square().mean().sqrt()


@dataclass
class InputNoise(LossTerm):
    """A step from a noisy state must reach the true next one (Sanchez-Gonzalez et al. 2020).

    Attributes:
        size: Of the noise, as a share of a step's motion.
    """

    size: Annotated[float, Field(gt=0)] = 0.1

    def loss(self, model: Any, batch: TermBatch) -> Tensor:
        true = batch["nominal"]
        spread, motion = _sizes(model, true)
        noise = torch.randn(true[:, 0].shape, generator=batch.generator).to(true)
        ends = model.step(true[:, 0] + self.size * motion * spread * noise)
        return (model.space.difference(ends, true[:, 1]) / (spread * motion)).square().mean()


@dataclass
class Pushforward(LossTerm):
    """A segment's last step, from where the model's own steps lead (Brandstetter et al. 2022).

    No gradient passes through the earlier steps.
    """

    def loss(self, model: Any, batch: TermBatch) -> Tensor:
        true = batch["nominal"]
        if true.shape[1] < 3:
            raise UserError("it needs segments of two steps or more. Add m=2.")
        (spread, motion), states = _sizes(model, true), true[:, 0]
        with torch.no_grad():
            for _ in range(true.shape[1] - 2):
                states = model.step(states)
        errors = model.space.difference(model.step(states), true[:, -1])
        return (errors / (spread * motion)).square().mean()


@dataclass
class InvariantMeasure(LossTerm):
    """DySLIM (Schiff et al. 2024): the model must leave the true distribution as it is.

    It is the maximum mean discrepancy between a batch of true states and where the model takes
    them, under a mixture of rational quadratic kernels.

    Attributes:
        steps: That the model takes. The gradient passes through the last alone.
        bandwidths: Of the kernels, as RMS distances in spreads.
    """

    steps: Annotated[int, Field(ge=1)] = 10
    bandwidths: tuple[float, ...] = (0.2, 0.5, 0.9, 1.3)

    def loss(self, model: Any, batch: TermBatch) -> Tensor:
        true = states = batch["nominal"][:, 0]
        spread = _sizes(model, batch["nominal"])[0]
        with torch.no_grad():
            for _ in range(self.steps - 1):
                ahead = model.step(states)
                states = ahead.where((ahead / spread).abs().amax(1, True) < 1e6, states)
        ours = model.step(states)

        def likeness(a: Tensor, b: Tensor) -> Tensor:
            squares = (model.space.difference(a[:, None], b) / spread).square().mean(2)
            return torch.stack([s**2 / (s**2 + squares) for s in self.bandwidths]).mean()

        return likeness(ours, ours) - 2 * likeness(ours, true) + likeness(true, true)


RIVALS: dict[str, type[LossTerm]] = {
    "input_noise": InputNoise,
    "last_step": Pushforward,
    "invariant_measure": InvariantMeasure,
}

"""A model that is the user's own cheap step, the baseline, and then a learned correction."""

from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.driven import Driven
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.fields import Field
from dynlearn.numerics.surrogate import Surrogate


class BothSteps(Field):
    """The mean rate over a `baseline`'s step and its `correction`. With no baseline it refuses."""

    def __init__(self, baseline: Dynamics | None, correction: Surrogate) -> None:
        super().__init__()
        self.baseline, self.correction = baseline, correction

    @property
    def learned(self) -> Field:
        return self.correction.learned

    def forward(self, u: Tensor) -> Tensor:
        return self.jvp(u.reshape(-1, 1, u.shape[-1])).reshape(u.shape)

    def jvp(self, z: Tensor) -> Tensor:
        if self.baseline is None:
            raise UserError(
                "This model corrects your baseline's step, and a run folder never imports that. "
                "Pass it, as load(folder, baseline=coarse), or call model.correct on its result."
            )
        if z.requires_grad and torch.is_grad_enabled():
            raise UserError(
                "The baseline is a black box, so no gradient passes through this model's step. "
                "model.correct alone is differentiable."
            )
        d, dt = self.correction.dim, self.correction.dt or 1
        stepped = self.baseline.jvp(z.detach())
        rates = self.correction.jvp(stepped)
        moved = self.correction.space.difference(stepped, z)[..., :d] / dt
        return torch.cat([rates[..., :d] + moved, rates[..., d:]], -1)


class DrivenSteps(Driven):
    """Both steps with their noise. Automatic differentiation cannot pass through the baseline."""

    def jvp(self, z: Tensor) -> Tensor:
        rates, u, w = torch.zeros_like(z), z[:, :1], z[:, 1:]
        rates[..., self.places] = self.model.jvp(z[..., self.places])
        # The forcing is quadratic, so this difference is exact.
        changes = (self.noise_at(u + w) - self.noise_at(u - w)) / 2
        rates[..., : self.dim] += torch.cat([self.noise_at(u), changes], 1)
        return rates


class Corrected(Surrogate):
    """Steps by the `baseline`, and then by the `correction`, which is a map.

    Args:
        baseline: A black box whose value is the next state. Without it, only `correct` works.
        correction: What was trained, with any noise of the whole.
    """

    part: BothSteps

    def __init__(self, baseline: Dynamics | None, correction: Surrogate) -> None:
        super().__init__(None, BothSteps(baseline, correction), correction.space)
        self.integrator, self.stepping = correction.integrator, correction.stepping
        self.noise, self.region, self.fixed = correction.noise, correction.region, correction.fixed

    def driven(self) -> Dynamics:
        return self if self.noise is None else DrivenSteps(self, self.noise)

    def correct(self, u: Any, t: float = 0.0) -> Any:
        """Take the baseline's result to the model's, without any noise.

        Args:
            u: What the baseline's step gave: `[..., d]`, or shaped if there is a grid.
            t: The time at the end of that step, which only a forced system uses.

        Returns:
            The corrected states, in the shape, kind and dtype of `u`.
        """
        return self.part.correction.step(u, t)

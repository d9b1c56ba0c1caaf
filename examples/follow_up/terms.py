"""A new term of the loss."""

from dataclasses import dataclass

import dynlearn


@dataclass
class Energy(dynlearn.LossTerm):
    """The model's step must end at the same energy, ‖u‖²/2, as the true one."""

    scale: float = 1.0  # becomes the key method.terms.energy.scale

    def residual(self, model, batch):
        start, end = batch["nominal"][:, 0], batch["nominal"][:, 1]
        return (model.step(start).square().sum(1) - end.square().sum(1)) / (2 * self.scale)


dynlearn.LOSSES["energy"] = Energy

"""A new callback."""

import torch
from lightning import Callback


class WeightNorm(Callback):
    """Logs the size of the weights whenever the model is validated."""

    def on_validation_epoch_end(self, trainer, module):
        weights = torch.nn.utils.parameters_to_vector(module.parameters())
        module.log("val/weight_norm", weights.norm())

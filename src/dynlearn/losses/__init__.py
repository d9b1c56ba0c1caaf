"""The terms of the loss and their weighted sum, in plain PyTorch."""

from dynlearn.losses.method import Method
from dynlearn.losses.objective import Objective, Units
from dynlearn.losses.registry import LOSSES
from dynlearn.losses.standalone import mcjac_loss
from dynlearn.losses.term import Batch, LossTerm, Residual

__all__ = ["LOSSES", "Batch", "LossTerm", "Method", "Objective", "Residual", "Units", "mcjac_loss"]

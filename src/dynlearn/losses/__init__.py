"""The five loss terms and their weighted sum, in plain PyTorch."""

from dynlearn.losses.method import Method
from dynlearn.losses.objective import Batch, Objective, Units
from dynlearn.losses.standalone import mcjac_loss

__all__ = ["Batch", "Method", "Objective", "Units", "mcjac_loss"]

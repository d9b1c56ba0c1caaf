"""A network of one's own, in the place of dynlearn's. Its inputs and outputs are scaled for it.

dynlearn train system=rossler model=custom model.factory=examples/network.py:build
"""

from torch import nn


def build(dim: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(dim, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, dim)
    )

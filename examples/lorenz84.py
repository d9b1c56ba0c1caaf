"""Lorenz's 1984 model of the westerlies, in PyTorch, with its linear terms as known physics.

    dynlearn train system=custom system.field=examples/lorenz84.py:field \
        system.known=examples/lorenz84.py:known system.u0=[1,1,1] system.dt=0.02
"""

import torch
from torch import Tensor

A, B, F, G = 0.25, 4.0, 8.0, 1.0


def known(u: Tensor) -> Tensor:
    x, y, z = u.unbind(-1)
    return torch.stack([A * (F - x), G - y, -z], -1)


def field(u: Tensor) -> Tensor:
    x, y, z = u.unbind(-1)
    return known(u) + torch.stack([-y * y - z * z, x * y - B * x * z, B * x * y + x * z], -1)

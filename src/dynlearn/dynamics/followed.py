"""Whether PyTorch is following what is done with a tensor."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_plain(x: Tensor) -> bool:
    """Whether `x` is mere numbers on the CPU: no derivative or trace is being taken through it."""
    if not x.is_cpu or torch.jit.is_tracing() or torch.compiler.is_compiling():
        return False
    try:
        x.numpy()  # refused if gradients are wanted, and inside torch.func
    except RuntimeError:
        return False
    return forward_ad.unpack_dual(x).tangent is None

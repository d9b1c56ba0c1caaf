"""ETDRK4 (Cox and Matthews 2002): exact in a stiff linear part, fourth order in the rest."""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor


def _phi_functions(matrix: Tensor) -> tuple[Tensor, ...]:
    """exp, φ₁, φ₂ and φ₃ from one larger exponential, which avoids cancellation near zero."""
    d = len(matrix)
    block = torch.diag(matrix.new_ones(3 * d), d)
    block[:d, :d] = matrix
    return torch.linalg.matrix_exp(block)[:d].split(d, dim=1)


@lru_cache(maxsize=8)
def _coefficients(linear: Tensor, h: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    half, half_phi1 = _phi_functions(linear.double() * h / 2)[:2]
    full, phi1, phi2, phi3 = _phi_functions(linear.double() * h)
    weights = [phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2]
    stacked = torch.stack([half, full, h / 2 * half_phi1, *(h * weight for weight in weights)])
    return stacked.mT.contiguous().to(device, dtype)


def step(linear: Tensor, rest: Callable[[Tensor], Tensor], z: Tensor, h: float) -> Tensor:
    """One step of z' = linear·z + rest(z). Tangent rows pass through as the state does."""
    half, full, kick, first, middle, last = _coefficients(linear, h, z.dtype, z.device)
    decayed, slope = z @ half, rest(z)
    a = decayed + slope @ kick
    slope_a = rest(a)
    slope_b = rest(decayed + slope_a @ kick)
    slope_c = rest(a @ half + (2 * slope_b - slope) @ kick)
    return z @ full + slope @ first + (slope_a + slope_b) @ middle + slope_c @ last

"""ETDRK4 (Cox and Matthews 2002): exact in a stiff linear part, fourth order in the rest."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import torch
from torch import Tensor

from dynlearn.dynamics.space import States

CIRCLE = 16  # points
SERIES_TERMS, SERIES_RADIUS = 6, 0.5  # leave an error of 3e-6, far below the method's own


def _phi_functions(matrix: Tensor) -> tuple[Tensor, ...]:
    """exp, φ₁, φ₂ and φ₃ from one larger exponential, which avoids cancellation near zero."""
    d = len(matrix)
    block = torch.diag(matrix.new_ones(3 * d), d)
    block[:d, :d] = matrix
    return torch.linalg.matrix_exp(block)[:d].split(d, dim=1)


def _weights(phi1: Tensor, phi2: Tensor, phi3: Tensor) -> list[Tensor]:
    return [phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2]


@lru_cache(maxsize=8)
def matrix_coefficients(
    linear: Tensor, h: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The coefficients of `stages`, `[6, d, d]`, which multiply rows from the right.

    Args:
        linear: `[d, d]`.
        h: The length of the step.
        dtype: Of the result. They are computed in float64.
        device: Of the result.
    """
    half, half_phi1 = _phi_functions(linear.double() * h / 2)[:2]
    full, phi1, phi2, phi3 = _phi_functions(linear.double() * h)
    weights = _weights(phi1, phi2, phi3)
    stacked = torch.stack([half, full, h / 2 * half_phi1, *(h * weight for weight in weights)])
    return stacked.mT.contiguous().to(device, dtype)


def diagonal_coefficients(symbol: Tensor, h: float) -> list[Tensor]:
    """By means over a circle round each point (Kassam and Trefethen 2005), so differentiable."""
    circle = torch.exp(2j * torch.pi * (torch.arange(CIRCLE, dtype=torch.float64) + 0.5) / CIRCLE)
    z = h * symbol.to(torch.complex128)
    r = z[:, None] + circle.to(z.device)
    grown = r.exp()
    rings = [
        ((r / 2).exp() - 1) / r,
        (grown * (4 - 3 * r + r * r) - 4 - r) / r**3,
        2 * (grown * (r - 2) + 2 + r) / r**3,
        (grown * (4 - r) - 4 - 3 * r - r * r) / r**3,
    ]
    return [x.to(symbol.dtype) for x in ((z / 2).exp(), z.exp(), *(h * x.mean(1) for x in rings))]


def block_times(z: States, blocks: States) -> States:
    """`[n, ...]` rows `z`, times an `[n, n, ...]` matrix for each of their elements."""
    total = blocks[:, 0] * z[0]
    for column in range(1, len(z)):
        total += blocks[:, column] * z[column]
    return total


def block_coefficients(blocks: Tensor, h: float) -> list[Tensor]:
    """The coefficients of `stages`, for a linear part that is a small matrix for each mode.

    A short series is doubled up to the whole step, so they are differentiable and cheap.

    Args:
        blocks: `[n, n, 1, *modes]`.
        h: The length of the step.
    """
    n, size = len(blocks), h * float(blocks.detach().abs().sum(1).max())
    doublings = max(math.ceil(math.log2(size / SERIES_RADIUS)), 1) if 0 < size < math.inf else 1
    z = blocks * (h / 2**doublings)
    one = torch.eye(n).to(z).view(n, n, *[1] * (z.ndim - 2)).expand_as(z)
    series = [one / math.factorial(SERIES_TERMS)]
    for order in reversed(range(SERIES_TERMS)):
        product = block_times(series[-1], z[:, :, None])
        series.append(product + one / math.factorial(order) if order else product)
    # exp − 1, φ₁, φ₂ and φ₃. The first keeps its digits near zero, which exp would lose.
    phi, half = torch.cat(series[:-5:-1], 2), one
    doubling = z.new_tensor(
        [[2, 0, 0, 0], [0, 1, 0, 0], [0, 1 / 4, 1 / 2, 0], [0, 1 / 16, 1 / 8, 1 / 4]]
    )
    halving = z.new_tensor([1, 1 / 2, 1 / 4, 1 / 8]).view(4, *[1] * (z.ndim - 3))
    for _ in range(doublings):
        half, sums = phi, (doubling @ phi.flatten(3)).view_as(phi)
        phi = torch.addcmul(sums, halving, block_times(phi, phi[:, :, None, :1]))
    grown, phi1, phi2, phi3 = phi.split(1, 2)
    weights = _weights(phi1, phi2, phi3)
    return [one + half[:, :, :1], one + grown, h / 2 * half[:, :, 1:2], *(h * x for x in weights)]


def stages(
    coefficients: Iterable[States],
    times: Callable[[States, States], States],
    rest: Callable[[States], States],
    z: States,
) -> States:
    """One step from `z`, given its `coefficients`, their product `times`, and the `rest`."""
    half, full, kick, first, middle, last = coefficients
    decayed, slope = times(z, half), rest(z)
    a = decayed + times(slope, kick)
    slope_a = rest(a)
    slope_b = rest(decayed + times(slope_a, kick))
    slope_c = rest(times(a, half) + times(2 * slope_b - slope, kick))
    start = times(z, full) + times(slope, first)
    return start + times(slope_a + slope_b, middle) + times(slope_c, last)


def step(linear: Tensor, rest: Callable[[Tensor], Tensor], z: Tensor, h: float) -> Tensor:
    """One step of z' = linear·z + rest(z). Tangent rows pass through as the state does.

    `linear` is a matrix, or the complex symbol of a Fourier multiplier.
    """
    if linear.ndim == 2:
        return stages(matrix_coefficients(linear, h, z.dtype, z.device), torch.matmul, rest, z)
    modes, points = torch.fft.rfft(z), z.shape[-1]

    def in_modes(x: Tensor) -> Tensor:
        return torch.fft.rfft(rest(torch.fft.irfft(x, points)))

    coefficients = diagonal_coefficients(linear.to(modes.dtype), h)
    return torch.fft.irfft(stages(coefficients, torch.mul, in_modes, modes), points)

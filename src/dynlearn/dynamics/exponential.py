"""ETDRK4 (Cox and Matthews 2002): exact in a stiff linear part, fourth order in the rest."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.followed import is_plain
from dynlearn.dynamics.space import States

CIRCLE = 16  # points
SERIES_TERMS, SERIES_RADIUS = 6, 0.5  # leave an error of 3e-6, far below the method's own


@dataclass(frozen=True)
class VariedSymbol:
    """A Fourier multiplier of a state's first `points`, which depends on the parameters after them.

    Attributes:
        points: Of the periodic grid.
        at: From `[n, parameters]` values to the complex symbols, `[n, modes]`.
    """

    points: int
    at: Callable[[Tensor], Tensor]


LinearPart = Tensor | VariedSymbol  # a tensor is a matrix, or the symbol of a Fourier multiplier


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
    r = z[..., None] + circle.to(z.device)
    grown = r.exp()
    rings = [
        ((r / 2).exp() - 1) / r,
        (grown * (4 - 3 * r + r * r) - 4 - r) / r**3,
        2 * (grown * (r - 2) + 2 + r) / r**3,
        (grown * (4 - r) - 4 - 3 * r - r * r) / r**3,
    ]
    return [x.to(symbol.dtype) for x in ((z / 2).exp(), z.exp(), *(h * x.mean(-1) for x in rings))]


def _coefficients_of(symbols: Tensor, h: float) -> Tensor:
    """`diagonal_coefficients` of `[n, modes]` symbols, as `[6, n, modes]`."""
    if not is_plain(symbols):
        return torch.stack(diagonal_coefficients(symbols, h))
    numbers = symbols.numpy()
    return torch.from_numpy(_remembered(numbers.tobytes(), numbers.shape, numbers.dtype, h))


@lru_cache(maxsize=4)
def _remembered(content: bytes, shape: tuple[int, int], dtype: np.dtype, h: float) -> np.ndarray:
    """A rollout has the same symbols at each step, and its members often share them."""
    symbols = np.frombuffer(content, dtype).reshape(shape)
    distinct, which = np.unique(symbols, axis=0, return_inverse=True)
    return torch.stack(diagonal_coefficients(torch.tensor(distinct), h)).numpy()[:, which]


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
    coefficients: Iterable[Any],
    times: Callable[[States, Any], States],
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


def _varied_step(
    linear: VariedSymbol, rest: Callable[[Tensor], Tensor], z: Tensor, h: float
) -> Tensor:
    """Each state has its own coefficients, which change along a tangent that moves a parameter."""
    u, extras = z.tensor_split([linear.points], -1)
    modes, values, moves = torch.fft.rfft(u), extras[:, 0], extras[:, 1:]

    def coefficients_at(x: Tensor) -> Tensor:
        return _coefficients_of(linear.at(x).to(modes.dtype), h)

    def in_modes(x: Tensor) -> Tensor:
        rates = rest(torch.cat([torch.fft.irfft(x, linear.points), extras], -1))
        return torch.fft.rfft(rates[..., : linear.points])

    def times(x: Tensor, k: int) -> Tensor:
        return x * own[k] if changes is None else x * own[k] + x[:, :1] * changes[k]

    own, changes = coefficients_at(values)[:, :, None], None
    if moves.numel() and moves.any():
        repeated = values.repeat_interleave(moves.shape[1], 0)
        changes = torch.func.jvp(coefficients_at, (repeated,), (moves.flatten(0, 1).clone(),))[1]
        changes = pad(changes.unflatten(1, moves.shape[:2]), (0, 0, 1, 0))
    after = stages(range(len(own)), times, in_modes, modes)
    return torch.cat([torch.fft.irfft(after, linear.points), extras], -1)


def step(linear: LinearPart, rest: Callable[[Tensor], Tensor], z: Tensor, h: float) -> Tensor:
    """One step of z' = linear·z + rest(z), for the `[batch, 1 + k, d]` rows of `Field.jvp`."""
    if isinstance(linear, VariedSymbol):
        return _varied_step(linear, rest, z, h)
    if linear.ndim == 2:
        return stages(matrix_coefficients(linear, h, z.dtype, z.device), torch.matmul, rest, z)
    modes, points = torch.fft.rfft(z), z.shape[-1]

    def in_modes(x: Tensor) -> Tensor:
        return torch.fft.rfft(rest(torch.fft.irfft(x, points)))

    coefficients = _coefficients_of(linear.to(modes.dtype)[None], h)
    return torch.fft.irfft(stages(coefficients, torch.mul, in_modes, modes), points)


def in_place(linear: LinearPart, rest: Field, z: Tensor, h: float) -> Callable[[], None] | None:
    """A function that takes one `step` in `z` by NumPy, with the compiled kernel of the `rest`.

    It is None where PyTorch must do the work: for a matrix, a rest that has no kernel, or tangents
    that move a parameter.
    """
    if not isinstance(linear, VariedSymbol):
        if linear.ndim == 2:
            return None
        symbol = linear[None]
        linear = VariedSymbol(z.shape[2], lambda _: symbol)
    rows, d = z.numpy(), linear.points
    if rows[:, 1:, d:].any() or (kernel := rest.kernel(z.dtype)) is None:
        return None
    stage, rates = rows.copy(), np.empty_like(rows)

    def in_modes(x: np.ndarray) -> np.ndarray:
        np.fft.irfft(x, d, out=stage[..., :d])
        kernel(stage, rates)
        return np.fft.rfft(rates[..., :d])

    @lru_cache(maxsize=1)
    @torch.no_grad()
    def coefficients(values: bytes) -> np.ndarray:
        symbols = linear.at(z[:, 0, d:]).detach().to(z.dtype.to_complex())
        return _coefficients_of(symbols, h).numpy()[:, :, None]

    @np.errstate(all="ignore")  # a member that has blown up is the caller's to report
    def advance() -> None:
        stage[..., d:] = rows[..., d:]  # a schedule may have changed them
        own = coefficients(rows[:, 0, d:].tobytes())
        after = stages(own, np.multiply, in_modes, np.fft.rfft(rows[..., :d]))
        np.fft.irfft(after, d, out=rows[..., :d])

    return advance

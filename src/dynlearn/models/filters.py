"""Learned Fourier multipliers, as combinations of a few fixed ones."""

from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor, nn

from dynlearn.dynamics.waves import Waves


def derivative_symbols(waves: Waves) -> Tensor:
    """Of the derivatives up to the fourth, as spectral and finite-difference solvers take them."""
    angles, found = waves.angles(), []
    for axis, x, odd in zip(waves.grid.axes, angles, waves.odd_angles(), strict=True):
        found += [x**2, x**4, x**2 - 2 + 2 * x.cos()]
        if waves.grid.periodic[axis]:  # a mirror would turn these round
            found += [1j * odd, 1j * odd**3, 1j * (odd - odd.sin())]
    found += [(a * b) ** 2 for a, b in combinations(angles, 2)]
    return torch.stack([x.to(torch.complex128) for x in (1 + 0 * angles[0], *found)])


def filter_symbols(waves: Waves) -> Tensor:
    """Smooth filters: a function of the wavelength, times one of the wave's direction.

    They span the first and second derivatives, the velocity of a vorticity, and the shortest waves.
    """
    angles = torch.stack(waves.angles())
    length, edge = angles.norm(dim=0), angles.abs().amax(0)
    units = torch.stack(waves.odd_angles()) / length.clamp(min=1e-9)
    seconds = [a * b for a, b in combinations_with_replacement(units, 2)][:-1]
    directions = [1 + 0 * length, *(1j * units), *seconds]
    inverse = torch.where(length > 0, 1 / length, 0)
    sizes = [inverse, 1 + 0 * length, length, length**2, edge**6, edge**14]
    return torch.stack([(a * b).to(torch.complex128) for a in directions for b in sizes])


class Symbols(nn.Module):
    """Fixed multipliers, made orthonormal on the samples so that their weights train evenly.

    Args:
        symbols: `[count, *modes]`, complex.
    """

    mixing: Tensor

    def __init__(self, symbols: Tensor) -> None:
        super().__init__()
        self.modes = symbols.shape[1:]
        self.parts = torch.view_as_real(symbols).flatten(1).float()
        self.register_buffer("mixing", torch.eye(len(symbols)))

    def __len__(self) -> int:
        return len(self.parts)

    def whiten(self, variances: Tensor, least: float) -> None:
        """Suit them to fields whose modes have these `variances`, `[*modes]`.

        A combination that adds less than the share `least` to the others is left that weak.
        """
        parts = self.parts.double()
        gram = parts * (variances / variances.sum()).flatten().repeat_interleave(2) @ parts.T
        unit = torch.where(gram.diag() > 0, gram.diag().rsqrt(), 0)
        values, vectors = torch.linalg.eigh(gram * unit * unit[:, None])
        self.mixing.copy_(vectors * (values.clamp(min=0) + least).rsqrt() @ vectors.T * unit)

    def forward(self, weights: Tensor) -> Tensor:
        """The multipliers `[..., 1, *modes]` of `[..., count]` weights."""
        parts = weights @ self.mixing.to(weights) @ self.parts.to(weights)
        return torch.view_as_complex(parts.view(*weights.shape[:-1], 1, *self.modes, 2))

"""Fields on a grid as sums of waves.

A periodic axis has its own Fourier modes. A bounded one is first mirrored at its walls, again and
again until it repeats. If the mirror is the solver's own boundary condition, diffusion is a
multiplier of those waves too.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dynlearn.dynamics.grid import Grid
from dynlearn.errors import UserError

# Where a wall lies, in spacings inwards from the outermost point: at the edge of its cell, on it,
# on a point beyond the grid, or between it and the next point, whose value it copies.
PLACES = {"cell": -0.5, "node": 0.0, "ghost": -1.0, "copy": 0.5}


def read_wall(wall: str, fields: int) -> tuple[float, np.ndarray]:
    """The place of a `wall`, written as `cell:+-`, and the signs of its mirror, `[fields]`."""
    place, _, signs = wall.partition(":")
    if place not in PLACES or len(signs) != fields or set(signs) - set("+-"):
        raise UserError(
            f"model.walls has {wall!r}. Write one of {', '.join(PLACES)}, a colon, and for each of "
            f"the {fields} fields + (no flux) or - (a fixed value), as cell:{'+' * fields}."
        )
    return PLACES[place], np.array([float(f"{sign}1") for sign in signs])


def mirrored(n: int, fields: int, low: str, high: str) -> tuple[np.ndarray, np.ndarray]:
    """One period of so many `fields` on `n` points, between the walls `low` and `high`.

    Returns:
        Which point stands at each place of the period, `[period]`, and each field's factor there,
        `[fields, period]`.
    """
    (first, left), (last, right) = read_wall(low, fields), read_wall(high, fields)
    length, left, right = n - 1 - first - last, left[:, None], right[:, None]
    places = np.arange(round(2 * length) * (1 + (left != right).any())) - first
    rounds, along = np.divmod(places, 2 * length)
    index = (first + length - abs(along - length)).round().clip(0, n - 1).astype(int)
    factors = np.where(along > length, right, 1) * (left * right) ** rounds
    on_a_fixed_wall = (along == 0) & (left < 0) | (along == length) & (right < 0)
    return index, factors * ~on_a_fixed_wall


class Waves(nn.Module):
    """The transform between `[..., fields, batch, *points]` and `[..., fields, batch, *modes]`.

    Args:
        grid: Of the fields.
        walls: The two walls of each bounded axis in turn, as `read_wall` takes them.
    """

    def __init__(self, grid: Grid, walls: Sequence[str]) -> None:
        super().__init__()
        self.grid, self.bounded = grid, [a for a in grid.axes if not grid.periodic[a]]
        if len(walls) != 2 * len(self.bounded):
            raise UserError(f"model.walls={list(walls)}: list two for each bounded axis, or auto.")
        self.walls = tuple(walls)
        periods, factor = list(grid.points), np.ones((grid.fields, 1, *[1] * len(grid.axes)))
        for axis, low, high in zip(self.bounded, walls[::2], walls[1::2], strict=True):
            index, signs = mirrored(grid.points[axis], grid.fields, low, high)
            self.register_buffer(f"index{-axis}", torch.from_numpy(index), persistent=False)
            periods[axis], shape = len(index), [grid.fields, 1, *[1] * len(grid.axes)]
            shape[axis] = len(index)
            factor = factor * signs.reshape(shape)
        self.periods = tuple(periods)
        self.modes = (*periods[:-1], periods[-1] // 2 + 1)
        self.factor: Tensor | None
        signed = None if (factor == 1).all() else torch.from_numpy(factor).to(torch.int8)
        self.register_buffer("factor", signed, persistent=False)

    def extended(self, x: Tensor) -> Tensor:
        """`[..., *points]` as `[..., *periods]`, before any change of sign."""
        for axis in reversed(self.bounded):
            x = x.index_select(axis, self.get_buffer(f"index{-axis}"))
        return x

    def forward(self, x: Tensor) -> Tensor:
        """The amplitudes of the fields `x`."""
        x = self.extended(x)
        x = x if self.factor is None else x * self.factor
        return torch.fft.rfftn(x, dim=self.grid.axes)

    def fields(self, amplitudes: Tensor) -> Tensor:
        """The reverse of `forward`."""
        x = torch.fft.irfftn(amplitudes, self.periods, self.grid.axes)
        return x[(..., *map(slice, self.grid.points))] if self.bounded else x

    def angles(self) -> list[Tensor]:
        """Each mode's phase from one point to the next, along each axis, as `[*modes]`."""
        cycles = [torch.fft.fftfreq(n, dtype=torch.float64) for n in self.periods[:-1]]
        cycles.append(torch.fft.rfftfreq(self.periods[-1], dtype=torch.float64))
        return [2 * math.pi * x for x in torch.meshgrid(*cycles, indexing="ij")]

    def variances(self, x: Tensor) -> Tensor:
        """The mean square that each mode adds to each field of `x`, `[fields, *modes]`."""
        power = torch.view_as_real(self(x)).square().sum(-1).mean(1).double()
        counted_once = (self.angles()[-1].to(x.device) / math.pi).frac().abs() < 1e-9
        return power * (2 - counted_once.double()) / math.prod(self.periods) ** 2

    def odd_angles(self) -> list[Tensor]:
        """As `angles`, but zero at an axis's shortest wave, which has no direction."""
        return [x * (x.abs() < math.pi - 1e-9) for x in self.angles()]

    def wall_marks(self) -> Tensor:
        """For each wall, one at the points beside it and zero elsewhere, `[walls, 1, *points]`."""
        marks = torch.zeros(len(self.walls), 1, *self.grid.points)
        for i, axis in enumerate(self.bounded):
            marks[2 * i].select(axis, 0).fill_(1)
            marks[2 * i + 1].select(axis, -1).fill_(1)
        return marks

    def levels(self, x: Tensor) -> Tensor:
        """What to take from each field of `x` before it is mirrored, `[fields]`.

        It is the value that walls hold the field at, or else its mean.
        """
        sums, counts = x.new_zeros(len(x)), x.new_zeros(len(x))
        for i, wall in enumerate(self.walls):
            (place, signs), axis = read_wall(wall, len(x)), self.bounded[i // 2]
            outer, inner = (x.select(axis, j).flatten(1).mean(1) for j in ((0, 1), (-1, -2))[i % 2])
            fixed = x.new_tensor(signs) < 0
            sums, counts = sums + fixed * outer.lerp(inner, place), counts + fixed
        return torch.where(counts > 0, sums / counts, x.flatten(1).mean(1))

"""A state as fields on a grid: its shape, and the same fields on a coarser or a finer grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import fft

from dynlearn.errors import UserError

KINDS = ("periodic", "bounded")
MOST_AXES, MOST_FIELDS = 3, 16
FEWEST_POINTS = 4  # along an axis
SHORTEST_AXIS = 8  # points. Unless the user says, a shorter axis counts fields


@dataclass(frozen=True)
class Grid:
    """The fields and the axes of space that a flat state holds.

    A flat state is `[fields, *points]` in C order. A complex field counts as two: all real parts
    come first, and then all imaginary parts.

    Attributes:
        shape: Of the user's array, whose last axes are space.
        periodic: For each axis of space, whether it wraps round. Otherwise it has two walls.
        is_complex: Whether the user's array is.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    is_complex: bool = False

    @classmethod
    def of(cls, shape: Sequence[int], kinds: Sequence[str], is_complex: bool = False) -> "Grid":
        """The grid that `system.grid`, a list of `kinds`, makes of states of this `shape`."""
        shown = f"system.grid=[{','.join(kinds)}]"
        if not 0 < len(kinds) <= MOST_AXES or set(kinds) - set(KINDS):
            raise UserError(f"{shown}: give periodic or bounded for each of one to three axes.")
        if not 0 <= len(shape) - len(kinds) <= 1:
            raise UserError(
                f"{shown} does not fit a state of shape {list(shape)}. Its last axes are space, "
                "and one axis before them may count fields. Name each axis of space, or reshape "
                "system.u0."
            )
        grid = cls(tuple(shape), tuple(kind == "periodic" for kind in kinds), is_complex)
        if min(grid.points) < FEWEST_POINTS or grid.fields > MOST_FIELDS:
            raise UserError(
                f"{shown} reads a state of shape {list(shape)} as {grid.fields} real fields on "
                f"{grid.size} points. The limits are {MOST_FIELDS} fields, and at least "
                f"{FEWEST_POINTS} points along an axis. Put the fields first, and name each axis "
                "of space."
            )
        return grid

    @property
    def points(self) -> tuple[int, ...]:
        """Along each axis of space."""
        return self.shape[-len(self.periodic) :]

    @property
    def size(self) -> str:
        """The points, for a message."""
        return " × ".join(map(str, self.points))

    @property
    def fields(self) -> int:
        """How many real fields there are."""
        return math.prod(self.shape[: -len(self.periodic)]) * (1 + self.is_complex)

    @property
    def dim(self) -> int:
        """The length of a flat state."""
        return self.fields * math.prod(self.points)

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of space, counted from the end of an array."""
        return tuple(range(-len(self.periodic), 0))

    @property
    def kinds(self) -> list[str]:
        """As `system.grid` lists them."""
        return [KINDS[not wraps] for wraps in self.periodic]

    @property
    def names(self) -> list[str]:
        """Of the real fields."""
        count = self.fields // (1 + self.is_complex)
        plain = [f"u{i + 1}" for i in range(count)] if count > 1 else ["u"]
        return [f"{part} {x}" for part in ("Re", "Im") for x in plain] if self.is_complex else plain

    def as_fields(self, flat: ndarray) -> ndarray:
        """The fields `[..., fields, *points]` of `[..., dim]` states, or of full ones."""
        return flat[..., : self.dim].reshape(*flat.shape[:-1], self.fields, *self.points)

    def coarser(self, factor: int) -> "Grid":
        """The grid with `factor` times fewer points along each axis."""
        if any(n % factor or n < factor * FEWEST_POINTS for n in self.points):
            raise UserError(
                f"system.coarsen={factor} does not suit {self.size} points. It must divide each "
                f"axis, and leave at least {FEWEST_POINTS} points."
            )
        lead = self.shape[: -len(self.points)]
        return replace(self, shape=(*lead, *(n // factor for n in self.points)))

    def resampled(self, flat: ndarray, other: "Grid") -> ndarray:
        """`[n, dim]` states on the `other` grid, which is coarser or finer by a whole factor.

        A periodic axis keeps the waves that both grids can tell from their mirror images. A bounded
        one takes block means, or is interpolated so that its block means are the given values.
        """
        x = self.as_fields(flat)
        for axis, wraps, n, m in zip(
            self.axes, self.periodic, self.points, other.points, strict=True
        ):
            x = np.moveaxis(x, axis, -1)
            if wraps:
                waves = fft.rfft(x, norm="forward")[..., : (min(n, m) + 1) // 2]
                x = fft.irfft(waves, m, norm="forward")
            elif m <= n:
                x = _block_means(x, m)
            else:
                smooth = fft.idct(fft.dct(x, norm="forward"), n=m, norm="forward")
                x = smooth + (x - _block_means(smooth, n)).repeat(m // n, -1)
            x = np.moveaxis(x, -1, axis)
        return x.reshape(len(flat), -1)


def _block_means(x: ndarray, blocks: int) -> ndarray:
    return x.reshape(*x.shape[:-1], blocks, -1).mean(-1)

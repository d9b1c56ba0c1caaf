"""A model's noise: a random forcing of its field, which is held over each step."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.dynamics._kernels.jit import jit
from dynlearn.dynamics.given import positive_number, whole_number
from dynlearn.errors import UserError

LARGEST_BLOCK = 1024  # members that share one generator
FEWEST_NUMBERS = 4096  # that are drawn at once


def square_root(covariance: ndarray) -> ndarray:
    """The symmetric root of an `[n, n]` covariance, which keeps any symmetry that it has."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


@dataclass(frozen=True, eq=False)
class Noise:
    """The forcing `base·w + (varying·[1, x])·v` of a model's last n coordinates, x.

    w and v are independent, with unit variance. From one step to the next, each becomes
    `memory·w + mixing @ normals`. If the size is the same at every state, there is no v.

    Attributes:
        base: `[n]`, in the units of dx/dt.
        varying: `[n, 1 + n]`, or `[0, 1 + n]` if there is no v. A model's varied parameters may
            follow x, each with a further column.
        memory: `[n]`: the correlation from one step to the next. It is zero for white noise.
        mixing: `[n, n]`, which correlates the coordinates.
    """

    base: ndarray
    varying: ndarray
    memory: ndarray
    mixing: ndarray

    @classmethod
    def white(cls, base: ndarray) -> "Noise":
        """Independent white noise of these `[n]` sizes."""
        n = len(base)
        return cls(base, np.empty((0, 1 + n)), np.zeros(n), np.eye(n))

    @property
    def kind(self) -> str:
        """`red` or `white`, as `model.noise` names it."""
        return "red" if self.memory.any() else "white"

    @property
    def count(self) -> int:
        """How many normal numbers one step takes."""
        return len(self.base) + len(self.varying)

    @property
    def width(self) -> int:
        """The coordinates that drive a model: w, and then any v and a one."""
        return self.count + bool(len(self.varying))

    @property
    def correlation(self) -> ndarray:
        """Between the coordinates of w, `[n, n]`."""
        return self.mixing @ self.mixing.T / (1 - np.outer(self.memory, self.memory))

    def size(self, x: ndarray) -> ndarray:
        """The forcing's standard deviation at `[..., n]` states, followed by any parameters."""
        slopes, still = self.varying[:, 1:].T, 0 * x[..., : len(self.base)]
        varying = self.varying[:, 0] + x[..., : len(slopes)] @ slopes if slopes.size else still
        return np.hypot(self.base, varying)

    def tensors(self) -> dict[str, Tensor]:
        """What a run folder stores of it."""
        return {x.name: torch.from_numpy(getattr(self, x.name)) for x in fields(self)}

    @classmethod
    def of_tensors(cls, tensors: dict[str, Tensor], n: int, p: int = 0) -> "Noise":
        """Take back what `tensors` gave, for n coordinates and p parameters, or `RuntimeError`."""
        shapes = {"base": (n,), "varying": (n, 1 + n + p), "memory": (n,), "mixing": (n, n)}
        found = {key: tuple(x.shape) for key, x in tensors.items()}
        fits = found in (shapes, shapes | {"varying": (0, 1 + n)})
        if not fits or (tensors["memory"].abs() >= 1).any():
            raise RuntimeError("the noise is another model's")
        return cls(**{key: x.double().numpy() for key, x in tensors.items()})


def checked_seed(noise: Noise | None, seed: int, wanted: bool) -> int | None:
    """The user's `seed`, or None if there is no `noise` or it is not `wanted`."""
    seed = whole_number("seed", seed, 0)
    if not isinstance(wanted, bool | np.bool_):
        raise UserError(f"noise={wanted!r:.60}: use True or False.")
    return seed if wanted and noise is not None else None


def steps_of_noise(own: float | None, dt: float | None) -> int:
    """How many of a noisy model's `own` steps make the user's `dt`, which may be None."""
    count = 1 if dt is None or own is None else positive_number("dt", dt) / own
    if round(count) < 1 or abs(count - round(count)) > 1e-6 * count:
        raise UserError(
            f"dt={dt:g}: the model's noise is held over steps of {own:g}. Use a whole multiple of "
            "that, or noise=False."
        )
    return round(count)


class Draws:
    """The paths of w and v for an ensemble. Each depends on the seed and on its member alone.

    Members share generators in blocks of 1, 2, 4, …, which are always drawn whole.

    Args:
        noise: What is drawn.
        seed: A whole number.
        members: The ensemble's size.
        ahead: The fewest steps to draw at once. Going back beyond those draws all again.
    """

    def __init__(self, noise: Noise, seed: int, members: int, ahead: int = 1) -> None:
        self.noise, self.seed, self.members = noise, seed, members
        self.ahead = max(ahead, FEWEST_NUMBERS // (members * noise.count), 1)
        self._restart()

    def _restart(self) -> None:
        noise, first, self._blocks = self.noise, 0, []
        while first < self.members:
            size = min(first + 1, LARGEST_BLOCK)
            self._blocks.append((first, size, np.random.default_rng([self.seed, first])))
            first += size
        self._latest = np.zeros((self.members, noise.count))
        self._draw(1, square_root(noise.correlation))  # the stationary state before step 0
        self._first, self._held = 0, np.empty((self.members, 0, noise.count))

    def _draw(self, steps: int, mixing: ndarray) -> ndarray:
        out = np.empty((self.members, steps, self.noise.count))
        memory, mixing = np.ascontiguousarray(self.noise.memory), np.ascontiguousarray(mixing)
        for first, size, generator in self._blocks:
            normals = generator.standard_normal((steps, size, self.noise.count))
            own = slice(first, first + size)
            _autoregress(memory, mixing, normals, self._latest[own], out[own])
        return out

    def over(self, first: int, count: int) -> Tensor:
        """`[members, count, noise.count]` for the steps from `first` on."""
        if first < self._first:
            self._restart()
        if (missing := first + count - self._first - self._held.shape[1]) > 0:
            dropped = min(first - self._first, self._held.shape[1])
            further = self._draw(max(missing, self.ahead), self.noise.mixing)
            self._held = np.concatenate([self._held[:, dropped:], further], 1)
            self._first += dropped
        return torch.from_numpy(self._held[:, first - self._first :][:, :count])


@jit
def _autoregress(
    memory: ndarray, mixing: ndarray, normals: ndarray, latest: ndarray, out: ndarray
) -> None:
    """Not by BLAS, whose rounding would depend on how many steps are drawn at once."""
    n = len(memory)
    for member in range(len(out)):
        for step in range(len(normals)):
            for first in range(0, latest.shape[1], n):
                for i in range(n):
                    total = memory[i] * latest[member, first + i]
                    for j in range(n):
                        total += mixing[i, j] * normals[step, member, first + j]
                    latest[member, first + i] = out[member, step, first + i] = total

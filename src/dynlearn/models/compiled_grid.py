"""`Waves` and `GridNetwork` on NumPy arrays, by compiled kernels, for steps with no gradients."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.autograd import forward_ad

from dynlearn.dynamics._kernels.fourier import Transform, factors
from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics._kernels.points import Layers, run_points, spread_filters, sum_filters
from dynlearn.dynamics.waves import Waves
from dynlearn.models.grid_network import GATE, GridNetwork

LARGEST_PRIME = 300  # in an axis's length. The compiled transform's cost grows with it


def suits(waves: Waves, u: Tensor) -> bool:
    """Whether kernels may step the states `u`: nothing in PyTorch is following them."""
    if not compilable(u) or torch.jit.is_tracing() or torch.compiler.is_compiling():
        return False
    try:
        u.numpy()  # refused if gradients are wanted, and inside torch.func
    except RuntimeError:
        return False
    quick = all(max(factors(n)) <= LARGEST_PRIME for n in waves.periods)
    return quick and forward_ad.unpack_dual(u).tangent is None


class CompiledWaves:
    """Between contiguous `[members, any, fields, *points]` and `[members, any, fields, modes]`.

    Args:
        waves: What it stands for.
        dtype: Of the fields.
    """

    def __init__(self, waves: Waves, dtype: np.dtype) -> None:
        self.points, self.periods, self.modes = waves.grid.points, waves.periods, waves.modes
        self.transform, self.walled = Transform(waves.periods, dtype), bool(waves.walls)
        self.real, self.complex = dtype, np.result_type(dtype, np.complex64)
        self.mirrors = [(x, array(waves.get_buffer(f"index{-x}"))) for x in waves.bounded[::-1]]
        self.signs = None if waves.factor is None else array(waves.factor[:, 0]).astype(dtype)

    def amplitudes(self, x: ndarray, out: ndarray | None = None) -> ndarray:
        """Those of the fields `x`."""
        if out is None:
            out = np.empty((*x.shape[:3], math.prod(self.modes)), self.complex)
        for axis, index in self.mirrors:
            x = x.take(index, axis, mode="clip")  # which spares it a check of each index
        self.transform.forward(x if self.signs is None else x * self.signs, out)
        return out

    def fields(self, z: ndarray, out: ndarray | None = None) -> ndarray:
        """The fields of the amplitudes `z`, which are overwritten."""
        if out is None:
            out = np.empty((*z.shape[:3], *self.points), self.real)
        whole = np.empty((*z.shape[:3], *self.periods), self.real) if self.walled else out
        self.transform.inverse(z, whole)
        if self.walled:
            out[:] = whole[(..., *map(slice, self.points))]
        return out


def _padded(matrices: Sequence[Tensor], dtype: np.dtype) -> ndarray:
    found = np.zeros((len(matrices), *np.max([x.shape for x in matrices], 0)), dtype)
    for room, x in zip(found, matrices, strict=True):
        room[: len(x), : x.shape[1]] = array(x)
    return found


class CompiledNetwork:
    """A `GridNetwork` with the weights that it had when this was made.

    Args:
        network: What it stands for.
        symbols: What its `symbols` gave, in the precision of the work.
    """

    def __init__(self, network: GridNetwork, symbols: list[Tensor]) -> None:
        self.first, self.last, *self.between = (array(x.flatten(2)) for x in symbols)
        dtype = self.first.real.dtype
        self.waves = CompiledWaves(network.waves, dtype)
        inner, biases, outer = (
            _padded(list(x), dtype) for x in (network.inner, network.biases, network.outer)
        )
        marks, gate = array(network.marks).astype(dtype), float(GATE * bool(self.between))
        self.layers = Layers(inner, biases[..., 0], outer, marks, float(network.limit), gate)

    def at(self, values: ndarray) -> Callable[[ndarray], ndarray]:
        """`GridNetwork.forward` for members with these `values`, `[members, parameters]`.

        The function keeps its working arrays from one call to the next.
        """
        waves, (filters, fields, modes) = self.waves, self.first.shape
        z = np.empty((len(values), 1 + filters, fields, modes), waves.complex)
        x = np.empty((*z.shape[:3], *waves.points), waves.real)

        def change(amplitudes: ndarray) -> ndarray:
            given = np.ascontiguousarray(amplitudes).reshape(fields, -1, modes)
            spread_filters(given, self.first, z)
            self._apply_layers(waves.fields(z, x), values)
            found = np.empty_like(given)
            sum_filters(waves.amplitudes(x, z), self.last, found)
            return found.reshape(amplitudes.shape)

        return change

    def _apply_layers(self, x: ndarray, values: ndarray) -> None:
        """Replace the filtered fields `x` by the last layer's outputs."""
        shape = (len(x), -1, math.prod(self.waves.points))
        given = handed = x.reshape(shape)
        for i, filters in enumerate(self.between):
            out = np.empty((len(x), len(filters), *x.shape[2:]), x.dtype)
            run_points(self.layers, i, i + 1, given, values, handed, out.reshape(shape))
            z = self.waves.amplitudes(out)
            z *= filters
            filtered = self.waves.fields(z, out).reshape(shape)
            handed = handed + filtered if i else filtered
        first, depth = len(self.between), len(self.layers.inner)
        run_points(self.layers, first, depth, given, values, handed, given)

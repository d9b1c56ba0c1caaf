"""`Waves` and `GridNetwork` on NumPy arrays, by compiled kernels, for steps with no gradients."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.dynamics._kernels.fourier import Transform, factors
from dynlearn.dynamics._kernels.jit import array, compilable
from dynlearn.dynamics._kernels.points import Layers, run_points, spread_filters, sum_filters
from dynlearn.dynamics.followed import is_plain
from dynlearn.dynamics.waves import Waves
from dynlearn.models.grid_network import GATE, GridNetwork

LARGEST_PRIME = 300  # in an axis's length. The compiled transform's cost grows with it


def suits(waves: Waves, u: Tensor) -> bool:
    """Whether kernels may step the states `u` of these `waves`."""
    quick = all(max(factors(n)) <= LARGEST_PRIME for n in waves.periods)
    return quick and compilable(u) and is_plain(u)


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
            inside = [slice(None)] * 3 + [slice(n) for n in self.points]
            out[:] = whole[tuple(inside)]
        return out


def _layers_of(network: GridNetwork, dtype: np.dtype, gate: float) -> Layers:
    """Its weights in the order in which the kernel reads them."""
    depth, width, pairs = len(network.inner), network.width, math.ceil(network.width / 2)
    inner = np.zeros((depth, 3, 2 * pairs, 1 + network.inner[-1].shape[1]), dtype)
    outer = np.zeros((depth, max(map(len, network.outer)), 2, 2 * pairs), dtype)
    for i in range(depth):
        sums = array(torch.cat([network.biases[i], network.inner[i]], 1))
        inner[i, :, :width, : sums.shape[1]] = sums.reshape(3, width, -1)
        outer[i, : len(network.outer[i]), :, :width] = array(network.outer[i]).reshape(-1, 2, width)
    inner = inner.reshape(depth, 3, pairs, 2, -1).transpose(0, 2, 4, 1, 3)
    outer = outer.reshape(depth, -1, 2, pairs, 2).swapaxes(2, 3)
    return Layers(
        np.ascontiguousarray(inner.reshape(depth, pairs, -1, 6)),
        np.ascontiguousarray(outer.reshape(depth, -1, 4 * pairs)),
        array(network.marks).astype(dtype),
        float(network.limit),
        gate,
    )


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
        self.layers = _layers_of(network, dtype, float(GATE * bool(self.between)))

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

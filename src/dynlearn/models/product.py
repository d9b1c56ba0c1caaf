"""The matrix product inside the kernels.

Without AVX-512, OpenBLAS repacks both factors on every call, which for a narrow layer costs as much
as the arithmetic. Where it leaves a processor's AVX-512 unused, wide layers lose half their speed
too. `python -m benchmarks.products` measures both.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from threadpoolctl import threadpool_info

from dynlearn.numerics.jit import jit

# A tile has as many sums as the vector registers hold. Its size does not change the result.
TILE_ROWS, NARROW_BYTES = 4, 64
WIDE_BYTES = 256 if get_host_cpu_features().get("avx512f") else NARROW_BYTES
COLUMN_MULTIPLE = NARROW_BYTES // 4
WIDEST = 128  # wider layers go to BLAS, or by panels


@cache
def _blas_neglects_avx512() -> bool:
    kernels = {library.get("architecture") for library in threadpool_info()}
    return WIDE_BYTES > NARROW_BYTES and bool(kernels & {"Haswell", "Zen"})


def panels_beat_blas() -> bool:
    """Panels run on one thread, and only match a BLAS that uses the widest vectors."""
    return _blas_neglects_avx512() and torch.get_num_threads() == 1


@intrinsic(prefer_literal=True)
def _tile(typing_context: Any, a: Any, b: Any, out: Any, row: Any, column: Any, size: Any) -> Any:
    """One tile of out = a·b, summed in vector registers, which Numba's loops cannot express."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = [
            context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3)
        ]

        def address(which: int, i: Any, j: Any) -> Any:
            kind = signature.args[which]
            return cgutils.get_item_pointer(context, builder, kind, arrays[which], [i, j])

        lanes = size.literal_value * 8 // a.dtype.bitwidth
        vector = ir.VectorType(context.get_value_type(a.dtype), lanes)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
        height, inner = cgutils.unpack_tuple(builder, arrays[0].shape)
        # A tile that hangs over the edge repeats the last row.
        last = builder.sub(height, height.type(1))
        rows = [builder.add(args[3], height.type(i)) for i in range(TILE_ROWS)]
        rows = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in rows]
        sums = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in rows]
        with cgutils.for_range(builder, inner) as loop:
            source = builder.bitcast(address(1, loop.index, args[4]), vector.as_pointer())
            line = builder.load(source, align=4)
            for i, total in zip(rows, sums, strict=True):
                weight = builder.load(address(0, i, loop.index))
                spread = builder.insert_element(
                    ir.Constant(vector, None), weight, ir.IntType(32)(0)
                )
                spread = builder.shuffle_vector(spread, spread, first_lane)
                term = builder.fmul(spread, line, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for i, total in zip(rows, sums, strict=True):
            target = builder.bitcast(address(2, i, args[4]), vector.as_pointer())
            builder.store(builder.load(total), target, align=4)

    return types.void(a, b, out, types.intp, types.intp, size), generate


@jit
def _multiply_by_panels(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Copy `b` a tile's width at a time, so that the part in use stays in the cache."""
    lanes = WIDE_BYTES // b.itemsize
    memory = np.zeros((len(b) + 1) * lanes, b.dtype)
    aligned = memory[-np.intp(memory.ctypes.data) % NARROW_BYTES // b.itemsize :]
    panel = aligned[: len(b) * lanes].reshape(len(b), lanes)
    sums = np.empty((len(a), lanes), b.dtype)
    for column in range(0, b.shape[1], lanes):
        for i in range(len(b)):
            source = b[i, column : column + lanes]
            for j in range(len(source)):
                panel[i, j] = source[j]
        for row in range(0, len(a), TILE_ROWS):
            _tile(a, panel, sums, row, 0, WIDE_BYTES)  # type: ignore[call-arg]
        for i in range(len(out)):
            target = out[i, column : column + lanes]
            for j in range(len(target)):
                target[j] = sums[i, j]


@jit
def multiply_transposed(a: np.ndarray, b: np.ndarray, by_panels: bool) -> np.ndarray:
    """a·bᵀ."""
    if not by_panels or min(len(a), len(b)) <= WIDEST:
        return np.dot(a, b.T)
    out = np.empty((len(a), len(b)), a.dtype)
    _multiply_by_panels(a, b.T, out)
    return out


@jit
def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, by_panels: bool = False) -> None:
    """out = a·b, for row-major `b` and `out`."""
    if by_panels and min(a.shape) > WIDEST:
        _multiply_by_panels(a, b, out)
        return
    if max(a.shape) > WIDEST or b.shape[1] % COLUMN_MULTIPLE:
        np.dot(a, b, out)
        return
    wide = WIDE_BYTES // b.itemsize
    rest = b.shape[1] // wide * wide
    for column in range(0, rest, wide):
        for row in range(0, len(a), TILE_ROWS):
            _tile(a, b, out, row, column, WIDE_BYTES)  # type: ignore[call-arg]
    for column in range(rest, b.shape[1], NARROW_BYTES // b.itemsize):
        for row in range(0, len(a), TILE_ROWS):
            _tile(a, b, out, row, column, NARROW_BYTES)  # type: ignore[call-arg]

"""The matrix product inside the kernels.

Without AVX-512, OpenBLAS repacks both factors on every call, which for a narrow layer costs as much
as the arithmetic. `python -m benchmarks.products` measures the difference.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dynlearn.numerics.jit import jit

# A tile has as many sums as the vector registers hold. Its size does not change the result.
TILE_ROWS, NARROW_BYTES = 4, 64
WIDE_BYTES = 256 if get_host_cpu_features().get("avx512f") else NARROW_BYTES
COLUMN_MULTIPLE = NARROW_BYTES // 4
WIDEST = 128  # wider layers go to BLAS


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
def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a·b, for row-major `b` and `out`."""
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

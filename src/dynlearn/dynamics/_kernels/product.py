"""The matrix product inside the kernels.

Without AVX-512, OpenBLAS repacks both factors on every call, which for a narrow layer costs as much
as the arithmetic. Where it leaves a processor's AVX-512 unused, wide layers lose half their speed
too. `python -m benchmarks.products` measures both.

A `matrix` here is (array, first, down, across, padded): its entry (i, j) is the number that lies
`first + i·down + j·across` places after the array's start. If it is `padded`, it and the result
have room for a multiple of four rows.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from threadpoolctl import threadpool_info

from dynlearn.dynamics._kernels.jit import jit, jit_bare
from dynlearn.dynamics._kernels.lanes import AVX512, LINE_BYTES, filled, get_like, joined, lane, put

WIDEST = 128  # wider layers go to BLAS, or by panels
PANEL_ROWS = 128  # of two lines each, which then stay in the first-level cache
CACHE_LINE = 64


@cache
def _blas_neglects_avx512() -> bool:
    kernels = {library.get("architecture") for library in threadpool_info()}
    return AVX512 and bool(kernels & {"Haswell", "Zen"})


def panels_beat_blas() -> bool:
    """Panels run on one thread, and only match a BLAS that uses the widest vectors."""
    return _blas_neglects_avx512() and torch.get_num_threads() == 1


@jit
def aligned(shape: tuple[int, ...], like: ndarray) -> ndarray:
    """An empty array of like's dtype that starts a cache line, so that no load straddles two."""
    size = 1
    for length in shape:
        size *= length
    memory = np.empty(size + CACHE_LINE, like.dtype)
    skipped = -np.intp(memory.ctypes.data) % CACHE_LINE // like.itemsize
    return memory[skipped : skipped + size].reshape(shape)


@jit
def as_lines(numbers: ndarray) -> ndarray:
    """A contiguous array as `[lines, lanes]`."""
    return numbers.reshape(-1, LINE_BYTES // numbers.itemsize)


@jit_bare
def _tiles(zero: Any, matrix: Any, shape: Any, b: ndarray, out: ndarray, places: Any) -> None:
    """One strip of a product, as wide as `zero`: four rows at a time, summed in registers."""
    a, first, down, across, padded = matrix
    (height, inner, add), (source, target, span) = shape, places
    for i in range(0, height, 4):
        j, k, m = i + 1, i + 2, i + 3
        if not padded:  # a tile that hangs over the edge repeats the last row
            j, k, m = min(j, height - 1), min(k, height - 1), min(m, height - 1)
        p = q = r = s = zero
        if add:
            p, q = get_like(out, target + i * span, zero), get_like(out, target + j * span, zero)
            r, s = get_like(out, target + k * span, zero), get_like(out, target + m * span, zero)
        for n in range(inner):
            x, at = get_like(b, source + n * span, zero), first + n * across
            p, q = p + x * lane(a, 0, at + i * down), q + x * lane(a, 0, at + j * down)
            r, s = r + x * lane(a, 0, at + k * down), s + x * lane(a, 0, at + m * down)
        put(out, target + i * span, p)
        put(out, target + j * span, q)
        put(out, target + k * span, r)
        put(out, target + m * span, s)


@jit_bare
def multiply_lines(
    matrix: Any, height: int, inner: int, b: ndarray, out: ndarray, at: int, span: int, add: bool
) -> None:
    """Write or `add` matrix·b to `out`, from its line `at` on. A row of either is `span` lines."""
    paired = span - span % 2 if AVX512 else 0  # only its 32 registers hold the sums of two lines
    zero, shape = filled(b, 0), (height, inner, add)
    for line in range(0, paired, 2):
        _tiles(joined(zero, zero), matrix, shape, b, out, (line, at + line, span))
    for line in range(paired, span):
        _tiles(zero, matrix, shape, b, out, (line, at + line, span))


@jit_bare
def _copy(source: ndarray, target: ndarray) -> None:
    """A plain loop, which is several times quicker than Numba's assignment to a slice."""
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@jit
def _multiply_by_panels(a: ndarray, b: ndarray, out: ndarray) -> None:
    """Copy `b` a panel at a time, so that the part in use stays in the cache."""
    width = 2 * LINE_BYTES // b.itemsize
    down, across = a.strides[0] // a.itemsize, a.strides[1] // a.itemsize
    panel, sums = aligned((PANEL_ROWS, width), out), aligned((len(a), width), out)
    panel[:] = 0
    for column in range(0, b.shape[1], width):
        for row in range(0, len(b), PANEL_ROWS):
            count = min(PANEL_ROWS, len(b) - row)
            if b.flags.c_contiguous:
                for i in range(count):
                    _copy(b[row + i, column:], panel[i])
            else:
                for j in range(min(width, b.shape[1] - column)):
                    _copy(b[row : row + count, column + j], panel[:, j])
            matrix = (a, row * across, down, across, False)
            multiply_lines(matrix, len(a), count, as_lines(panel), as_lines(sums), 0, 2, row > 0)
        for i in range(len(out)):
            _copy(sums[i], out[i, column:])


@jit
def multiply_transposed(a: ndarray, b: ndarray, by_panels: bool) -> ndarray:
    """a·bᵀ."""
    if not by_panels or min(len(a), len(b)) <= WIDEST:
        return np.dot(a, b.T)
    out = np.empty((len(a), len(b)), a.dtype)
    _multiply_by_panels(a, b.T, out)
    return out


@jit
def multiply(a: ndarray, b: ndarray, out: ndarray, by_panels: bool = False) -> None:
    """out = a·b, for row-major `b` and `out`. `by_panels` is `panels_beat_blas()`."""
    span, rest = divmod(b.shape[1] * b.itemsize, LINE_BYTES)
    if by_panels and min(a.shape) > WIDEST:
        _multiply_by_panels(a, b, out)
    elif max(a.shape) > WIDEST or rest:
        np.dot(a, b, out)
    else:
        matrix = (a, 0, a.strides[0] // a.itemsize, a.strides[1] // a.itemsize, False)
        multiply_lines(matrix, len(a), len(b), as_lines(b), as_lines(out), 0, span, False)

"""Fourier transforms of real fields, with one row or column of them in each lane.

On a small grid a library's transform spends its time in setting up, and on a large one in copies.
Here a strip of rows is gathered into lines (see `lanes.py`), transformed in the cache, and put
back. In a strip, line 2j holds the real parts of element j, and line 2j + 1 the imaginary ones. As
many again follow as spare room. Complex arrays come as real ones of twice the length.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from dynlearn.dynamics._kernels.jit import jit, jit_bare
from dynlearn.dynamics._kernels.lanes import LINE_BYTES, filled, get, lane, put
from dynlearn.dynamics._kernels.pairs import get_pairs, put_pairs
from dynlearn.dynamics._kernels.product import aligned


class Plan(NamedTuple):
    """Of the transform along one axis, by decimation in frequency."""

    radices: ndarray
    places: ndarray  # where each wave lies after the butterflies
    roots: ndarray  # of unity, `[n, 2]`

    @classmethod
    def of(cls, n: int, dtype: np.dtype) -> "Plan":
        """For `n` points, in the precision of `dtype`."""
        radices, places, digits, left = factors(n), np.zeros(n, np.intp), np.arange(n), n
        for radix in radices:
            left //= radix
            digits, digit = np.divmod(digits, radix)
            places += digit * left
        turns = 2 * np.pi * np.arange(n) / n
        roots = np.stack([np.cos(turns), -np.sin(turns)], 1).astype(dtype)
        return cls(np.array(radices, np.intp), places, roots)


def factors(n: int) -> list[int]:
    """Fours, at most one two, and then odd primes."""
    found = []
    for radix in (4, 2, *range(3, int(n**0.5) + 1, 2)):
        while n % radix == 0:
            found.append(radix)
            n //= radix
    return found + [n] * (n > 1)


@jit_bare
def _element(strip: ndarray, j: int) -> tuple[Any, Any]:
    return get(strip, 2 * j), get(strip, 2 * j + 1)


@jit_bare
def _store(strip: ndarray, j: int, real: Any, imaginary: Any) -> None:
    put(strip, 2 * j, real)
    put(strip, 2 * j + 1, imaginary)


@jit_bare
def _turn(strip: ndarray, j: int, real: Any, imaginary: Any, roots: ndarray, power: int) -> None:
    """Store a number times a root of unity."""
    cosine, sine = lane(roots, 0, 2 * power), lane(roots, 0, 2 * power + 1)
    _store(strip, j, real * cosine - imaginary * sine, real * sine + imaginary * cosine)


@jit_bare
def _radix_two(strip: ndarray, j: int, gap: int, roots: ndarray, power: int) -> None:
    (ar, ai), (br, bi) = _element(strip, j), _element(strip, j + gap)
    _store(strip, j, ar + br, ai + bi)
    _turn(strip, j + gap, ar - br, ai - bi, roots, power)


@jit_bare
def _radix_four(strip: ndarray, j: int, gap: int, roots: ndarray, power: int) -> None:
    (ar, ai), (cr, ci) = _element(strip, j), _element(strip, j + 2 * gap)
    (br, bi), (dr, di) = _element(strip, j + gap), _element(strip, j + 3 * gap)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    _store(strip, j, ar + br, ai + bi)
    _turn(strip, j + 2 * gap, ar - br, ai - bi, roots, 2 * power)
    _turn(strip, j + gap, cr + di, ci - dr, roots, power)
    _turn(strip, j + 3 * gap, cr - di, ci + dr, roots, 3 * power)


@jit_bare
def _radix_odd(strip: ndarray, j: int, gap: int, roots: ndarray, power: int, radix: int) -> None:
    """Opposite elements are added and subtracted first, which saves three quarters of the work."""
    first_r, first_i = sum_r, sum_i = _element(strip, j)
    n, half, unit = len(roots), radix // 2, len(roots) // radix
    for q in range(1, half + 1):
        (ar, ai), (br, bi) = _element(strip, j + q * gap), _element(strip, j + (radix - q) * gap)
        _store(strip, n + q, ar + br, ai + bi)
        _store(strip, n + radix - q, ar - br, ai - bi)
        sum_r, sum_i = sum_r + ar + br, sum_i + ai + bi
    _store(strip, j, sum_r, sum_i)
    for k in range(1, half + 1):
        even_r, even_i, odd_r, odd_i, at = first_r, first_i, filled(strip, 0), filled(strip, 0), 0
        for q in range(1, half + 1):
            at += k * unit
            at -= n if at >= n else 0
            cosine, sine = lane(roots, 0, 2 * at), lane(roots, 0, 2 * at + 1)
            (ar, ai), (br, bi) = _element(strip, n + q), _element(strip, n + radix - q)
            even_r, even_i = even_r + ar * cosine, even_i + ai * cosine
            odd_r, odd_i = odd_r + br * sine, odd_i + bi * sine
        opposite = radix - k
        _turn(strip, j + k * gap, even_r - odd_i, even_i + odd_r, roots, k * power)
        _turn(strip, j + opposite * gap, even_r + odd_i, even_i - odd_r, roots, opposite * power)


@partial(jit, _nrt=False, no_cpython_wrapper=True)
def _butterflies(strip: ndarray, plan: Plan) -> None:
    """Transform a strip in place. With real and imaginary parts swapped, that is the inverse."""
    roots, length, blocks = plan.roots, len(plan.roots), 1
    for radix in plan.radices:
        gap = length // radix
        for block in range(blocks):
            for i in range(gap):
                if radix == 4:
                    _radix_four(strip, block * length + i, gap, roots, i * blocks)
                elif radix == 2:
                    _radix_two(strip, block * length + i, gap, roots, i * blocks)
                else:
                    _radix_odd(strip, block * length + i, gap, roots, i * blocks, radix)
        length, blocks = gap, blocks * radix


@jit
def _along_columns(z: ndarray, plan: Plan, columns: int, swap: int) -> None:
    """Transform the middle axis of a flat complex `[any, n, columns]` in place, with no scaling.

    `swap` is 1 for the inverse, and else 0.
    """
    n, lanes = len(plan.roots), LINE_BYTES // z.itemsize
    strip, starts = aligned((4 * n, lanes), z), np.empty(lanes, np.intp)
    count = len(z) // (2 * n)
    for first in range(0, count, lanes):
        for i in range(lanes):  # lanes that are left over repeat the last column
            plane, column = divmod(min(first + i, count - 1), columns)
            put(starts, i, 2 * (plane * n * columns + column))
        for j in range(n):
            real, imaginary = get_pairs(z, starts, 2 * j * columns)
            put(strip, 2 * j + swap, real)
            put(strip, 2 * j + 1 - swap, imaginary)
        _butterflies(strip, plan)
        for k in range(n):
            at = 2 * get(plan.places, k)
            put_pairs(z, starts, 2 * k * columns, get(strip, at + swap), get(strip, at + 1 - swap))


@jit_bare
def _rows_forward(x: ndarray, z: ndarray, starts: ndarray, strip: ndarray, plan: Plan) -> None:
    """The waves of real rows a and b, from those of a + ib."""
    n = len(plan.roots)
    for side in range(2):
        for j in range(0, n, 2):
            at = min(j, n - 2)
            left, right = get_pairs(x, starts[side], at)
            put(strip, 2 * at + side, left)
            put(strip, 2 * at + 2 + side, right)
    _butterflies(strip, plan)
    for k in range(n // 2 + 1):
        (pr, pi), (qr, qi) = _element(strip, plan.places[k]), _element(strip, plan.places[-k])
        put_pairs(z, starts[2], 2 * k, 0.5 * (pr + qr), 0.5 * (pi - qi))
        put_pairs(z, starts[3], 2 * k, 0.5 * (pi + qi), 0.5 * (qr - pr))


@jit_bare
def _rows_inverse(
    x: ndarray, z: ndarray, starts: ndarray, strip: ndarray, plan: Plan, scale: float
) -> None:
    """The reverse of `_rows_forward`. The strip's parts are swapped, so b comes before a."""
    n = len(plan.roots)
    for k in range(n // 2 + 1):
        (ar, ai), (br, bi) = get_pairs(z, starts[2], 2 * k), get_pairs(z, starts[3], 2 * k)
        if k == 0 or 2 * k == n:
            _store(strip, k, br, ar)
        else:
            _store(strip, k, br + ai, ar - bi)
            _store(strip, n - k, br - ai, ar + bi)
    _butterflies(strip, plan)
    for side in range(2):
        for j in range(0, n, 2):
            at = min(j, n - 2)
            left = get(strip, 2 * get(plan.places, at) + 1 - side)
            right = get(strip, 2 * get(plan.places, at + 1) + 1 - side)
            put_pairs(x, starts[side], at, scale * left, scale * right)


@jit
def _along_rows(x: ndarray, z: ndarray, plan: Plan, members: int, scale: float) -> None:
    """Between the flat real `x`, `[members, rows, n]`, and the complex `z`, `[…, n // 2 + 1]`.

    A `scale` of zero fills `z`. Any other fills `x` with that multiple of the inverse. Two rows
    share one complex transform. They are always of one member, so that no NaN reaches another.
    """
    n, lanes = len(plan.roots), LINE_BYTES // x.itemsize
    rows = len(x) // (members * n)
    pairs = (rows + 1) // 2
    strip = aligned((4 * n, lanes), x)
    starts = np.empty((4, lanes), np.intp)  # of each lane's two rows in x, and then in z
    for first in range(0, members * pairs, lanes):
        for i in range(lanes):
            member, pair = divmod(min(first + i, members * pairs - 1), pairs)
            for side in range(2):
                row = member * rows + min(2 * pair + side, rows - 1)
                starts[side, i], starts[2 + side, i] = row * n, 2 * row * (n // 2 + 1)
        if scale:
            _rows_inverse(x, z, starts, strip, plan, scale)
        else:
            _rows_forward(x, z, starts, strip, plan)


class Transform:
    """NumPy's `rfftn` and `irfftn` over the last axes of contiguous `[members, …]` arrays.

    Args:
        periods: The lengths of those axes.
        dtype: Of the real arrays.
    """

    def __init__(self, periods: tuple[int, ...], dtype: np.dtype) -> None:
        *others, self.last = (Plan.of(n, dtype) for n in periods)
        modes = (*periods[:-1], periods[-1] // 2 + 1)
        self.others = [(plan, int(np.prod(modes[i + 1 :]))) for i, plan in enumerate(others)]
        self.scale = 1 / float(np.prod(periods))

    def forward(self, x: ndarray, z: ndarray) -> None:
        """Fill `z` with the amplitudes of `x`."""
        numbers = z.reshape(-1).view(x.dtype)
        _along_rows(x.reshape(-1), numbers, self.last, len(x), 0.0)
        for plan, columns in self.others:
            _along_columns(numbers, plan, columns, 0)

    def inverse(self, z: ndarray, x: ndarray) -> None:
        """Fill `x` with the fields of `z`, which is overwritten."""
        numbers = z.reshape(-1).view(x.dtype)
        for plan, columns in self.others:
            _along_columns(numbers, plan, columns, 1)
        _along_rows(x.reshape(-1), numbers, self.last, len(x), self.scale)

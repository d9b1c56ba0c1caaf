"""Whole Runge–Kutta runs of a formula, on members whose numbers never leave the cache.

Each working array is a list of items (see `lanes.py`): lines that hold a block of members side by
side, or the numbers of one. It has the values first, and then as many items for each tangent.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from dynlearn.numerics.formula import PLAIN, SINE, Tables
from dynlearn.numerics.jit import jit
from dynlearn.numerics.lanes import cos, filled, get, get_pair, greater, lane, lesser, put, sin


def jit_bare(function: Any) -> Any:
    """For a kernel that allocates nothing: counting references would cost as much as its work."""
    kernel: Any = jit(function)
    kernel.targetoptions |= {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return kernel


@jit_bare
def _tanh(x: Any, single: bool) -> Any:
    """A Padé approximant of tanh(x / 2ⁿ), doubled n times: exact to rounding."""
    flat = 10.0 if single else 20.0
    y = greater(lesser(x, flat), -flat) * (0.5 if single else 0.125)
    s = y * y
    p = y * (1.0 + s * (5 / 39 + s * (2 / 715 + s * (1 / 135135))))
    q = 1.0 + s * (6 / 13 + s * (10 / 429 + s * (4 / 19305)))
    for _ in range(1 if single else 3):
        p, q = (p + p) * q, p * p + q * q
    return p / q


@jit_bare
def _slope(tanh: Any) -> Any:
    return 1.0 - tanh * tanh


@jit_bare
def _layer_of_one(
    weights: ndarray, at: int, shape: Any, columns: int, below: ndarray, above: ndarray
) -> None:
    """A line holds neighbouring units."""
    n_in, n_out, room, hidden = shape
    slope = filled(weights, 1)
    for unit in range(0, n_out, weights.shape[1]):
        for column in range(columns):
            total = filled(weights, 0) if column else get(weights, at)
            a = b = c = filled(weights, 0)  # further sums, so that none waits for its last term
            row, start, whole = at + 1, column * room, n_in - n_in % 4
            for i in range(0, whole, 4):
                total = total + get(weights, row + i) * get(below, start + i)
                a = a + get(weights, row + i + 1) * get(below, start + i + 1)
                b = b + get(weights, row + i + 2) * get(below, start + i + 2)
                c = c + get(weights, row + i + 3) * get(below, start + i + 3)
            for i in range(whole, n_in):
                total = total + get(weights, row + i) * get(below, start + i)
            if whole:
                total = (total + a) + (b + c)
            if column:
                total = total * slope
            elif hidden:
                total = _tanh(total, isinstance(lane(weights, 0, 0), np.float32))
                slope = _slope(total)
            put(above, column * room + unit, total)
        at += 1 + n_in


@jit_bare
def _layer_of_block(
    weights: ndarray, at: int, shape: Any, columns: int, below: ndarray, above: ndarray
) -> None:
    """Four units at a time, whose sums fill the registers."""
    n_in, n_out, room, hidden = shape
    single = isinstance(lane(weights, 0, 0), np.float32)
    for column in range(columns):
        top, j = at, 0
        for unit in range(0, n_out, 4):
            a = b = c = d = filled(below, 0)
            if column == 0:
                a = filled(below, lane(weights, top, j))
                b = filled(below, lane(weights, top, j + 1))
                c = filled(below, lane(weights, top, j + 2))
                d = filled(below, lane(weights, top, j + 3))
            for i in range(n_in):
                x, row = get(below, column * room + i), top + 1 + i
                a, b = a + x * lane(weights, row, j), b + x * lane(weights, row, j + 1)
                c, d = c + x * lane(weights, row, j + 2), d + x * lane(weights, row, j + 3)
            if column and hidden:
                a, b = a * _slope(get(above, unit)), b * _slope(get(above, unit + 1))
                c, d = c * _slope(get(above, unit + 2)), d * _slope(get(above, unit + 3))
            place = column * room + unit
            put(above, place, a)
            put(above, place + 1, b)
            put(above, place + 2, c)
            put(above, place + 3, d)
            top, j = (top + 1 + n_in, 0) if j + 4 == weights.shape[1] else (top, j + 4)
        if hidden and column == 0:
            for unit in range(0, n_out, 2):
                put(above, unit, _tanh(get_pair(above, unit), single))


@jit_bare
def _read_inputs(tables: Tables, columns: int, z: ndarray, inputs: ndarray) -> None:
    """The first input, a one, is never written."""
    full, count, constants = len(z) // columns, 1 + len(tables.sources), tables.constants
    for i in range(count - 1):
        source, wave, factor = tables.sources[i, 0], tables.sources[i, 1], constants[i, 3]
        value, slope = get(z, source), filled(z, factor)
        if wave != PLAIN:
            sine, cosine = sin(value * constants[i, 0]), cos(value * constants[i, 0])
            value = sine if wave == SINE else cosine
            slope = slope * constants[i, 1] * (cosine if wave == SINE else filled(z, 0) - sine)
        put(inputs, 1 + i, (value - constants[i, 2]) * factor)
        for column in range(1, columns):
            put(inputs, column * count + 1 + i, get(z, column * full + source) * slope)


@jit_bare
def _add_terms(
    tables: Tables, columns: int, full: int, inputs: ndarray, out: ndarray, at: int
) -> None:
    terms, count = tables.terms, 1 + len(tables.sources)
    for term in range(len(terms)):
        place, a, b = at + terms[term, 0], terms[term, 1], terms[term, 2]
        weight = tables.coefficients[term]
        put(out, place, get(out, place) + weight * get(inputs, a) * get(inputs, b))
        for column in range(1, columns):
            first, moved = column * count, place + column * full
            change = get(inputs, first + a) * get(inputs, b)
            change = change + get(inputs, a) * get(inputs, first + b)
            put(out, moved, get(out, moved) + weight * change)


@jit_bare
def _add_network(
    tables: Tables,
    columns: int,
    full: int,
    inputs: ndarray,
    below: ndarray,
    above: ndarray,
    out: ndarray,
    at: int,
) -> None:
    sites, scaling, sizes, weights = tables.sites, tables.scaling, tables.sizes, tables.weights
    room, count, lanes = len(below) // columns, 1 + len(tables.sources), weights.shape[1]
    for site in range(len(sites)):
        for unit in range(sizes[0]):
            source, factor = sites[site, unit], scaling[unit, 1]
            put(below, unit, (get(inputs, source) - scaling[unit, 0]) * factor)
            for column in range(1, columns):
                put(below, column * room + unit, get(inputs, column * count + source) * factor)
        line = 0
        for layer in range(1, len(sizes)):
            shape = (sizes[layer - 1], sizes[layer], room, layer < len(sizes) - 1)
            if inputs.ndim == 1:
                _layer_of_one(weights, line, shape, columns, below, above)
            else:
                _layer_of_block(weights, line, shape, columns, below, above)
            line += (1 + shape[0]) * ((shape[1] + lanes - 1) // lanes)
            below, above = above, below
        for unit in range(sizes[-1]):
            own = sizes[0] + unit
            place, factor = at + sites[site, own], scaling[own, 1]
            put(out, place, get(out, place) + scaling[own, 0] + get(below, unit) * factor)
            for column in range(1, columns):
                moved = place + column * full
                put(out, moved, get(out, moved) + get(below, column * room + unit) * factor)


@jit_bare
def _step(tables: Tables, tableau: ndarray, columns: int, z: ndarray, work: Any) -> None:
    stage, slopes, inputs, below, above = work
    size, full = len(z), len(z) // columns
    for i in range(len(slopes)):
        put(slopes, i, 0)
    for row in range(len(tableau)):
        _read_inputs(tables, columns, stage if row else z, inputs)
        _add_terms(tables, columns, full, inputs, slopes, row * size)
        _add_network(tables, columns, full, inputs, below, above, slopes, row * size)
        out = z if row == len(tableau) - 1 else stage
        for i in range(size):
            change = filled(z, 0)
            for earlier in range(row + 1):
                change = change + tableau[row, 1 + earlier] * get(slopes, earlier * size + i)
            put(out, i, tableau[row, 0] * get(z, i) + change)


@jit
def run(
    tables: Tables,
    tableau: ndarray,
    like: ndarray,
    counts: tuple[int, int, int, int],
    members: ndarray,
    driven: ndarray,
    kept: ndarray,
    extremes: ndarray,
) -> None:
    """`Loop.run`. `like` has the working arrays' shape of item, and `counts` holds the substeps,
    the steps done before, the steps to do and `every`."""
    substeps, done, steps, every = counts
    batch, columns, full = members.shape
    item, dtype, size, watched = like.shape[1:], members.dtype, columns * full, extremes.shape[2]
    lanes, room = like.size, 0
    for units in tables.sizes:
        room = max(room, units + -units % tables.weights.shape[1])
    z, ends = np.zeros((size, *item), dtype), np.zeros((2 * watched, *item), dtype)
    work = (
        np.zeros((size, *item), dtype),
        np.zeros((len(tableau) * size, *item), dtype),
        np.zeros((columns * (1 + len(tables.sources)), *item), dtype),
        np.zeros((columns * room, *item), dtype),
        np.zeros((columns * room, *item), dtype),
    )
    put(work[2], 0, 1)
    numbers, rows = z.reshape(-1), members.reshape(-1)
    for first in range(0, batch, lanes):
        count = min(lanes, batch - first)
        for m in range(lanes):  # spare lanes repeat the last member
            for i in range(size):
                numbers[i * lanes + m] = rows[(first + min(m, count - 1)) * size + i]
        for i in range(watched):
            put(ends, i, get(z, i))
            put(ends, watched + i, get(z, i))
        for step in range(steps):
            for i in range(driven.shape[2]):
                for m in range(count):
                    numbers[(full - driven.shape[2] + i) * lanes + m] = driven[first + m, step, i]
            for _ in range(substeps):
                _step(tables, tableau, columns, z, work)
            poison = zero = filled(z, 0)  # NaN once any coordinate is not finite
            for i in range(full):
                poison = poison + zero * get(z, i)
            for i in range(watched):
                put(ends, i, lesser(get(ends, i), get(z, i)))
                put(ends, watched + i, greater(get(ends, watched + i), get(z, i)))
            for i in range(full):
                put(z, i, get(z, i) + poison)
            if kept.shape[2] and (done + step + 1) % every == 0:
                moment = (done + step + 1) // every
                for m in range(count):
                    for i in range(kept.shape[2]):
                        kept[first + m, moment, i] = lane(z, i, m)
        for m in range(count):
            for i in range(size):
                rows[(first + m) * size + i] = lane(z, i, m)
            for i in range(watched):
                extremes[first + m, 0, i] = lane(ends, i, m)
                extremes[first + m, 1, i] = lane(ends, watched + i, m)

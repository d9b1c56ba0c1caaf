"""Whole Runge–Kutta runs of a formula, on members whose numbers never leave the cache.

Each working array is a list of items (see `lanes.py`): lines that hold a block of members side by
side, or the numbers of one. It has the values first, and then as many items for each tangent.
"""

from typing import Any

from numpy import ndarray

from dynlearn.dynamics._kernels.jit import jit, jit_bare
from dynlearn.dynamics._kernels.lanes import cos, filled, get, get_like, lane, put, sin, where_less
from dynlearn.dynamics._kernels.layers import activate, clamp, tanh
from dynlearn.dynamics._kernels.product import aligned, multiply_lines
from dynlearn.dynamics.formula import DISTANCE, PLAIN, SINE, Tables


@jit_bare
def _layer_of_one(
    weights: ndarray, at: int, shape: Any, columns: int, below: ndarray, above: ndarray
) -> None:
    """One layer for a single member. A line holds neighbouring units."""
    n_in, n_out, room, hidden = shape
    slope = filled(weights, 1)
    for unit in range(0, n_out, weights.shape[1]):
        for column in range(columns):
            total = get(weights, at) if hidden and column == 0 else filled(weights, 0)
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
                total = tanh(total, weights)
                slope = 1.0 - total * total
            put(above, column * room + unit, total)
        at += 1 + n_in


@jit_bare
def _layer_of_block(
    weights: ndarray, at: int, shape: Any, columns: int, below: ndarray, above: ndarray
) -> None:
    """One layer for a block of members, by the kernels that training uses."""
    (n_in, n_out, _, hidden), lanes = shape, weights.shape[1]
    for unit in range(0, n_out, lanes):
        count = min(lanes, n_out - unit)
        matrix = (weights, (at + 1) * lanes, 1, lanes, True)
        multiply_lines(matrix, count, n_in, below, above, unit * columns, columns, False)
        if hidden:
            activate(above, unit, count, columns, 1, weights, at * lanes, None, None)
        at += 1 + n_in


@jit_bare
def _gate(weights: ndarray, count: int, columns: int, room: int, units: ndarray) -> None:
    """Replace the first of three blocks of `count` units, a, b and c, by a·b·tanh(c)."""
    line = filled(weights, 0)
    # Between two units, two columns, and the units that one line holds.
    across, down, together = (1, room, weights.shape[1]) if units.ndim == 1 else (columns, 1, 1)
    block = count * across
    for i in range(0, block, together * across):
        a, b = get_like(units, i, line), get_like(units, i + block, line)
        gate = tanh(get_like(units, i + 2 * block, line), weights)
        put(units, i, a * b * gate)
        for j in range(i + down, i + columns * down, down):
            change = (get_like(units, j, line) * b + get_like(units, j + block, line) * a) * gate
            opening = get_like(units, j + 2 * block, line) * (1.0 - gate * gate)
            put(units, j, change + a * b * opening)


@jit_bare
def _read_inputs(tables: Tables, columns: int, z: ndarray, inputs: ndarray) -> None:
    """The first input, a one, is never written."""
    full, count, constants = len(z) // columns, 1 + len(tables.sources), tables.constants
    for i in range(count - 1):
        source, wave, factor = tables.sources[i, 0], tables.sources[i, 1], constants[i, 3]
        value, slope = get(z, source), filled(z, factor)
        if wave == DISTANCE:
            value, zero = value - constants[i, 4], filled(z, 0)
            sign = where_less(value, zero, filled(z, -1), where_less(zero, value, 1.0, zero))
            value, slope = value * sign, slope * sign
        elif wave != PLAIN:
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
    # From one unit's item to the next, and from one column's.
    across, down = (1, room) if inputs.ndim == 1 else (columns, 1)
    for site in range(len(sites)):
        for unit in range(sizes[0]):
            source, factor = sites[site, unit], scaling[unit, 1]
            put(below, unit * across, (get(inputs, source) - scaling[unit, 0]) * factor)
            for column in range(1, columns):
                tangent = get(inputs, column * count + source) * factor
                put(below, unit * across + column * down, tangent)
        line = 0
        for layer in range(1, len(sizes)):
            n_in, hidden = sizes[layer - 1], layer < len(sizes) - 1 and not tables.gated
            if tables.gated and layer > 1:
                n_in //= 3
                _gate(weights, n_in, columns, room, below)
            shape = (n_in, sizes[layer], room, hidden)
            if inputs.ndim == 1:
                _layer_of_one(weights, line, shape, columns, below, above)
            else:
                _layer_of_block(weights, line, shape, columns, below, above)
            line += (1 + shape[0]) * ((shape[1] + lanes - 1) // lanes)
            below, above = above, below
        for unit in range(sizes[-1]):
            own = sizes[0] + unit
            place, factor = at + sites[site, own], scaling[own, 1]
            put(out, place, get(out, place) + scaling[own, 0] + get(below, unit * across) * factor)
            for column in range(1, columns):
                moved, value = place + column * full, get(below, unit * across + column * down)
                put(out, moved, get(out, moved) + value * factor)


@jit_bare
def _limit(limits: ndarray, columns: int, full: int, z: ndarray, out: ndarray, at: int) -> None:
    for row in range(len(limits)):
        i, low, high, dt = int(limits[row, 0]), limits[row, 1], limits[row, 2], limits[row, 3]
        after, pull = get(z, i) + dt * get(out, at + i), (1 - limits[row, 4]) / dt
        put(out, at + i, get(out, at + i) + pull * (clamp(after, low, high) - after))
        free = filled(z, 0)
        share = where_less(after, low, pull, where_less(high, after, pull, free))
        for j in range(i + full, columns * full, full):
            put(out, at + j, get(out, at + j) - share * (get(z, j) + dt * get(out, at + j)))


@jit_bare
def _step(tables: Tables, tableau: ndarray, columns: int, z: ndarray, work: Any) -> None:
    stage, slopes, inputs, below, above = work
    size, full = len(z), len(z) // columns
    for i in range(len(slopes)):
        put(slopes, i, 0)
    for row in range(len(tableau)):
        source = stage if row else z
        _read_inputs(tables, columns, source, inputs)
        _add_terms(tables, columns, full, inputs, slopes, row * size)
        _add_network(tables, columns, full, inputs, below, above, slopes, row * size)
        _limit(tables.limits, columns, full, source, slopes, row * size)
        out = z if row == len(tableau) - 1 else stage
        for i in range(size):
            change = filled(z, 0)
            for earlier in range(row + 1):
                change = change + tableau[row, 1 + earlier] * get(slopes, earlier * size + i)
            put(out, i, tableau[row, 0] * get(z, i) + change)


@jit
def _zeros(count: int, like: ndarray) -> ndarray:
    items = aligned((count, *like.shape[1:]), like)
    for i in range(count):
        put(items, i, 0)
    return items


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
    size, watched = columns * full, extremes.shape[2]
    lanes, room = like.size, 0
    for units in tables.sizes:
        room = max(room, units + -units % tables.weights.shape[1])
    z, ends = _zeros(size, like), _zeros(2 * watched, like)
    inputs = _zeros(columns * (1 + len(tables.sources)), like)
    layers = _zeros(columns * room, like), _zeros(columns * room, like)
    work = (_zeros(size, like), _zeros(len(tableau) * size, like), inputs, *layers)
    put(inputs, 0, 1)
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
                now, least, most = get(z, i), get(ends, i), get(ends, watched + i)
                put(ends, i, where_less(now, least, now, least))
                put(ends, watched + i, where_less(most, now, now, most))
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

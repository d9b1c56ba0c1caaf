"""The long run of a dysts flow itself, by code that is not dynlearn's."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.np.unsafe.ndarray import to_fixed_tuple

from benchmarks.rows import Row

MEMBERS, APART = 24, 1e-7
FINER = 4  # steps to one of the model's; at 2, the step still shows in λ₁ of some flows
Field = Callable[[np.ndarray], np.ndarray]  # on states `[d, members]`
STATES = numba.float64[:, ::1]


def _follow(field: Field, u: np.ndarray, scale: np.ndarray, h: float, steps: np.ndarray) -> Any:
    """By RK4, for `steps` that let the members part, let their neighbours align, and are measured.

    Returns each member's λ₁, from a neighbour that is kept close to it, the mean and the mean
    square of its state less the first member's start, and its last state.
    """
    start, n, (parting, aligning, measured) = u[:, :1].copy(), u.shape[1], steps
    both, growth, sums, squares = np.hstack((u, u)), np.zeros(n), 0 * u, 0 * u
    for step in range(-parting - aligning, measured):
        if step <= -aligning:
            both[:, n:] = both[:, :n] + APART * scale / len(scale) ** 0.5
        a = field(both)
        b = field(both + h / 2 * a)
        c = field(both + h / 2 * b)
        both += h / 6 * (a + 2 * b + 2 * c + field(both + h * c))
        apart = both[:, n:] - both[:, :n]
        stretch = np.sqrt(((apart / scale) ** 2).sum(0)) / APART
        both[:, n:] = both[:, :n] + apart / stretch
        if step >= 0:
            growth += np.log(stretch)
            sums += both[:, :n] - start
            squares += (both[:, :n] - start) ** 2
    return growth / (measured * h), sums / measured, squares / measured, both[:, :n].copy()


@cache
def _compiled_follow() -> Callable[..., Any]:
    """Once for all flows, since it takes the field as a pointer."""
    field = numba.types.FunctionType(STATES(STATES))
    kinds = (field, STATES, STATES, numba.float64, numba.int64[::1])
    return numba.njit(kinds, error_model="numpy")(_follow)


def _quickest(flow: Any) -> tuple[Field, Callable[..., Any]]:
    """The quickest form of the field that agrees with `flow.rhs`, and the loop that takes it."""
    formula, parameters, d = flow._rhs, tuple(flow.param_list), len(flow.ic)
    in_columns = copy(flow)  # a parameter with a value for each coordinate must broadcast
    vars(in_columns).update({k: x[:, None] for k, x in flow.params.items() if np.shape(x) == (d,)})

    def by_its_formula(u: np.ndarray) -> np.ndarray:
        rates = np.empty_like(u)
        for member in range(u.shape[1]):
            rate = formula(*(to_fixed_tuple(u[:, member], d) + (0.0,) + parameters))  # noqa: RUF005
            for i in range(d):
                rates[i, member] = rate[i]
        return rates

    def by_its_method(u: np.ndarray) -> np.ndarray:
        return np.array(in_columns.rhs(u, 0.0))

    def in_turn(u: np.ndarray) -> np.ndarray:
        return np.transpose([flow.rhs(x, 0.0) for x in u.T])

    trial = np.outer(flow.ic, np.linspace(0.8, 1.2, 7))
    with suppress(TypeError, ValueError, NumbaError):
        compiled = numba.njit(STATES(STATES))(by_its_formula)
        if np.allclose(compiled(trial), in_turn(trial)):
            return compiled, _compiled_follow()
    with suppress(TypeError, ValueError, NumbaError):
        if np.allclose(by_its_method(trial), in_turn(trial)):
            return by_its_method, _follow
    return in_turn, _follow


def long_run(name: str, config: Row, in_turn: bool = False) -> Row:
    """Of the flow of this `name` from the catalogue's start, as long as a run's `config` says.

    Members that start side by side stay in step on a regular or slowly mixing orbit. With
    `in_turn`, each goes on from the end of the last, which takes longer.
    """
    from dysts import flows

    flow, system, lengths = getattr(flows, name)(), config["system"], config["evaluation"]
    h = (system["rollout_dt"] or system["dt"] / 200) / FINER
    # The members start side by side, and must part first. Their neighbours then get as long to
    # align as the model's tangents, since a regular orbit's finite-time λ₁ depends on that.
    times = np.array([3 * lengths["transient"], lengths["transient"], lengths["duration"]])
    scale, (field, follow) = np.array([system["scale"]]).T.copy(), _quickest(flow)
    nudges = 1e-5 * scale * np.random.default_rng(32).normal(size=(len(scale), MEMBERS))
    starts, steps = flow.ic[:, None] + nudges, np.rint(times / h).astype(int)
    if in_turn:
        u, runs = starts[:, :1].copy(), []
        for _ in range(MEMBERS):
            exponent, mean, square, last = follow(field, u, scale, h, steps)
            moved = u - starts[:, :1]
            runs.append((exponent, mean + moved, square + 2 * mean * moved + moved**2))
            u = last
        found = [np.concatenate(x, -1) for x in zip(*runs, strict=True)]
    else:
        found = follow(field, starts, scale, h, steps)[:3]
    exponents, means, squares = (x[..., np.isfinite(found[0])] for x in found)
    return {
        "lambda1": exponents.mean(),
        "se": exponents.std(ddof=1) / len(exponents) ** 0.5,
        "std": np.sqrt(squares.mean(1) - means.mean(1) ** 2),
        "diverged": MEMBERS - len(exponents),
    }

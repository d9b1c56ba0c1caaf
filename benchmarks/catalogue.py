"""Every bounded, autonomous dysts flow of up to six variables, learned from 5,000 calls.

    python -m benchmarks.catalogue [FLOW ...]

Each verdict is then checked against the flow's own long run. The flows are taken in a shuffled
order, so that a study that was stopped is a fair sample.
"""

import sys
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numba.core.errors import NumbaError

import dynlearn
from benchmarks.rows import QUIET, Row, run_rows, summary
from dynlearn.systems.dysts import flow_names

TUNED_ON = (
    *("BelousovZhabotinsky", "Chua", "CoevolvingPredatorPrey", "HindmarshRose", "HyperQi"),
    *("IsothermalChemical", "Lorenz", "Rossler", "SprottJerk", "CellCycle", "ExcitableCell"),
    *("HyperLu", "HyperRossler", "ItikBanksTumor", "LiuChen", "PanXuZhou", "Sakarya", "ZhouChen"),
)
MEMBERS, APART = 24, 1e-7
Field = Callable[[np.ndarray], np.ndarray]
VERDICT_ALONE = QUIET | {"evaluation.diagnostics": ["rollouts"], "evaluation.heldout": 64}


def small_flows() -> list[str]:
    from dysts import flows

    return [name for name in flow_names() if len(getattr(flows, name)().ic) <= 6]


def _field_of(name: str) -> tuple[Field, np.ndarray]:
    """On states `[d, members]`, and the catalogue's start."""
    from dysts import flows

    flow = getattr(flows, name)()
    formula = getattr(flow._rhs, "py_func", flow._rhs)

    def together(u: np.ndarray) -> np.ndarray:
        return np.array(np.broadcast_arrays(*formula(*u, 0.0, *flow.param_list)))

    def by_its_method(u: np.ndarray) -> np.ndarray:
        return np.array(flow.rhs(u, 0.0))

    def in_turn(u: np.ndarray) -> np.ndarray:
        return np.transpose([flow.rhs(x, 0.0) for x in u.T])

    trial = np.outer(flow.ic, np.linspace(0.8, 1.2, 7))
    for quick in (together, by_its_method):
        with suppress(TypeError, ValueError, NumbaError):
            if np.allclose(quick(trial), in_turn(trial)):
                return quick, flow.ic
    return in_turn, flow.ic


def _rk4(field: Field, u: np.ndarray, h: float) -> np.ndarray:
    a = field(u)
    b = field(u + h / 2 * a)
    c = field(u + h / 2 * b)
    return u + h / 6 * (a + 2 * b + 2 * c + field(u + h * c))


def long_run(name: str, config: Row) -> Row:
    """Of the flow itself, from the catalogue's start, by code that is not dynlearn's.

    λ₁ comes from a neighbour that is kept close to each member.
    """
    (field, start), system, lengths = _field_of(name), config["system"], config["evaluation"]
    h, scale = (system["rollout_dt"] or system["dt"] / 200) / 2, np.array(system["scale"])[:, None]
    # The members start side by side, and need longer than the model's to part.
    skip, steps = round(4 * lengths["transient"] / h), round(lengths["duration"] / h)
    u = start[:, None] + 1e-5 * scale * np.random.default_rng(32).normal(size=(len(start), MEMBERS))
    near, growth, sums, squares = u + APART * scale, np.zeros(MEMBERS), 0 * u, 0 * u
    for step in range(skip + steps):
        u, near = np.hsplit(_rk4(field, np.hstack([u, near]), h), 2)
        stretch = np.linalg.norm((near - u) / scale, axis=0) / APART
        near = u + (near - u) / stretch
        if step >= skip:
            growth += np.log(stretch)
            sums += u - start[:, None]
            squares += (u - start[:, None]) ** 2
    exponents = growth / (steps * h)
    return {
        "lambda1": exponents.mean(),
        "se": exponents.std(ddof=1) / MEMBERS**0.5,
        "std": np.sqrt(squares.mean(1) / steps - (sums.mean(1) / steps) ** 2),
    }


def learn_and_check(name: str) -> Row:
    keys = VERDICT_ALONE | {"system.name": name, "model": "mlp", "system.max_calls": 5000}
    keys |= {"data.seed": 32}
    model = dynlearn.fit("dysts", overrides=keys, progress=False)
    record = model.record
    row = summary(record) | {"dim": model.dim, "cause": record.metrics.get("stability/cause")}
    if row["lambda1"] is None:
        return row
    true = long_run(name, record.config)
    spread = float(abs(np.array(record.metrics["moments/std"]) / true["std"] - 1).max())
    return row | {
        "true_lambda1": true["lambda1"],
        "true_lambda1_se": true["se"],
        "duration": record.config["evaluation"]["duration"],
        "spread_error": spread,
    }


if __name__ == "__main__":
    names = small_flows()
    chosen = sys.argv[1:] or np.random.default_rng(32).permutation(names).tolist()
    run_rows("catalogue", "python -m benchmarks.catalogue", names, learn_and_check, chosen)

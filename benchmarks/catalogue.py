"""Every bounded, autonomous dysts flow of up to six variables, learned from 5,000 calls.

    python -m benchmarks.catalogue [FLOW ...]

Each verdict is then checked against the flow's own long run. The flows are taken in a shuffled
order, so that a study that was stopped is a fair sample.
"""

import sys
from typing import Any

import numpy as np

import dynlearn
from benchmarks.rows import QUIET, Row, run_rows, summary
from benchmarks.true_runs import long_run
from dynlearn.systems.dysts import flow_names

TUNED_ON = (
    *("BelousovZhabotinsky", "Chua", "CoevolvingPredatorPrey", "HindmarshRose", "HyperQi"),
    *("IsothermalChemical", "Lorenz", "Rossler", "SprottJerk", "CellCycle", "ExcitableCell"),
    *("HyperLu", "HyperRossler", "ItikBanksTumor", "LiuChen", "PanXuZhou", "Sakarya", "ZhouChen"),
    *("AtmosphericRegime", "CellularNeuralNetwork", "Colpitts", "JerkCircuit"),
    *("SanUmSrisuchinwong", "SprottA", "ThomasLabyrinth"),
    *("MultiChua", "SprottMore", "WindmiReduced", "Thomas"),
)
SEED = 35
PLAINLY_WRONG = 0.03  # a field error that fails the verdict, so that no long run is needed
VERDICT_ALONE = QUIET | {"evaluation.diagnostics": ["rollouts"], "evaluation.heldout": 64}


def small_flows() -> list[str]:
    from dysts import flows

    return [name for name in flow_names() if len(getattr(flows, name)().ic) <= 6]


def alike(rows: Any, prefix: str = "") -> Any:
    """Whether the model of a row, or of each in a table, is like the true run with this prefix."""
    true, error = rows[f"{prefix}true_lambda1"], rows[f"{prefix}true_lambda1_se"]
    margins = [0.1 * abs(true), 4 * np.hypot(rows["lambda1_se"], error), 3 / rows["duration"]]
    close = abs(rows["lambda1"] - true) <= np.maximum.reduce(margins)
    return close & (rows[f"{prefix}spread_error"] <= 0.2)


def learn_and_check(name: str) -> Row:
    keys = VERDICT_ALONE | {"system.name": name, "model": "mlp", "system.max_calls": 5000}
    keys |= {"data.seed": SEED}
    model = dynlearn.fit("dysts", overrides=keys, progress=False)
    record = model.record
    row = summary(record) | {"dim": model.dim, "cause": record.metrics.get("stability/cause")}
    measured = None not in (row["lambda1"], *(record.metrics.get("moments/std") or [None]))
    if not measured or (row["field_error"] or 1) > PLAINLY_WRONG:
        return row

    def beside(true: Row) -> Row:
        spread = abs(np.array(record.metrics["moments/std"]) / true["std"] - 1).max()
        return {
            "true_lambda1": true["lambda1"],
            "true_lambda1_se": true["se"],
            "true_diverged": true["diverged"],
            "duration": record.config["evaluation"]["duration"],
            "spread_error": float(spread),
        }

    row |= beside(long_run(name, record.config))
    if row["outcome"] == "consistent" and not alike(row):
        longer = beside(long_run(name, record.config, in_turn=True))
        row |= {f"longer_{key}": x for key, x in longer.items()}
    return row


if __name__ == "__main__":
    names = small_flows()
    chosen = sys.argv[1:] or np.random.default_rng(32).permutation(names).tolist()
    run_rows("catalogue", "python -m benchmarks.catalogue", names, learn_and_check, chosen)

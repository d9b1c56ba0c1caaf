"""The tables of reduced models."""

import pandas as pd

from benchmarks.pages.cells import Rows, estimate, over_seeds, per_seed
from benchmarks.published import read

MODELS = {
    "dynlearn": "**dynlearn**",
    "path": "the path alone, `method=naive`",
    "lim": "`model=lim`",
    "opinf": "`opinf`",
    "dmd": "PyDMD",
}
ENERGY, EXPONENT = 0.05, 0.25  # the relative errors that a coarse mesh may have


def reduced() -> Rows:
    rows: Rows = [["System", "Model", "Seeds", "Modes", "Verdict", "Failed of 48", "W¹"]]
    rows[0] += ["Variances", "Horizon", "λ₁"]
    table = read("reduced")
    for system, own in table.groupby("system", sort=False):
        if len(truth := own[own.kind == "truth"]):
            rows.append([system, "the simulator", *[""] * 7, estimate(truth.iloc[0], "lambda1")])
        for kind, label in MODELS.items():
            if not len(runs := own[own.kind == kind]):
                continue
            outcomes = ", ".join(f"{n} `{x}`" for x, n in runs.outcome.value_counts().items())
            counts = "–".join(
                f"{x:.0f}" for x in sorted({runs["count"].min(), runs["count"].max()})
            )
            cells = [over_seeds(runs[key]) for key in ("w1", "variances", "horizon", "lambda1")]
            for i, key in enumerate(("w1_floor", "variances_floor") * (kind == "dynlearn")):
                cells[i] += f" ({runs[key].mean():.2g})"
            failed = per_seed(runs, "failed")
            rows.append([system, label, len(runs), counts, outcomes or "–", failed, *cells])
    return rows


def _timed() -> tuple[pd.DataFrame, str]:
    """The pond's runs, and the cheapest coarse mesh that keeps its energy and λ₁."""
    table = read("reduced").set_index("case")
    runs, truth = table[table.index.str.startswith("pond-dynlearn")], table.loc["pond-truth-0"]
    meshes = table[table.kind == "mesh"]
    keeps = abs(meshes.energy / truth.energy - 1) <= ENERGY
    keeps &= abs(meshes.lambda1 / truth.lambda1 - 1) <= EXPONENT
    sizes = [x.rpartition("-")[2] for x in meshes.index[keeps]]
    return runs, min(sizes, key=lambda x: runs[f"mesh_{x}_us"].mean())


def reduced_speed() -> str:
    runs, cheapest = _timed()
    fine, coarse = (
        (runs[f"{x}_us"] / runs.model_us).mean() for x in ("simulator", f"mesh_{cheapest}")
    )
    return (
        f"A [reduced model](docs/results.md#reduced-models) of 4,000 unknowns runs {fine:.0f} "
        f"times as fast as its simulator, and {coarse:.1f} times as fast as the coarsest mesh "
        "that would do"
    )


def reduced_cost() -> Rows:
    runs, cheapest = _timed()
    nodes, substeps = cheapest.split("_")
    labels = {
        "model": "A step of `model.reduced`",
        "decode": "Decoding a state",
        f"mesh_{cheapest}": f"The simulator on {nodes} nodes, in {substeps} substep"
        + "s" * (substeps != "1"),
        "simulator": "The simulator",
    }
    return [["", "Microseconds", "Times the model's step"]] + [
        [label, over_seeds(runs[f"{key}_us"]), over_seeds(runs[f"{key}_us"] / runs.model_us)]
        for key, label in labels.items()
    ]


TABLES = {x.__name__: x for x in (reduced, reduced_cost)}

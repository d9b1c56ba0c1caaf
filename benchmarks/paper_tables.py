"""The results page's tables of `recipe=paper`, each with the paper's own figures beside ours."""

from collections.abc import Callable

import pandas as pd

from benchmarks.cells import Rows, by_method, estimate, out_of, plain, with_floor
from benchmarks.performance_tables import ratio
from benchmarks.published import read
from dynlearn.report.style import METHODS
from dynlearn.report.summary import threshold

# Held-out data and Jacobian losses, the mean and std of ‖Ĥ‖, and W¹.
LORENZ63 = {
    "naive": (1.04e-3, 388.0, 46.81, 67.69, 379.16),
    "mc": (2.06e-5, 0.409, 6.76, 3.97, 1.0534),
    "jac": (1.38e-5, 6.71e-3, 3.43, 2.35, 1.1977),
    "hes": (1.72e-5, 3.97e-3, 2.01, 0.08, 1.0003),
    "mcjac": (8.27e-6, 5.84e-3, 2.06, 0.17, 0.9268),
}
# The mean ‖Ĵ − J‖ at F = 10, ε_H at F = 20, and the top-20 MSE at F = 10, 16, 18 and 20.
LORENZ96 = {
    "naive": (1.91, 1.619, 0.03485, 0.1899, 10.01, 22.94),
    "mc": (0.83, 1.510, 0.02051, 0.3950, 0.4733, 1.935),
    "jac": (0.33, 1.163, 0.02247, 0.1023, 2.748, 0.2807),
    "hes": (0.03, 0.485, 0.05528, 0.2593, 0.7213, 0.2217),
    "mcjac": (0.095, 0.649, 0.03634, 0.4843, 0.1751, 0.2192),
}
SECONDS = {"naive": 30.3, "mc": 147.6, "jac": 146.9, "hes": 268.3, "mcjac": 157.6}


def with_outliers(run: pd.Series) -> pd.Series:
    """The run with every finite rollout in its means, as the paper has them."""
    counted = run.filter(like="with_outliers/").rename(lambda x: x.removeprefix("with_outliers/"))
    return pd.Series(dict(run) | dict(counted)) if run["lyapunov/outliers"] else run


def paper_lorenz63() -> Rows:
    keys = ["heldout/data", "heldout/jac", "hessian_norm/mean", "hessian_norm/std"]
    rows: Rows = [["Method", "", "`heldout/data`", "`heldout/jac`", "‖Ĥ‖, mean", "‖Ĥ‖, std"]]
    rows[0] += ["W¹, cold starts", "Outliers, cold", "On the attractor", "δ₀₁"]
    for method, runs in by_method(read("paper_lorenz63")):
        run = runs.iloc[0]
        ours = [estimate(run, key) for key in (*keys, "off_attractor/w1/paired")]
        ours += [out_of(run, f"{x}lyapunov/outliers") for x in ("off_attractor/", "")]
        ours += [threshold(dict(run), "capture") if pd.notna(run.get("capture/states")) else ""]
        rows.append([method, "the paper", *map(plain, LORENZ63[run.method]), "", "", ""])
        rows.append(["", "here", *ours])
        rows.append(
            ["", "last step", *(estimate(run, f"heldout/last_{x}") for x in ("data", "jac"))]
        )
        rows[-1] += [""] * 6
    return rows


def forcing_runs() -> pd.DataFrame:
    evaluations = read("paper_lorenz96").dropna(subset="source").sort_values("system.F")
    return pd.DataFrame([with_outliers(run) for _, run in evaluations.iterrows()])


def _headings(table: pd.DataFrame) -> list[str]:
    return [f"F = {x:.0f}" for x in table["system.F"].unique()]


def paper_measures() -> Rows:
    table = forcing_runs()
    rows: Rows = [["Method", *_headings(table)]]
    for method, runs in by_method(table):
        rows.append([method])
        for _, run in runs.iterrows():
            failed = int(run["failures/total"])
            rows[-1].append(estimate(run, "w1/sites") + f", {failed} failed" * (failed > 0))
    floors = [estimate(run, "w1/sites_floor") for _, run in runs.iterrows()]
    return [*rows, ["The floor", *floors]]


def paper_derivatives() -> Rows:
    table = forcing_runs()
    first, *others = _headings(table)
    rows: Rows = [["Method", "", "Mean ‖Ĵ − J‖, F = 10", "ε_H, F = 20", f"MSE, {first}", *others]]
    for method, runs in by_method(table):
        errors = [
            estimate(runs.iloc[0], "jacobian_frobenius"),
            estimate(runs.iloc[-1], "hessian_error"),
        ]
        spectra = [with_floor(run, "lyapunov/mse") for _, run in runs.iterrows()]
        rows.append([method, "the paper", *map(plain, LORENZ96[runs.method.iloc[0]])])
        rows.append(["", "here", *errors, *spectra])
    return rows


def cost() -> Rows:
    others = [method for method in METHODS if method != "hes"]
    rows: Rows = [["", *(f"`{method}`" for method in others)]]
    rows.append(["The paper", *(f"{SECONDS[method] / SECONDS['hes']:.2f}" for method in others)])
    labels = {
        "jax": "`recipe=paper` in JAX",
        "paper": "`recipe=paper`",
        "fast": "The default recipe",
    }
    timings = read("cost").groupby("setting")
    for setting, label in labels.items():
        found = {x.method: ratio(x) for _, x in timings.get_group(setting).iterrows()}
        rows.append([label, *(found.get(method, "") for method in others)])
    return rows


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table for table in (paper_lorenz63, paper_measures, paper_derivatives, cost)
}

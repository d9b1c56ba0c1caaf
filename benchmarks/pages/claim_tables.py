"""The paper's studies by the default recipe, with the methods side by side."""

from collections.abc import Callable
from itertools import product

from benchmarks.pages.cells import (
    Rows,
    by_method,
    estimate,
    over_seeds,
    per_seed,
    plain,
    site_distance,
)
from benchmarks.published import read
from dynlearn.evaluation.report.summary import threshold


def methods() -> Rows:
    keys = ["heldout/data", "heldout/jac", "hessian_norm/mean", "hessian_norm/std", "lyapunov/mse"]
    rows: Rows = [["Method", "`heldout/data`", "`heldout/jac`", "‖Ĥ‖, mean", "‖Ĥ‖, std"]]
    rows[0] += ["Spectrum MSE (floor)", "Outliers"]
    for method, runs in by_method(read("methods")):
        cells = [over_seeds(runs[key]) for key in keys]
        cells[-1] += f" ({plain(runs['lyapunov/mse_floor'].median())})"
        rows.append([method, *cells, per_seed(runs, "lyapunov/outliers")])
    return rows


def capture() -> Rows:
    runs = {method: runs.iloc[0] for method, runs in by_method(read("capture"))}
    thresholds = [threshold(dict(run), "capture") for run in runs.values()]
    counts = [f"{run.filter(like='capture/captured/').sum():.0f}" for run in runs.values()]
    return [["", *runs], ["δ₀₁", *thresholds], ["Captured", *counts]]


def forcing() -> Rows:
    """Without `mcjac`, whose figures are in the table `lorenz96`."""
    evaluations = read("forcing").dropna(subset="source").sort_values("system.F")
    forcings = [f"F = {x:.0f}" for x in evaluations["system.F"].unique()]
    rows: Rows = [["Method", *forcings, f"ε_H at {forcings[-1]}"]]
    for method, runs in by_method(evaluations.query("method != 'mcjac'")):
        cells = [site_distance(run) for _, run in runs.iterrows()]
        rows.append([method, *cells, estimate(runs.iloc[-1], "hessian_error")])
    floors = [estimate(run, "w1/sites_floor") for _, run in runs.iterrows()]
    return [*rows, ["The floor", *floors, ""]]


def forcing_reverse() -> Rows:
    evaluations = read("forcing_reverse").dropna(subset="source")
    columns = list(product(("jacobian_rms", "hessian_rms"), (10, 20)))
    rows: Rows = [["Method", *(f"`{key}`, F = {forcing}" for key, forcing in columns)]]
    for method, runs in by_method(evaluations):
        cells = [over_seeds(runs[key][runs["system.F"] == forcing]) for key, forcing in columns]
        rows.append([method, *cells])
    return rows


def eta_dt_m() -> Rows:
    table = read("eta_dt_m").sort_values(["system.dt", "m", "method.eta"])
    rows: Rows = [["Δt", "m", *(f"η = {x:g}" for x in table["method.eta"].unique())]]
    for (dt, m), runs in table.groupby(["system.dt", "m"]):
        rows.append([dt, m, *(estimate(run, "hessian_error") for _, run in runs.iterrows())])
    return rows


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table for table in (methods, capture, forcing, forcing_reverse, eta_dt_m)
}

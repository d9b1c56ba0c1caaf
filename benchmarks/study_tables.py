"""The results page's tables that set methods and models side by side."""

from collections.abc import Callable

import pandas as pd

from benchmarks.cells import Rows, estimate, exponent, out_of, over_seeds, plain, with_floor
from benchmarks.published import read
from dynlearn.report.summary import threshold

KS_EXPONENTS = (0.048, 0, 0, -0.003, -0.189, -0.257, -0.291, -0.310)  # computed independently


def _per_seed(runs: pd.DataFrame, key: str) -> str:
    return "/".join(f"{x:.0f}" for x in runs[key])


def _moments(run: pd.Series, side: str = "") -> list[str]:
    keys = (f"moments/{side}{moment}" for moment in ("mean", "std"))
    return [plain(run[f"{key}/1"], run[f"{key}_se/1"]) for key in keys]


def lorenz96_single() -> Rows:
    rows: Rows = [["Model", "Method", "`jacobian_error`", "λ₁", "MSE of 40 (floor)", "Mean", "Std"]]
    rows[0] += ["Failed"]
    runs = read("lorenz96_single").sort_values(
        ["model.name", "method"], ascending=[False, True], kind="stable"
    )
    for _, run in runs.iterrows():
        actions = run["method.directions"] if run.method == "mcjac" else None
        method = f"`{run.method}`" + ("" if pd.isna(actions) else f", `directions={actions:.0f}`")
        spectrum = [exponent(run, "learned"), with_floor(run, "lyapunov/mse")]
        cells = [estimate(run, "jacobian_error"), *spectrum, *_moments(run)]
        rows.append([f"`{run['model.name']}`", method, *cells, out_of(run, "failures/total")])
    true = ["", "", exponent(run, "reference"), "", *_moments(run, "reference_"), ""]
    return [*rows, ["The reference", *true]]


def ks() -> Rows:
    runs = read("ks").sort_values(["system.learn", "method"], ascending=[False, True])
    names = [f"`{x.method}`, `learn={x['system.learn']}`" for _, x in runs.iterrows()]
    rows: Rows = [["", "Independent value", "The reference", *names]]
    for key in ("field_error", "jacobian_error"):
        rows.append([f"`{key}`", "", "", *(estimate(x, key) for _, x in runs.iterrows())])
    for rank, listed in enumerate(KS_EXPONENTS, 1):
        learned = (exponent(x, "learned", rank) for _, x in runs.iterrows())
        rows.append([f"λ{rank}", listed, exponent(runs.iloc[0], "reference", rank), *learned])
    return [*rows, ["Failed", "", "", *(out_of(x, "failures/total") for _, x in runs.iterrows())]]


def neighbourhood() -> Rows:
    rows: Rows = [["Method", "`alpha_mches`", "Captured at 2σ", "at 4σ", "δ₀₁, in σ", "δ₀₁ down z"]]
    for (method, weight), runs in read("neighbourhood").groupby(["method", "method.alpha_mches"]):
        counts = [_per_seed(runs, f"random_capture/captured/{place}") for place in (5, 6)]
        thresholds = [
            " / ".join(threshold(dict(run), scan) for _, run in runs.iterrows())
            for scan in ("random_capture", "capture")
        ]
        rows.append([f"`{method}`", weight, *counts, *thresholds])
    return rows


def methods() -> Rows:
    keys = ("heldout/data", "heldout/jac", "hessian_norm/mean", "hessian_norm/std", "lyapunov/mse")
    rows: Rows = [["Method", "`heldout/data`", "`heldout/jac`", "‖Ĥ‖, mean", "‖Ĥ‖, std"]]
    rows[0] += ["Spectrum MSE", "Paired W¹", "Outliers"]
    table = read("methods")
    for method, runs in table.groupby("method"):
        cells = [over_seeds(runs[key]) for key in (*keys, "w1/paired")]
        rows.append([f"`{method}`", *cells, _per_seed(runs, "lyapunov/outliers")])
    floors = [plain(table[key].median()) for key in ("lyapunov/mse_floor", "w1/floor")]
    return [*rows, ["The floor", "", "", "", "", *floors, ""]]


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table for table in (lorenz96_single, ks, neighbourhood, methods)
}

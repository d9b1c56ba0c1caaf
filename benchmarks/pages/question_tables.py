"""Tables of the questions that are put to a model."""

import pandas as pd

from benchmarks.pages.cells import Rows
from benchmarks.published import read


def questions() -> Rows:
    table = read("questions")

    def over(kind: str, cell: str) -> str:
        rows = table[table.kind == kind].to_dict("records")
        return "; ".join(cell.format(**row) for row in rows)

    def seconds(kind: str) -> str:
        return f"{table[table.kind == kind].seconds.max():.0f}"

    cases = {
        "d⟨z⟩/dρ at 28 (true: 1.00)": ("response", "{value:.3f} ± {error:.3f}"),
        "ρ from means and variances (28)": ("calibrate", "{rho:.3f} ± {rho_se:.3f}"),
        "σ from the same (10)": ("calibrate", "{sigma:.3f} ± {sigma_se:.3f}"),
        "Lorenz 63 orbits up to 3.2 (six)": ("orbits", "{count:.0f}"),
        "Their greatest error in period": ("orbits", "{period_error:.0e}"),
        "The same once verified": ("orbits", "{verified_error:.0e}"),
        "The most calls for one orbit": ("orbits", "{calls:,.0f}"),
        "Hénon cycles up to 8, and how many of a direct search's they match": (
            "cycles",
            "{count:.0f}, {matched:.0f} of {direct:.0f}",
        ),
        "95% intervals that cover, of 100: `average`; `response`": ("coverage", "{count:.0f}"),
    }
    rows = [[name, over(*case), seconds(case[0])] for name, case in cases.items()]
    return [["Case", "Result", "Most CPU seconds"], *rows]


def assimilation() -> Rows:
    def cell(errors: pd.Series) -> str:
        low, median, high = errors.quantile([0.25, 0.5, 0.75])
        return f"{median:.3f} ({low:.3f} to {high:.3f}); worst {errors.max():.2f}"

    rows: Rows = [["System", "With the surrogate", "With the true model"]]
    for system, runs in read("assimilation").groupby("system"):
        cells = (cell(runs.error[runs.forecaster == x]) for x in ("surrogate", "true model"))
        rows.append([str(system).replace("Lorenz", "Lorenz "), *cells])
    return rows


TABLES = {x.__name__: x for x in (questions, assimilation)}

"""The tables of fits to measured series."""

from typing import Any

import numpy as np

from benchmarks.pages.cells import Rows, plain
from benchmarks.published import read

SERIES = {
    "lorenz63_10": "Lorenz 63, 10% noise",
    "lorenz63_x_spoiled": "Lorenz 63's x alone, 1%, spoiled",
    "henon_x": "Hénon's x alone",
    "white_noise": "White noise",
    "noisy_sine": "A sine, 10%",
    "random_walk": "A random walk",
}


def _exponent(run: Any, rank: int) -> str:
    value, width, true = (run[f"{x}_{rank}"] for x in ("learned", "learned_half_width", "true"))
    if np.isnan(value) or (rank > 1 and np.isnan(true)):
        return ""
    text = plain(value, width) + ", not fixed" * (not run[f"learned_fixed_{rank}"])
    return text + ("" if np.isnan(true) else f" ({true:g})")


def _along(run: Any) -> str:
    return "" if np.isnan(run.along) else plain(run.along, run.along_half_width)


def _verdict(run: Any) -> str:
    return f"{run.outcome}, {'' if run.regime == 'a chaotic attractor' else 'not '}chaotic"


def measurements() -> Rows:
    table = read("measurements").set_index("case")
    estimates = ["λ₁ (true)", "λ₁ along the data", "λ₃ (true)", "nolds' λ₁"]
    rows: Rows = [["Data", "Bad rows", "Delays", "Verdict", *estimates, "CPU s"]]
    for case in filter(table.index.__contains__, SERIES):
        run = table.loc[case]
        numbers = (run.bad_rows, run.delays, run.nolds, round(run.seconds))
        bad, delays, nolds, seconds = ("" if np.isnan(x) else f"{x:.3g}" for x in numbers)
        exponents = _exponent(run, 1), _along(run), _exponent(run, 3)
        rows.append([SERIES[case], bad, delays, _verdict(run), *exponents, nolds, seconds])
    if (draws := table[table.index.str.startswith("draw")]).empty:
        return rows
    covers = [
        f"{(abs(draws[value] - draws.true_1) <= draws[width]).sum()} intervals cover the truth; "
        f"median ± {draws[width].median():.2g}"
        for value, width in (("learned_1", "learned_half_width_1"), ("along", "along_half_width"))
    ]
    label = f"Hénon, 2%, 2,000 rows: {len(draws)} draws"
    outcomes = ", ".join(f"{n} {x}" for x, n in draws.outcome.value_counts().items())
    return [*rows, [label, "", "", outcomes, *covers, "", "", f"{draws.seconds.median():.0f}"]]


def driven() -> Rows:
    run = read("measurements").set_index("case").loc["driven"]
    return [
        ["Data", "Verdict", "Error under a new force, in noise levels", "CPU s"],
        ["A driven spring, 1% noise", run.outcome, f"{run.new_drive:.2g}", f"{run.seconds:.0f}"],
    ]


def laser() -> Rows:
    table = read("laser")
    collapses = f"Collapses in 1,000 rows (data: {table.true_collapses.iloc[0]:.2g})"
    headings = ["Error of the next 100", "Median of 20", "Median of 380", collapses, "W¹"]
    rows: Rows = [["Rows", "Tool", *headings, "Verdict", "λ₁", "λ₁ along the data", "CPU s"]]
    for _, run in table.iterrows():
        tool, known = run.case.split("_")
        scores = [f"{run.next:.2g}"]
        for key in ("median", "dense"):
            scores.append(f"{run[key]:.2g} ({run[f'{key}_low']:.2g} to {run[f'{key}_high']:.2g})")
        scores += [plain(run.collapses, run.collapses_se), f"{run.w1:.2g}"]
        own = ["", "", ""]
        if tool == "dynlearn":
            own = [_verdict(run), plain(run.lambda1, run.half_width), _along(run)]
        rows.append([f"{int(known):,}", tool, *scores, *own, f"{run.seconds:.0f}"])
    return rows


TABLES = {table.__name__: table for table in (measurements, driven, laser)}

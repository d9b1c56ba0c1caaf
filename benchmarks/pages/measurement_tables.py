"""The tables of docs/measurements.md."""

from typing import Any

import numpy as np

from benchmarks.pages.cells import Rows, plain
from benchmarks.published import read

SERIES = {
    "lorenz63_2": "Lorenz 63, 2% noise",
    "lorenz63_10": "Lorenz 63, 10%",
    "lorenz63_remainder": "Lorenz 63, 1%, with a redundant column",
    "lorenz63_adaptive": "Lorenz 63 at uneven times",
    "lorenz63_x": "Lorenz 63's x alone, 1%",
    "lorenz63_x_spoiled": "The same, spoiled",
    "chua_x": "Chua's x, 1%",
    "chua_x_spoiled": "The same, spoiled",
    "rossler_x": "Rössler's x, 1%",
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


def _verdict(run: Any) -> str:
    return f"{run.outcome}, {'' if run.regime == 'a chaotic attractor' else 'not '}chaotic"


def measurements() -> Rows:
    table = read("measurements").set_index("case")
    rows: Rows = [
        ["Data", "Bad rows", "Delays", "Verdict", "λ₁ (true)", "λ₃ (true)", "nolds' λ₁", "CPU s"]
    ]
    for case in filter(table.index.__contains__, SERIES):
        run = table.loc[case]
        numbers = (run.bad_rows, run.delays, run.nolds, round(run.seconds))
        bad, delays, nolds, seconds = ("" if np.isnan(x) else f"{x:.3g}" for x in numbers)
        exponents = _exponent(run, 1), _exponent(run, 3)
        rows.append([SERIES[case], bad, delays, _verdict(run), *exponents, nolds, seconds])
    if (draws := table[table.index.str.startswith("draw")]).empty:
        return rows
    covered = (abs(draws.learned_1 - draws.true_1) <= draws.learned_half_width_1).sum()
    width, seconds = draws.learned_half_width_1.median(), f"{draws.seconds.median():.0f}"
    cover = f"{covered} intervals cover the truth; median ± {width:.2g}"
    label = f"Hénon, 2%, 2,000 rows: {len(draws)} draws"
    outcomes = ", ".join(f"{n} {x}" for x, n in draws.outcome.value_counts().items())
    return [*rows, [label, "", "", outcomes, cover, "", "", seconds]]


def driven() -> Rows:
    run = read("measurements").set_index("case").loc["driven"]
    return [
        ["Data", "Verdict", "Error under a new force, in noise levels", "CPU s"],
        ["A driven spring, 1% noise", run.outcome, f"{run.new_drive:.2g}", f"{run.seconds:.0f}"],
    ]


def laser() -> Rows:
    table = read("laser")
    collapses = f"Collapses in 1,000 rows (data: {table.true_collapses.iloc[0]:.2g})"
    headings = ["Error of the next 100", "Median of 20 (95% interval)", collapses, "W¹"]
    rows: Rows = [["Rows", "Tool", *headings, "Verdict", "λ₁", "CPU s"]]
    for _, run in table.iterrows():
        tool, known = run.case.split("_")
        median = f"{run['median']:.2g} ({run.median_low:.2g} to {run.median_high:.2g})"
        scores = [f"{run.next:.2g}", median]
        scores += [plain(run.collapses, run.collapses_se), f"{run.w1:.2g}"]
        own = (
            (_verdict(run), plain(run.lambda1, run.half_width)) if tool == "dynlearn" else ("", "")
        )
        rows.append([f"{int(known):,}", tool, *scores, *own, f"{run.seconds:.0f}"])
    return rows


TABLES = {table.__name__: table for table in (measurements, driven, laser)}

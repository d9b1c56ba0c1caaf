"""The study of the paper's claims: each claim's verdict, and the figures over seeds behind it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.claims import DISPLACEMENTS, METHODS, ROLLOUTS, WITH_EXPONENTS
from benchmarks.pages import seeds
from benchmarks.pages.cells import Rows
from benchmarks.pages.paper_tables import COLD_STARTS, OUTLIERS
from benchmarks.published import read

Runs = dict[str, pd.DataFrame]  # each method's, by seed

# A claim that one method scores better than another, as the score and the pairs (better, worse).
PAIRS = (("mcjac", "mc"), ("hes", "jac"))
RATIOS = {
    "hessian_gap": "Second order brings ‖Ĥ‖ nearer to 2",
    "mse": "It lowers the spectrum MSE",
    "w1": "It lowers W¹",
}
CONTESTS = {
    "outliers": ("Fewer outliers", (*PAIRS, ("mcjac", "jac"), ("mcjac", "hes"))),
    "threshold/down": ("A larger δ₀₁ along −z", (*PAIRS, ("mcjac", "hes"))),
    "threshold/random": (
        "And in random directions, which the paper left open",
        (*PAIRS, ("mcjac", "hes")),
    ),
}
# Perturbed states are the paper's explanation of why `mcjac` beats `hes`.
EXPLANATION = {
    "outliers": "Perturbed states explain fewer outliers",
    "threshold/down": "And a larger δ₀₁ along −z",
    "threshold/random": "And in random directions",
}


def runs_of(m: int) -> Runs:
    """Of the seeds that every method has."""
    table = read("claims").query(f"m == {m}")
    table = table[table.groupby("seed").method.transform("size") == len(METHODS)].copy()
    table["hessian_gap"] = np.hypot(table["hessian_norm/mean"] - 2, table["hessian_norm/std"])
    return {name: table[table.method == name].set_index("seed") for name in METHODS}


def truth() -> pd.Series:
    return read("claims").set_index("method").loc["truth"]


def scores(runs: pd.DataFrame, key: str) -> pd.Series:
    """Smaller is better. A model whose every rollout was left out has the worst score."""
    return -runs[key] if key.startswith("threshold/") else runs[key].fillna(np.inf)


def with_interval(found: seeds.Interval, text: Callable[[float], str] = "{:.2g}".format) -> str:
    return f"{text(found.value)} ({text(found.low)} to {text(found.high)})"


def count_of(happened: pd.Series) -> str:
    """In how many seeds, with the interval of that share."""
    _, low, high = seeds.share(int(happened.sum()), len(happened))
    return f"{happened.sum()} of {len(happened)} ({low:.0%} to {high:.0%})"


def _marked(verdict: str) -> str:
    return verdict if verdict == "not shown" else f"**{verdict}**"


def _by_ratio(runs: Runs, key: str, better: str, worse: str) -> str:
    ours, theirs = scores(runs[better], key), scores(runs[worse], key)
    verdict = seeds.verdict(*seeds.contest(ours, theirs))
    return f"{_marked(verdict)}: × {with_interval(seeds.median(ours / theirs))}"


def _by_contest(runs: Runs, key: str, better: str, worse: str) -> str:
    wins, losses = seeds.contest(scores(runs[better], key), scores(runs[worse], key))
    return f"{_marked(seeds.verdict(wins, losses))}: {wins} won, {losses} lost"


def _in_every_seed(true: pd.Series) -> str:
    return f"{_marked('holds' if true.all() else 'does not hold')}: {count_of(true)}"


def claims() -> Rows:
    both = runs_of(1), runs_of(2)
    rows: Rows = [["Claim", "Methods"]]
    rows[0] += [f"m = {m}, {len(runs['mc'])} seeds" for m, runs in enumerate(both, 1)]
    lost = [_in_every_seed(runs["naive"].outliers > ROLLOUTS / 2) for runs in both]
    rows.append(["Most rollouts leave the attractor, in every seed", "`naive`", *lost])
    clean = [_in_every_seed(runs["mcjac"].outliers == 0) for runs in both]
    rows.append(["No outlier, in every seed", "`mcjac`", *clean])

    def add(claim: str, cell: Callable[..., str], key: str, pairs: tuple) -> None:
        for i, pair in enumerate(pairs):
            names = "`{}` against `{}`".format(*pair)
            rows.append(["" if i else claim, names, *(cell(runs, key, *pair) for runs in both)])

    for key, claim in RATIOS.items():
        add(claim, _by_ratio, key, PAIRS)
    for key, (claim, pairs) in CONTESTS.items():
        add(claim, _by_contest, key, pairs)
    for key, claim in EXPLANATION.items():
        add(claim, _by_contest, key, (("mches", "hes"),))
    return rows


def _displacement(value: float) -> str:
    return f"{value:.1f}" if np.isfinite(value) else f"> {DISPLACEMENTS[-1]}"


def _robustness(runs: pd.DataFrame) -> list[str]:
    cells = [count_of(runs.outliers > 0), f"{runs.outliers.max():.0f}"]
    cells.append(f"{(runs.outliers_by_lambda1_alone > 0).sum()}")
    for thresholds in (runs["threshold/down"], runs["threshold/random"]):
        cells += [count_of(np.isfinite(thresholds)), _displacement(thresholds.min())]
    return cells


def claims_robustness() -> Rows:
    rows: Rows = [["m", "Method", "Seeds with outliers", f"Most, of {ROLLOUTS:,}"]]
    rows[0] += [f"Seeds with one by λ₁ alone, among {WITH_EXPONENTS}"]
    rows[0] += ["Seeds with a δ₀₁, −z", "Least δ₀₁", "Seeds with a δ₀₁, random", "Least δ₀₁"]
    rows[0] += ["The paper's outliers; δ₀₁"]
    quoted = {x: f"{OUTLIERS[x]}; {COLD_STARTS[x][-1]}" for x in OUTLIERS} | {"naive": "all"}
    for m in (1, 2):
        for i, (name, runs) in enumerate(runs_of(m).items()):
            paper = quoted.get(name, "") if m == 1 else ""
            rows.append(["" if i else m, f"`{name}`", *_robustness(runs), paper])
    true = truth()
    down, random = (_displacement(true[f"threshold/{x}"]) for x in ("down", "random"))
    counts = f"{true.outliers:.0f}", f"{true.outliers_by_lambda1_alone:.0f}"
    return [*rows, ["", "The truth", "", *counts, "", down, "", random, ""]]


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table for table in (claims, claims_robustness)
}

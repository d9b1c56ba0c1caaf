"""The text of one cell in the docs' tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_1samp

from dynlearn.analysis.figure_style import METHODS
from dynlearn.evaluation.report.summary import number

Rows = list[list[Any]]  # a table's headings, then its rows


def by_method(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The heading and the runs of each method that has any."""
    return ((f"`{x}`", table[table.method == x]) for x in METHODS if x in set(table.method))


def plain(value: float, error: float | None = None) -> str:
    known = [None if x is None or np.isnan(x) else float(x) for x in (value, error)]
    return number(*known)


def estimate(row: pd.Series, key: str) -> str:
    return plain(row.get(key), row.get(f"{key}_se"))


def exponent(row: pd.Series, side: str, rank: int = 1) -> str:
    return plain(row[f"lyapunov/{side}/{rank}"], row[f"lyapunov/{side}_se/{rank}"])


def with_floor(row: pd.Series, key: str) -> str:
    return f"{estimate(row, key)} ({plain(row[f'{key}_floor'])})"


def paired_ratio(ours: pd.Series, theirs: pd.Series) -> str:
    """The geometric mean over the seeds that both have, with its 95% interval."""
    logarithms = np.log(ours / theirs).dropna()
    if len(logarithms) < 2 or not logarithms.any():
        return "–"
    low, high = np.exp(ttest_1samp(logarithms, 0).confidence_interval())
    return f"{np.exp(logarithms.mean()):.2f} ({low:.2f} to {high:.2f})"


def over_seeds(values: pd.Series) -> str:
    """The mean, and the standard deviation if there is more than one value."""
    return plain(values.mean(), values.std())


def per_seed(runs: pd.DataFrame, key: str) -> str:
    return "/".join(f"{x:.0f}" for x in runs[key])


def out_of(row: pd.Series, key: str) -> str:
    return f"{row[key]:.0f} of {row['lyapunov/rollouts']:,.0f}"


def site_distance(run: pd.Series) -> str:
    failed = int(run["failures/total"])
    return estimate(run, "w1/sites") + (f", {failed} failed" if failed else "")

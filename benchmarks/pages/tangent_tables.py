"""The table of what a simulator's own tangent buys."""

import numpy as np
import pandas as pd
from scipy.stats import ttest_rel

from benchmarks.pages.cells import Rows, over_seeds
from benchmarks.published import read

NAMES = {"dapper": "DAPPER's Lorenz 96, approximate", "fortran": "A Fortran program, exact"}
ERRORS = {"field_error": "Step error", "jacobian_error": "Jacobian error"}


def _ratio(ours: pd.Series, theirs: pd.Series) -> str:
    """The geometric mean over seeds, with its paired 95% interval."""
    low, high = np.exp(ttest_rel(np.log(ours), np.log(theirs)).confidence_interval())
    return f"{np.exp(np.log(ours / theirs).mean()):.2f} ({low:.2f} to {high:.2f})"


def tangents() -> Rows:
    headings = [x for name in ERRORS.values() for x in (name, "Ratio to without")]
    rows: Rows = [["Simulator and tangent", "Given", "Terms", "Calls", *headings]]
    for system, runs in read("tangents").set_index("seed").groupby("system"):
        without, given = (runs[runs.tangent == x] for x in ("without", "with"))
        for own in (without, given):
            terms, calls = own.terms.iloc[0], f"{own.calls.max():,}"
            if own.derivatives.iloc[0] == "differences":
                terms += ", by differences"
            row = [NAMES[system], "yes" if own is given else "no", terms, calls]
            for key in ERRORS:
                ratio = _ratio(own[key], without[key]) if own is given else "–"
                row += [over_seeds(own[key]), ratio]
            rows.append(row)
    return rows


TABLES = {"tangents": tangents}

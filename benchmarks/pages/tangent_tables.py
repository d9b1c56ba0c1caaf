"""The table of what a simulator's own tangent buys."""

from benchmarks.pages.cells import Rows, over_seeds, paired_ratio
from benchmarks.published import read

NAMES = {"dapper": "DAPPER's Lorenz 96, approximate", "fortran": "A Fortran program, exact"}
ERRORS = {"field_error": "Step error", "jacobian_error": "Jacobian error"}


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
                ratio = paired_ratio(own[key], without[key]) if own is given else "–"
                row += [over_seeds(own[key]), ratio]
            rows.append(row)
    return rows


TABLES = {"tangents": tangents}

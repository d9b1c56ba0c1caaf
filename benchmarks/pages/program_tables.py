"""Tables of compiled programs as simulators."""

from benchmarks.pages.cells import Rows, estimate, plain
from benchmarks.published import read


def programs() -> Rows:
    rows: Rows = [
        ["Digits", "Seed", "By", "Calls", "Verdict", "Jacobian error", "Relative to J − I", "λ₁"]
    ]
    for _, run in (
        read("programs").sort_values(["digits", "seed"], ascending=[False, True]).iterrows()
    ):
        figures = (estimate(run, key) for key in ("jacobian_error", "true_error", "lambda1"))
        rows.append([run.digits, run.seed, run.way, f"{run.calls:,}", run.outcome, *figures])
    return rows


def program_calls() -> Rows:
    rows: Rows = [["By", "dynlearn's CPU time, ms", "Median wait, with the program, ms"]]
    return rows + [
        [row.case, estimate(row, "cpu"), plain(row.wait)]
        for _, row in read("program_calls").iterrows()
    ]


TABLES = {x.__name__: x for x in (programs, program_calls)}

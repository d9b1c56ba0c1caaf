"""Tables of dynlearn in use: verdicts, calls, the catalogue, and rivals."""

from typing import Any

import pandas as pd

from benchmarks.calls import CAPS
from benchmarks.catalogue import alike
from benchmarks.pages.cells import Rows, estimate, plain
from benchmarks.pages.reduced_tables import reduced_speed
from benchmarks.published import read

OUTCOMES = ("kept", "consistent", "unknown", "differs", "lost")
WITHIN = 1e-3


def _tally(runs: pd.DataFrame) -> str:
    counts = runs.outcome.fillna("refused").value_counts()
    return ", ".join(f"{counts[x]} {x}" for x in (*OUTCOMES, "refused") if x in counts)


def verdicts() -> Rows:
    table = read("verdicts")
    if table.outcome.isna().any():
        raise ValueError("Some models of the study got no verdict, and the table would hide them.")
    rows: Rows = [["Model", "Planted", "With the long run", "Under a cap"]]
    for kind, runs in table.groupby("kind", sort=False):
        faulty = runs.fault != "none"
        for chosen, label in (
            (faulty, f"{runs[faulty].fault.nunique()} faults"),
            (~faulty, "nothing"),
        ):
            rows.append(
                [kind, label, *(_tally(runs[chosen & (runs.capped == x)]) for x in (False, True))]
            )
    return rows


def calls() -> Rows:
    forms = {
        ("mc", False): "`mc`, the default",
        ("mcjac", False): "`mcjac`, by differences",
        ("mcjac", True): "`mcjac`, with your `jac`",
    }
    table = read("calls")
    rows: Rows = [["Method", *(f"A cap of {cap:,}" for cap in CAPS)]]
    for form, runs in table.groupby(["method", "jac"]):
        cells = [f"{estimate(x, 'jacobian_error')} ({x.calls:,})" for _, x in runs.iterrows()]
        rows.append([forms[form], *cells])
    return rows


def _catalogue() -> pd.DataFrame:
    flows = read("catalogue")
    passed, accurate = flows.outcome == "consistent", flows.jacobian_error <= WITHIN
    unlike = ~alike(flows)  # also with no long run to compare
    return flows.assign(
        accurate=accurate,
        good=passed & accurate,
        misjudged=passed & unlike,
        doubted=(flows.outcome == "unknown") & accurate & ~unlike,
    )


def catalogue() -> Rows:
    flows = _catalogue()
    passed = flows.outcome == "consistent"

    def listed(chosen: pd.Series, note: Any) -> list[Any]:
        return [
            chosen.sum(),
            ", ".join(f"{x.case} ({note(x)})" for x in flows[chosen].itertuples()),
        ]

    def gaps(flow: Any, true_lambda1: float, spread_error: float) -> str:
        return f"λ₁ {flow.lambda1:.2g} for {true_lambda1:.2g}, spread {spread_error:.0%} off"

    return [
        [f"Of {len(flows)} flows", "Flows", "Which"],
        ["A Jacobian error within 1e-3, whatever the verdict", flows.accurate.sum(), ""],
        [
            "`consistent` and within 1e-3",
            flows.good.sum(),
            f"median error {plain(flows[flows.good].jacobian_error.median())}",
        ],
        [
            "`consistent`, with a larger error",
            *listed(passed & ~flows.good, lambda x: f"{x.jacobian_error:.2g}"),
        ],
        [
            "Not `consistent`",
            *listed(~passed, lambda x: x.outcome if isinstance(x.outcome, str) else "refused"),
        ],
        [
            "`unknown`, though within 1e-3 and like the long run",
            *listed(flows.doubted, lambda x: f"{x.jacobian_error:.2g}"),
        ],
        [
            "`consistent`, but unlike the long run",
            *listed(flows.misjudged, lambda x: gaps(x, x.true_lambda1, x.spread_error)),
        ],
        [
            "Of those, like the longer run",
            *listed(
                flows.misjudged & alike(flows, "longer_"),
                lambda x: gaps(x, x.longer_true_lambda1, x.longer_spread_error),
            ),
        ],
    ]


def rivals() -> Rows:
    rows: Rows = [["System", "Tool", "Valid Lyapunov times", "Error of the exponents (floor)"]]
    rows[0].append("Seconds to fit")
    for _, run in read("rivals").iterrows():
        valid = "≥ " * bool(run.outlasted) + estimate(run, "lyapunov_times")
        exponents = f"{run.spectrum_error:.2g} ({run.spectrum_floor:.1g})"
        rows.append([f"`{run.system}`", run.tool, valid, exponents, f"{run.fit_seconds:.2g}"])
    return rows


def at_a_glance() -> Rows:
    few = read("calls").query("method == 'mc'").iloc[CAPS.index(1000)]
    flows, stiff = (
        _catalogue(),
        read("rollouts").set_index("work").loc["stiff cycle, against LSODA"],
    )
    return [
        ["", "Measured"],
        [
            "Calls",
            f"A network for a Lorenz 63 black box, from {few.calls:,.0f} calls: a Jacobian "
            f"error of {estimate(few, 'jacobian_error')}",
        ],
        [
            "Accuracy",
            f"{flows.accurate.sum()} of {len(flows)} catalogue flows have a Jacobian error within "
            f"1e-3, from under 5,000 calls each. {flows.good.sum()} of those are `consistent`",
        ],
        [
            "Speed",
            f"A stiff flow's surrogate [runs](docs/performance.md#rollouts) {1 / stiff.ratio:.0f} "
            "times as fast as LSODA",
        ],
        ["A mesh", reduced_speed()],
    ]


TABLES = {x.__name__: x for x in (verdicts, calls, catalogue, rivals, at_a_glance)}

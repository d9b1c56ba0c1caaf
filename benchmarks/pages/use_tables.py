"""Tables of dynlearn in use: verdicts, calls, other people's simulators, and rivals."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.catalogue import alike
from benchmarks.pages.cells import Rows, estimate, plain
from benchmarks.pages.reduced_tables import reduced_speed
from benchmarks.published import ROOT, read
from dynlearn.analysis.figure_style import METHODS, panels, png, styled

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


def draw_calls() -> None:
    looks = {
        ("mc", False): "mc",
        ("mcjac", False): "mcjac, by differences",
        ("mcjac", True): "mcjac, with jac",
    }
    with styled():
        figure, (axes,) = panels(1, height=3)
        figure.set_figwidth(7.5)
        for (recipe, method, jac), runs in (
            read("calls").dropna(subset="calls").groupby(["recipe", "method", "jac"])
        ):
            colour, marker = METHODS["jac" if jac else method]
            look: dict[str, Any] = {
                "color": colour,
                "marker": marker,
                "ls": "-" if recipe == "precise" else "--",
            }
            label = f"{recipe}: {looks[method, jac]}"
            axes.errorbar(
                runs.calls, runs.jacobian_error, runs.jacobian_error_se, label=label, **look
            )
        axes.set(xscale="log", yscale="log", xlabel="calls", ylabel="relative Jacobian error")
        figure.legend(loc="outside right center")
        (ROOT / "docs/figures/calls.png").write_bytes(png(figure))


def precise() -> Rows:
    seeds = read("precise")
    return [
        ["`heldout/data`", "`heldout/jac`", "Outliers", "Valid Lyapunov times", "Training, s"],
        [
            *(plain(seeds[f"heldout/{key}"].max()) for key in ("data", "jac")),
            f"{seeds['lyapunov/outliers'].max()} of {seeds['lyapunov/rollouts'].min():,}",
            estimate(
                seeds.loc[seeds["forecast/lyapunov_times"].idxmin()], "forecast/lyapunov_times"
            ),
            f"{seeds['time/train'].max():.0f}",
        ],
    ]


def small_flows() -> Rows:
    flows = read("small_flows")
    errors = (
        plain(flows.jacobian_error.median()),
        estimate(flows.loc[flows.jacobian_error.idxmax()], "jacobian_error"),
    )
    return [
        ["Verdicts", "Median Jacobian error", "Largest", "Longest run, CPU s"],
        [_tally(flows), *errors, f"{flows.seconds.max():.0f}"],
    ]


def judge() -> Rows:
    (run,) = read("judge").itertuples()
    return [
        ["Verdict", "Calls of the reference", "CPU s"],
        [f"`{run.outcome}`", f"{run.calls:,}", f"{run.seconds:.0f}"],
    ]


def workers() -> Rows:
    (run,) = read("workers").itertuples()
    return [
        ["A simulator of 50 ms a call", "Its calls in a row, s", "The whole run, s"],
        [f"{run.case} workers", f"{run.serial_wait:.0f}", f"{run.wall:.0f}"],
    ]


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


SIMULATORS = {
    "duffing": "Duffing, forced",
    "stiff_rossler": "Rössler, stiff",
    "qgs": "qgs atmosphere, 20 variables",
    "maooam": "MAOOAM, 36 variables",
    "dapper_lorenz96": "DAPPER's Lorenz 96 stepper",
    "dapper_ks": "DAPPER's KS stepper",
    "oscillators": "8 phase oscillators",
    "ks_wide": "`ks`, `learn=all`, L = 100",
}


def simulators() -> Rows:
    rows: Rows = [
        [
            "Simulator",
            "Model",
            "Training calls",
            "Verdict",
            "Jacobian error",
            "λ₁",
            "Reference λ₁",
            "Speed: 1, 100",
            "CPU s",
        ]
    ]
    for _, run in read("simulators").iterrows():
        calls = "" if np.isnan(run.training_calls) else f"{run.training_calls:,.0f}"
        speeds = (
            ""
            if np.isnan(run["speed/single"])
            else f"{run['speed/single']:.3g}×, {run['speed/ensemble']:.3g}×"
        )
        figures = (estimate(run, key) for key in ("jacobian_error", "lambda1", "true_lambda1"))
        rows.append(
            [
                SIMULATORS[run.case],
                run.model,
                calls,
                run.outcome,
                *figures,
                speeds,
                f"{run.seconds:.0f}",
            ]
        )
    return rows


def rivals() -> Rows:
    table = read("rivals")
    tools = list(table.tool.unique())
    rows: Rows = [["System (spectrum's floor)", *tools]]
    for system, runs in table.groupby("system", sort=False):
        cells = [
            f"{'≥ ' * bool(x.outlasted)}{estimate(x, 'lyapunov_times')}; "
            f"{x.spectrum_error:.2g}; {x.fit_seconds:.2g} s"
            for _, x in runs.iterrows()
        ]
        rows.append([f"{system} ({runs.spectrum_floor.iloc[0]:.1g})", *cells])
    return rows


def family() -> Rows:
    rows: Rows = [["ρ", "Jacobian error", "λ₁", "Reference λ₁", "Calls, with the verdict's"]]
    for _, run in read("family").iterrows():
        exponents = (estimate(run, key) for key in ("lambda1", "true_lambda1"))
        rows.append([run.case, plain(run.jacobian_error), *exponents, f"{run.calls:,.0f}"])
    return rows


def at_a_glance() -> Rows:
    calls = read("calls").query("recipe == 'precise' and method == 'mc'").iloc[1]
    flows, stiff = (
        _catalogue(),
        read("rollouts").set_index("work").loc["stiff cycle, against LSODA"],
    )
    return [
        ["", "Measured"],
        [
            "Calls",
            f"A network for a Lorenz 63 black box, from {calls.calls:,.0f} calls: a Jacobian "
            f"error of {estimate(calls, 'jacobian_error')}",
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


TABLES = {
    x.__name__: x
    for x in (
        verdicts,
        precise,
        small_flows,
        judge,
        workers,
        catalogue,
        simulators,
        family,
        rivals,
        at_a_glance,
    )
}

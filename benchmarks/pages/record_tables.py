"""The tables of forecasts from records."""

from benchmarks.pages.cells import Rows
from benchmarks.published import read

FORECASTERS = {
    "nino": "`system.period=year`",
    "nino_steady": "`model=lim`, with no period",
    "nino_xro": "The `xro` package, 1.0.4",
}
LEADS = (3, 6, 12, 18)


def el_nino() -> Rows:
    table = read("records").set_index("case")
    rows: Rows = [["Forecast by", *(f"{lead} months" for lead in LEADS), "CPU s"]]
    for case, label in FORECASTERS.items():
        run = table.loc[case]
        cells = [
            f"{run[f'r{n}']:.3f} ({run[f'r{n}_low']:.2f} to {run[f'r{n}_high']:.2f})" for n in LEADS
        ]
        rows.append([label, *cells, f"{run.seconds:.0f}"])
    return rows


def lorenz_records() -> Rows:
    table = read("records").set_index("case")
    states = ["Noise left by `assimilate`", "Within its 95% intervals"]
    rows: Rows = [["Record", "Model", "Verdict", *states, "Median error", "From the last raw row"]]
    short = table.loc["short"]
    label = f"100 clean rows, {short.forecasts:.0f} records"
    errors = f"{short['median']:.3%} (worst {short.worst:.3%})"
    rows.append([label, f"`{short.model}`", "", "", "", errors, ""])
    for case, run in table.filter(like="noisy", axis=0).iterrows():
        label = f"10,000 rows with noise of 2, seed {str(case).removeprefix('noisy_')}"
        found = [f"{run.left:.1%}", f"{100 * run.covered:.1f} ± {run.covered_se:.1%}"]
        errors = f"{run['median']:.1%} ({run.low:.1%} to {run.high:.1%}) of {run.forecasts:.0f}"
        rows.append(
            [label, f"`{run.model}`", run.outcome, *found, errors, f"{run.from_raw_row:.0%}"]
        )
    return rows


TABLES = {table.__name__: table for table in (el_nino, lorenz_records)}

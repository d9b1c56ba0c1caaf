"""The tables of PDEs on grids."""

import pandas as pd

from benchmarks.pages.cells import Rows, estimate
from benchmarks.published import read

SYSTEMS = {"waves_1d": "Waves, 128", "waves_2d": "Waves, 48 × 48", "walls": "Walls, 48 × 48"}
MODELS = {"corrected": "**32², corrected**", "learned": "32², fully learned"}


def _share(run: pd.Series, key: str) -> str:
    return "–" if pd.isna(run.get(key)) else f"{100 * run[key]:.3f} ± {run[f'{key}_se']:.3%}"


def grids() -> Rows:
    rows: Rows = [
        ["System", "Step error", "At the walls", "Early steps", "Worst shell (floor)", "Verdict"]
    ]
    rows[0] += ["CPU time", "Peak memory"]
    for _, run in read("grids").sort_values("case").iterrows():
        alone = run.case.endswith("_path")
        label = SYSTEMS[run.case.removesuffix("_path")] + ", path alone" * alone
        shell = "–" if pd.isna(run.spectrum) else f"{run.spectrum:.1%} ({run.spectrum_floor:.1%})"
        whole = [
            f"`{run.outcome}`",
            f"{run.cpu_seconds:.0f} s",
            f"{run.peak_gb:.1f} GB",
        ]
        rows.append(
            [
                label,
                *(_share(run, x) for x in ("step", "wall", "early")),
                shell,
                *(["–"] * 3 if alone else whole),
            ]
        )
    return rows


def turbulence() -> Rows:
    rows: Rows = [
        [
            "Model",
            "Correlated above 0.9 for",
            "Log-spectrum error (floor)",
            "Enstrophy, of the truth's",
        ]
    ]
    rows[0] += ["Failed, of 6", "ms a step"]
    table = read("turbulence")
    for _, run in table.iterrows():
        kind, _, rest = run["name"].partition("_")
        damping = f", hyperviscosity {rest.partition('_')[2]}" * (kind == "hyper")
        label = MODELS.get(run["name"], f"{run.points}² solver{damping}")
        spectrum = f"{run.spectrum:.3f} ({run.spectrum_floor:.3f})"
        rows.append(
            [
                label,
                estimate(run, "horizon"),
                spectrum,
                estimate(run, "enstrophy"),
                run.failed,
                f"{run.ms:.1f}",
            ]
        )
    return [*rows, ["192² solver", *["–"] * 4, f"{table.fine_ms[0]:.0f}"]]


def grid_speed() -> Rows:
    rows: Rows = [["Points", "Call", "ms in float64", "ms in float32", "The solver's ms"]]
    for _, run in read("grid_speed").iterrows():
        name, members, call = run.case.split("-")
        work = f"`{call}`" + f", {members} members" * (members != "1")
        times = (f"{x:.3g}" for x in (run.ms_64, run.ms_32, run.solver_ms_64))
        rows.append([f"{name.removeprefix('flame_')}²", work, *times])
    return rows


def varied_pdes() -> Rows:
    rows: Rows = [["System", "Seed", "Model", "Calls", "CPU time", "Verdict", "Value"]]
    rows[0] += ["Mean square", "The solver's"]
    for _, run in read("varied_pdes").sort_values("case").iterrows():
        name, seed = run.case.split("-")
        whole = [name.title(), seed, f"`{run.model}`", f"{run.calls:,}", f"{run.cpu_seconds:.0f} s"]
        whole.append(f"`{run.outcome}`")
        for i in range(3):
            means = [estimate(run, f"{side}{i}") for side in ("ours", "true")]
            rows.append([*(x * (i == 0) for x in whole), f"{run[f'value{i}']:g}", *means])
    return rows


TABLES = {x.__name__: x for x in (grids, grid_speed, varied_pdes, turbulence)}

"""The tables of models of stored fields."""

import pandas as pd

from benchmarks.pages.cells import Rows, plain
from benchmarks.published import read


def _estimate(runs: pd.DataFrame, key: str) -> str:
    """The mean over the seeds, with its standard error; of one seed, with any of its own."""
    own = runs[f"{key}_se"].iloc[0] if f"{key}_se" in runs else None
    return plain(runs[key].mean(), runs[key].sem() if len(runs) > 1 else own)


def _listed(values: pd.Series) -> str:
    return ", ".join(f"`{x}`" for x in values.dropna().unique())


def stored_grid() -> Rows:
    errors = ["After 1 step", "After 50", "Spectrum"]
    rows: Rows = [["Model", "Seeds", *errors, "Verdict", "Seconds"]]
    for kind, runs in read("stored_fields").query("system == 'flame'").groupby("kind"):
        name = _listed(runs.model) if kind == "auto" else ", ".join(runs.model.unique())
        spectrum = f"{runs.spectrum.mean():.1%} ({runs.spectrum_floor.mean():.1%})"
        seconds = f"{runs.fit_seconds.mean():.0f}" if kind == "auto" else ""
        ahead = [_estimate(runs, f"error_{lead}") for lead in (1, 50)]
        rows.append([name, len(runs), *ahead, spectrum, _listed(runs.outcome), seconds])
    return rows


def stored_modes() -> Rows:
    scores = ["Failed rollouts", "Variances (floor)", "Horizon"]
    rows: Rows = [["Data", "`model=`", "Seeds", "Modes", *scores, "Verdict", "Seconds"]]
    table = read("stored_fields").query("system in ('pond', 'bay')")
    for (name, kind), runs in table.groupby(["system", "kind"], sort=False):
        model = f"`auto`, which took {_listed(runs.model)}" if kind == "auto" else f"`{kind}`"
        found = [
            f"{runs.failed.sum():.0f} of {48 * len(runs)}",
            f"{_estimate(runs, 'variances')} ({runs.variances_floor.mean():.2g})",
            _estimate(runs, "horizon"),
        ]
        last = [_listed(runs.outcome), f"{runs.fit_seconds.mean():.0f}"]
        rows.append([name, model, len(runs), f"{runs['count'].mean():.0f}", *found, *last])
    return rows


def stored_large() -> Rows:
    rows: Rows = [["Data", "File, GB", "Peak memory, GB", "Model", "A step's error", "Seconds"]]
    for _, x in read("stored_fields").query("system == 'large'").iterrows():
        name = {"grid": "A periodic grid", "land": "The same with land"}[x.kind]
        sizes, error = (f"{x.file_gb:.1f}", f"{x.peak_gb:.2f}"), f"{x.step_ratio:.2g} of its motion"
        rows.append([name, *sizes, f"`{x.model}`", error, f"{x.fit_seconds:.0f}"])
    return rows


TABLES = {table.__name__: table for table in (stored_grid, stored_modes, stored_large)}

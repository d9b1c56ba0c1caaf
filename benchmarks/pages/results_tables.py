"""The tables of the results page and the README. Each is its headings, then its rows."""

import pandas as pd

from benchmarks.pages.cells import (
    Rows,
    estimate,
    over_seeds,
    plain,
)
from benchmarks.pages.paper_tables import DISTANCES, FITS, FLOORS, LORENZ96, five_seeds
from benchmarks.published import read


def lorenz96_runs() -> pd.DataFrame:
    trained = read("commands").query("name == 'lorenz96'").assign(**{"system.F": 10})
    return pd.concat([trained, read("lorenz96")]).sort_values(["system.F", "lyapunov/rollouts"])


def headline() -> Rows:
    """The paper's held-out losses are of one seed; its distances, like ours, of five."""
    seeds, rollouts = read("methods").query("method == 'mcjac'"), read("thousand_rollouts")
    rows: Rows = [["`mcjac`", "The paper", "dynlearn's defaults"]]
    losses = {"heldout/data": "data", "heldout/jac": "Jacobian"}
    for (key, name), loss in zip(losses.items(), FITS["mcjac"], strict=False):
        rows.append([f"Lorenz 63, held-out {name} loss", plain(loss), over_seeds(seeds[key])])
    for (key, name), quoted in zip(DISTANCES.items(), five_seeds("mcjac"), strict=True):
        if key.startswith("lyapunov/"):
            ours = f"{over_seeds(rollouts[key])} (floor {plain(rollouts[FLOORS[key]].median())})"
            rows.append([f"Lorenz 63, {name} over 1,000 rollouts", quoted, ours])
    forced = [LORENZ96["mcjac"][1], estimate(lorenz96_runs().iloc[-1], "hessian_error")]
    return [*rows, ["Lorenz 96 at twice its training forcing, Hessian error", *forced]]


TABLES = {"headline": headline}

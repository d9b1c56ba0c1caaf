"""Tables of closures and of stochastic steppers."""

import pandas as pd

from benchmarks.pages.cells import Rows, plain
from benchmarks.published import read

STATISTICS = {
    "w1": "W¹, in spreads",
    "waves": "Worst wave's variance",
    "autocorrelation": "Worst autocorrelation",
    "crps": "CRPS at lead 1",
    "spread_ratio": "Spread over error",
}
# Each row's label, its case, and the prefix of its columns.
CLOSURES = (
    ("Learned", "wilks", ""),
    ("Learned from single steps, `m=1`", "single", ""),
    ("Learned with a `lift`", "lifted", ""),
    ("Wilks's closure", "wilks", "wilks_"),
    ("Sampling floor", "wilks", "floor_"),
    ("c = 4: learned", "slower", ""),
    ("c = 4: Wilks's closure", "slower", "wilks_"),
    ("c = 4: sampling floor", "slower", "floor_"),
    ("The paper's setting: learned", "paper", ""),
    ("The paper's setting: sampling floor", "paper", "floor_"),
)
STEPPERS = {"well": "Double well", "well_path": "The same, `method=naive`", "lorenz63": "Lorenz 63"}
FAULTS = {
    "": "None",
    "none_": "No noise",
    "double_": "Twice the noise",
    "memory_": "White noise for red",
}


def _runs(case: str) -> pd.DataFrame:
    return read("closure").query("system == @case")


def _mean(runs: pd.DataFrame, key: str) -> str:
    return plain(round(runs[key].mean(), 9), runs[key].sem()) if key in runs else "–"


def _tally(runs: pd.DataFrame, key: str) -> str:
    return ", ".join(f"{count} {x}" for x, count in runs[key].value_counts().items())


def closures() -> Rows:
    rows: Rows = [["Model", "Seeds", *STATISTICS.values()]]
    for label, case, prefix in CLOSURES:
        if len(runs := _runs(case)):
            rows.append([label, len(runs), *(_mean(runs, prefix + key) for key in STATISTICS)])
    return rows


def closure_seeds() -> Rows:
    headings = ["W¹", "Worst wave", "Autocorrelation", "CRPS, of Wilks's"]
    rows: Rows = [["Seed", *headings, "Times cheaper, one path", "48 paths", "CPU seconds to fit"]]
    for x in _runs("wilks").itertuples():
        climate = f"{x.w1:.4f}", f"{x.waves:.1%}", f"{x.autocorrelation:.3f}"
        costs = f"{x.single:.1f}", f"{x.ensemble:.0f}", f"{x.fit_seconds:.0f}"
        rows.append([x.seed, *climate, f"{x.crps / x.wilks_crps:.0%}", *costs])
    return rows


def closure_lift() -> Rows:
    keys = {"kick_error": "Error after four steps, in spreads", "kick_back": "Share that came back"}
    lifted, plainly = _runs("lifted"), _runs("wilks")
    sides = {"Without a `lift`": plainly[plainly.seed.isin(lifted.seed)], "With a `lift`": lifted}
    return [["Model", "Seeds", *keys.values()]] + [
        [label, len(runs), *(_mean(runs, key) for key in keys)] for label, runs in sides.items()
    ]


def stochastic_steppers() -> Rows:
    keys = {"size_error": "Relative error of σ", "rate_error": "Of the switching rate"}
    keys |= {"w1": STATISTICS["w1"]}
    rows: Rows = [["System", "Seeds", *keys.values(), "Verdict"]]
    for case, label in STEPPERS.items():
        if len(runs := _runs(case)):
            rows.append([label, len(runs), *(_mean(runs, x) for x in keys), _tally(runs, "capped")])
    return rows


def closure_faults() -> Rows:
    runs = _runs("wilks")
    return [["Fault", "With the long run", "Under the cap"]] + [
        [label, _tally(runs, f"{prefix}measured"), _tally(runs, f"{prefix}capped")]
        for prefix, label in FAULTS.items()
    ]


MAKERS = (closures, closure_seeds, closure_lift, stochastic_steppers, closure_faults)
TABLES = {x.__name__: x for x in MAKERS}

"""The reproduction's tables of `recipe=paper`, each with the paper's own figures beside ours."""

from collections.abc import Callable, Iterator

import pandas as pd

from benchmarks.pages.cells import (
    Rows,
    by_method,
    estimate,
    out_of,
    plain,
    site_distance,
    with_floor,
)
from benchmarks.pages.performance_tables import ratio
from benchmarks.published import read
from dynlearn.analysis.figure_style import METHODS
from dynlearn.evaluation.report.summary import threshold

# Held-out data and Jacobian losses, and the mean and std of ‖Ĥ‖.
FITS = {
    "naive": (1.04e-3, 388.0, 46.81, 67.69),
    "mc": (2.06e-5, 0.409, 6.76, 3.97),
    "jac": (1.38e-5, 6.71e-3, 3.43, 2.35),
    "hes": (1.72e-5, 3.97e-3, 2.01, 0.08),
    "mcjac": (8.27e-6, 5.84e-3, 2.06, 0.17),
}
# From cold starts, the spectrum MSE and W¹; and δ₀₁. All are of one seed.
COLD_STARTS = {
    "naive": ("", "379", "", ""),
    "mc": ("7.04e-04", "1.05", "", "0.00"),
    "jac": ("8.64e-03", "1.20", "", "0.58"),
    "hes": ("9.29e-05", "1.00", "", "1.35"),
    "mcjac": ("2.56e-05", "0.927", "", "2.10"),
}
# From the attractor: the mean and the standard deviation over five seeds of each distance.
DISTANCES = {
    "w1/paired": "Paired W¹",
    "lyapunov/w1/1": "W¹ of λ₁",
    "lyapunov/w1/2": "W¹ of λ₂",
    "lyapunov/w1/3": "W¹ of λ₃",
}
FLOORS = dict(zip(DISTANCES, ["w1/floor", *(f"lyapunov/w1_floor/{i}" for i in "123")], strict=True))
FIVE_SEEDS = {
    "mc": ((0.8499, 0.0931), (1.35e-2, 7.64e-3), (9.48e-3, 8.83e-4), (8.54e-2, 3.77e-2)),
    "jac": ((0.9079, 0.1229), (6.68e-3, 3.09e-3), (1.08e-3, 4.01e-4), (1.76e-2, 1.45e-2)),
    "hes": ((0.8713, 0.1030), (4.96e-3, 2.88e-3), (6.62e-4, 1.68e-4), (2.19e-2, 1.46e-2)),
    "mcjac": ((0.8264, 0.0380), (3.19e-3, 1.93e-3), (1.13e-3, 7.87e-5), (1.26e-2, 9.97e-3)),
}
OUTLIERS = {"mc": "0/0/18/38/13", "jac": "1/27/7/3/11", "hes": "0/4/4/3/6", "mcjac": "0/0/0/0/0"}
# The mean ‖Ĵ − J‖ at F = 10, ε_H at F = 20, and the top-20 MSE at F = 10, 16, 18 and 20.
LORENZ96 = {
    "naive": (1.91, 1.619, 0.03485, 0.1899, 10.01, 22.94),
    "mc": (0.83, 1.510, 0.02051, 0.3950, 0.4733, 1.935),
    "jac": (0.33, 1.163, 0.02247, 0.1023, 2.748, 0.2807),
    "hes": (0.03, 0.485, 0.05528, 0.2593, 0.7213, 0.2217),
    "mcjac": (0.095, 0.649, 0.03634, 0.4843, 0.1751, 0.2192),
}
FORCINGS = (10, 16, 18, 20)
SECONDS = {"naive": 30.3, "mc": 147.6, "jac": 146.9, "hes": 268.3, "mcjac": 157.6}


def within(run: pd.Series, prefix: str) -> pd.Series:
    """The run, with the metrics under this prefix in place of its own."""
    inner = {key.removeprefix(prefix): x for key, x in run.items() if key.startswith(prefix)}
    return pd.Series(dict(run) | inner)


def with_outliers(run: pd.Series) -> pd.Series:
    """The run with every finite rollout in its means, as the paper has them."""
    return within(run, "with_outliers/") if run["lyapunov/outliers"] else run


def paper_fits() -> Rows:
    keys = ["heldout/data", "heldout/jac", "hessian_norm/mean", "hessian_norm/std"]
    rows: Rows = [["Method", "", "`heldout/data`", "`heldout/jac`", "‖Ĥ‖, mean", "‖Ĥ‖, std"]]
    for method, runs in by_method(read("paper_lorenz63")):
        run = runs.iloc[0]
        last = [estimate(run, f"heldout/last_{x}") for x in ("data", "jac")]
        rows.append([method, "the paper", *map(plain, FITS[run.method])])
        rows.append(["", "here", *(estimate(run, key) for key in keys)])
        rows.append(["", "last step", *last, "", ""])
    return rows


def _capture(run: pd.Series) -> str:
    if pd.isna(run.get("capture/threshold")):
        return ""
    low, high = (run[f"capture/threshold_{end}"] for end in ("low", "high"))
    end = "beyond the scan" if pd.isna(high) else f"{high:.2f}"
    return f"{threshold(dict(run), 'capture')} ({low:.2f} to {end})"


def five_seeds(method: str) -> list[str]:
    """The paper's distances, with all the digits that it prints."""
    (paired, spread), *exponents = FIVE_SEEDS[method]
    return [f"{paired:.3f} ± {spread:.3f}", *(f"{x:.2e} ± {std:.2e}" for x, std in exponents)]


def _cold_starts(run: pd.Series) -> list[str]:
    cold = within(run, "off_attractor/")
    distance = f"{estimate(cold, 'w1/paired')} ({plain(cold['w1/floor'])})"
    outliers = out_of(cold, "lyapunov/outliers")
    return [with_floor(cold, "lyapunov/mse"), distance, outliers, _capture(run)]


def _on_attractor(run: pd.Series) -> list[str]:
    distances = [f"{estimate(run, key)} ({plain(run[floor])})" for key, floor in FLOORS.items()]
    return [*distances, out_of(run, "lyapunov/outliers")]


def _beside(quoted: dict[str, list[str]], cells: Callable[[pd.Series], list[str]]) -> Rows:
    """The Lorenz 63 models under the paper's rows, with their last weights if those were run."""
    rows: Rows = []
    last_step = dict(by_method(read("paper_last_weights")))
    for method, runs in by_method(read("paper_lorenz63").query("method in @quoted")):
        run = runs.iloc[0]
        rows += [[method, "the paper", *quoted[run.method]], ["", "here", *cells(run)]]
        if method in last_step:
            rows.append(["", "last step", *cells(last_step[method].iloc[0])])
    return rows


def paper_cold_starts() -> Rows:
    headings = ["Spectrum MSE (floor)", "Paired W¹ (floor)", "Outliers", "δ₀₁ (95% interval)"]
    quoted = {method: list(cells) for method, cells in COLD_STARTS.items()}
    return [["Method", "", *headings], *_beside(quoted, _cold_starts)]


def paper_on_attractor() -> Rows:
    headings = [*(f"{name} (floor)" for name in DISTANCES.values()), "Outliers"]
    quoted = {x: [*five_seeds(x), f"{OUTLIERS[x]} of 1,000"] for x in FIVE_SEEDS}
    return [["Method", "", *headings], *_beside(quoted, _on_attractor)]


def forcing_runs(study: str) -> pd.DataFrame:
    evaluations = read(study).dropna(subset="source").sort_values("system.F")
    return pd.DataFrame([with_outliers(run) for _, run in evaluations.iterrows()])


def _weightings() -> Iterator[tuple[str, dict[str, pd.DataFrame]]]:
    """Each method's runs by the recipe and, if it has derivative terms, with means over 36."""
    stencil = dict(by_method(forcing_runs("paper_stencil_means")))
    for method, runs in by_method(forcing_runs("paper_lorenz96")):
        both = {"here": stencil.get(method, runs)}
        yield method, both | ({"`mean_over=state`": runs} if method in stencil else {})


def _by_forcing(runs: pd.DataFrame, cell: Callable[[pd.Series], str]) -> list[str]:
    found = {run["system.F"]: cell(run) for _, run in runs.iterrows()}
    return [found.get(forcing, "") for forcing in FORCINGS]


def paper_measures() -> Rows:
    rows: Rows = [["Method", "", *(f"F = {x}" for x in FORCINGS)]]
    for method, weightings in _weightings():
        for label, runs in weightings.items():
            rows.append([method * (label == "here"), label, *_by_forcing(runs, site_distance)])
    floors = _by_forcing(runs, lambda run: estimate(run, "w1/sites_floor"))
    return [*rows, ["The floor", "", *floors]]


def paper_derivatives() -> Rows:
    first, *others = (f"F = {x}" for x in FORCINGS)
    rows: Rows = [["Method", "", "Mean ‖Ĵ − J‖, F = 10", "ε_H, F = 20", f"MSE, {first}", *others]]
    for method, weightings in _weightings():
        rows.append([method, "the paper", *map(plain, LORENZ96[method.strip("`")])])
        for label, runs in weightings.items():
            jacobian = estimate(runs.iloc[0], "jacobian_frobenius")
            spectra = _by_forcing(runs, lambda run: with_floor(run, "lyapunov/mse"))
            rows.append(["", label, jacobian, estimate(runs.iloc[-1], "hessian_error"), *spectra])
    return rows


def cost() -> Rows:
    others = [method for method in METHODS if method != "hes"]
    rows: Rows = [["", *(f"`{method}`" for method in others)]]
    rows.append(["The paper", *(f"{SECONDS[method] / SECONDS['hes']:.2f}" for method in others)])
    labels = {
        "jax": "`recipe=paper` in JAX",
        "paper": "`recipe=paper`",
        "fast": "The default recipe",
    }
    timings = read("cost").groupby("setting")
    for setting, label in labels.items():
        found = {x.method: ratio(x) for _, x in timings.get_group(setting).iterrows()}
        rows.append([label, *(found.get(method, "") for method in others)])
    return rows


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table
    for table in (
        paper_fits,
        paper_cold_starts,
        paper_on_attractor,
        paper_measures,
        paper_derivatives,
        cost,
    )
}

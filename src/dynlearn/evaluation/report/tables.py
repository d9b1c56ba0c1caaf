"""The tables of a run's page."""

from typing import Any

from dynlearn.config.tree import Config, flatten
from dynlearn.evaluation.report import summary
from dynlearn.evaluation.report.page import Table
from dynlearn.evaluation.report.summary import HEADINGS, Metrics, Rows, entries, metric_row, number

LONGEST_VALUE = 2000  # characters; a start state on a grid has a million
# Each row's label, and its metrics of the model and of the reference.
FURTHER_STATISTICS = (
    ("Kaplan–Yorke dimension", "lyapunov/kaplan_yorke", "lyapunov/kaplan_yorke_reference"),
    ("valid prediction time", "forecast/valid_time", ""),
    ("the same, in Lyapunov times", "forecast/lyapunov_times", ""),
    ("forecasts that outlasted the horizon (if any, a lower bound)", "forecast/still_valid", ""),
    ("failed rollouts", "failures/total", "failures/reference"),
    ("lobe-mass bias", "lobe/bias", ""),
    ("power spectra: RMS distance in dB, and its floor", "power/distance", "power/floor"),
    ("mean Jacobian error ‖Ĵ − J‖", "jacobian_frobenius", ""),
    ("mean error of the spectral radius", "spectral_radius/error", ""),
    ("relative RMS error of the field", "field_error", ""),
    ("relative RMS error of the Jacobian", "jacobian_rms", ""),
    ("relative RMS error of the Hessian", "hessian_rms", ""),
)


def _below(metrics: Metrics, prefix: str) -> Metrics:
    return {key.removeprefix(prefix): x for key, x in metrics.items() if key.startswith(prefix)}


def summary_table(metrics: Metrics) -> Table:
    """Return the headline figures, which the terminal shows too."""
    further = ", and for exponents of the fit too" if "data/chaotic" in metrics else " alone"
    rows = summary.summary_rows(metrics)
    errors = f"Each ± is one standard error, of sampling{further}."
    note = f"The reference is the true system. {summary.meanings(rows)} {errors}"
    return Table("Summary", HEADINGS, rows, f"{note} {summary.speed_sentence(metrics)}".strip())


def checks_table(checks: list[dict[str, Any]]) -> Table:
    """Return a row for each of a verdict's `checks`."""
    marks = {"pass": "passed", "fail": "FAILED", "open": "cannot tell"}
    rows = [[x["name"], marks[x["result"]], number(x["value"]), number(x["limit"])] for x in checks]
    note = (
        "One failed check fails the model. Where a check cannot tell, the evidence is too thin to "
        "show agreement. Errors are relative, and distances are in standard deviations."
    )
    return Table("The verdict's checks", ("check", "result", "value", "limit"), rows, note, 2)


def _parameter_values(metrics: Metrics) -> Table:
    exponents = ("learned", "learned_se", "reference", "reference_se")
    tried = entries(metrics, "vary/", "values", "outcomes", "regimes", *exponents, "jacobian_error")
    rows = [
        [values, outcome, regime or "–", number(*x[:2]), number(*x[2:4]), number(x[4])]
        for values, outcome, regime, *x in tried
    ]
    headings = ("values", "verdict", "regime", "λ₁, learned", "λ₁, reference", "Jacobian error")
    return Table("At each value tried", headings, rows, text_columns=3)


def _further_statistics(metrics: Metrics) -> Table:
    rows = [row for line in FURTHER_STATISTICS for row in metric_row(metrics, *line)]
    for rank, pair in zip("₁₂₃", entries(metrics, "lyapunov/", "w1", "w1_floor"), strict=False):
        rows.append((f"W¹ of the finite-time λ{rank}, and its floor", *map(number, pair)))
    return Table("Further statistics", HEADINGS[:3], rows)


def _with_outliers(metrics: Metrics, prefix: str, title: str) -> Table:
    note = "Here every finite rollout counts in the means, outliers too."
    return Table(title, HEADINGS, summary.summary_rows(_below(metrics, prefix)), note)


def _cross_losses(metrics: Metrics) -> Table:
    losses = _below(metrics, "cross_loss/")
    rows = [[name, summary.estimate(losses, name)] for name in losses if not name.endswith("_se")]
    note = "A model with the right curvature scores well under objectives that it never saw."
    return Table("The model under each method's objective", ("method", "held-out loss"), rows, note)


def _small_dt(metrics: Metrics) -> Table:
    ratios = entries(metrics, "small_dt/", "dt", "ratio", "ratio_se")
    rows = [[f"{dt:g}", number(ratio, error)] for dt, ratio, error in ratios]
    note = "Near 1, matching perturbed trajectories amounts to matching Jacobians."
    return Table("The small-Δt ratio", ("Δt", "Δt²·‖Ĵ − J‖² / ‖∂Φ̂ − ∂Φ‖²"), rows, note)


def _capture_thresholds(metrics: Metrics) -> Table:
    scans = {"capture": "along the weakest axis", "random_capture": "in random directions"}
    rows = []
    for scan, label in scans.items():
        if found := _below(metrics, f"{scan}/"):
            ends = f"{number(found['threshold_low'])} to {number(found['threshold_high'])}"
            interval = ends.replace("–", "beyond the scan")
            rows.append([label, summary.threshold(metrics, scan), interval, str(found["states"])])
    note = "δ₀₁ is the displacement that gets 1% of the states captured; ≥ if the scan ended first."
    return Table("Capture thresholds", ("direction", "δ₀₁", "95% interval", "states"), rows, note)


def _crossed(metrics: Metrics, key: str, title: str) -> Table:
    rows, sides = Rows(), ("true", "learned")
    for field in sides:
        rows += metric_row(metrics, f"{field} field", *(key.format(field, x) for x in sides))
    note = (
        "Each field's derivatives along each field's rollouts. A change down a column comes from "
        "the derivatives, and one along a row from where the rollouts go."
    )
    return Table(title, ("", "on the true rollouts", "on the learned rollouts"), rows, note)


def diagnostic_tables(metrics: Metrics) -> list[Table]:
    """Return a table for each diagnostic that was run."""
    tables = [
        _parameter_values(metrics),
        _further_statistics(metrics),
        _with_outliers(metrics, "with_outliers/", "With the outliers in the means"),
        _with_outliers(metrics, "off_attractor/", "From starts off the attractor"),
        _cross_losses(metrics),
        _small_dt(metrics),
        _capture_thresholds(metrics),
        _crossed(metrics, "cross_spectrum/{}_on_{}_median", "Field × trajectory: the median λ₁"),
        _crossed(metrics, "curvature_length/{}_on_{}", "Field × state: median curvature length"),
    ]
    return [table for table in tables if table.rows]


def _shortened(text: str) -> str:
    return (
        text
        if len(text) <= LONGEST_VALUE
        else f"{text[:LONGEST_VALUE]} … (the run's files have the rest)"
    )


def listing(title: str, values: Config) -> Table:
    """Return a folded table of every key in the nested `values`."""
    rows = [[key, _shortened(summary.as_text(value))] for key, value in flatten(values).items()]
    return Table(title, ("key", "value"), rows, text_columns=2, folded=True)

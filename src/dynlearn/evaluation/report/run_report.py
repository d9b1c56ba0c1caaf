"""A run's `report.html` and `figures/`."""

from dynlearn.analysis.figure_style import png, styled
from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.tree import Config, system_name
from dynlearn.evaluation.report import (
    attractor,
    capture,
    climate,
    closure,
    derivatives,
    family,
    fields,
    lattice,
    measured,
    modes,
    spectra,
)
from dynlearn.evaluation.report.findings import Animation, Drawing, Findings
from dynlearn.evaluation.report.opening import opening
from dynlearn.evaluation.report.page import Picture, Table, render_page
from dynlearn.evaluation.report.tables import (
    checks_table,
    diagnostic_tables,
    listing,
    summary_table,
)
from dynlearn.progress import Progress

DRAWINGS = (
    Drawing("bifurcation", "Against the parameter", "vary/swept", family.bifurcations),
    Drawing(
        "fitted_states",
        "Measurements, and the states behind them",
        "data/fitted",
        measured.fitted_states,
    ),
    Drawing("record", "The record, and its bad rows", "data/record", measured.record),
    Drawing("driven", "A run beside held-out rows", "driven/learned", measured.driven_run),
    Drawing("snapshots", "Snapshots", "fields/learned_frames", fields.snapshots),
    Drawing("animation", "A forecast in motion", "fields/learned_frames", fields.animation),
    Drawing("skill", "Forecasts", "skill/learned_correlation", fields.skill),
    Drawing("modes", "The field and its modes", "modes/states", modes.fields),
    Drawing("reduction", "What the modes hold, and forecasts", "modes/states", modes.skill),
    Drawing("coefficients", "Long-run statistics", "closure/coefficients_reference", modes.climate),
    Drawing("paths", "Paths", "closure/learned_path", closure.paths),
    Drawing("climate", "Long-run statistics", "closure/w1_reference", climate.built_in),
    Drawing("statistics", "Further statistics of the long run", None, climate.registered),
    Drawing("ensembles", "Ensemble forecasts", "closure/by_lead/crps", closure.forecasts),
    Drawing("residuals", "Residuals and noise", "noise/residuals", closure.residuals),
    Drawing("hovmoller", "Space against time: a forecast", "forecast/learned", lattice.short_run),
    Drawing(
        "hovmoller_long", "Space against time: a whole rollout", "learned/samples", lattice.long_run
    ),
    Drawing(
        "spatial_spectrum", "Spatial spectra", "learned/spatial_power", lattice.spatial_spectra
    ),
    Drawing("attractor", "The attractor", "learned/trace", attractor.portraits),
    Drawing("outlier", "The worst outlier", "outlier/samples", attractor.worst_outlier),
    Drawing(
        "marginals", "The distribution of each coordinate", "marginals/learned", attractor.marginals
    ),
    Drawing(
        "hessian_norm", "Curvature along the attractor", "hessian_norm/trace", attractor.curvature
    ),
    Drawing("spectrum", "Lyapunov spectrum", "lyapunov/members", spectra.spectrum),
    Drawing("lambda1", "The leading exponent, rollout by rollout", None, spectra.leading_exponent),
    Drawing("forecast", "Forecasts", "forecast/errors", spectra.forecast),
    Drawing("power", "Power spectra", "power/reference", spectra.power),
    Drawing("capture_states", "Capture scan: the states", "capture/starts", capture.scanned_states),
    Drawing("capture", "Capture scan: the curve", None, capture.curves),
    Drawing("jacobian", "Jacobians", "jacobian_errors", derivatives.jacobians),
    Drawing(
        "curvature_length",
        "Curvature length",
        "curvature_length/true_on_true_values",
        derivatives.curvature_lengths,
    ),
    Drawing("losses", "Losses", "history/step", derivatives.losses),
)

# The terms of the loss, by the names of their weights.
TERMS = {
    "jac": "Jacobians",
    "hes": "Hessians",
    "mc": "trajectories from perturbed states",
    "mcjac": "Jacobians at perturbed states",
    "mches": "Hessians at perturbed states",
}

# The figures that set the model's long run beside the reference's, however short that is.
BESIDE_TRUTH = {"hovmoller_long", "spatial_spectrum", "attractor", "outlier", "marginals"}
SHORT_TRUTH = (
    "The simulator was followed only briefly, and the model for far longer. So even a perfect "
    "model would differ from it here, and may go where the simulator was not seen. "
)
SHORT_RECORD = (
    "The reference here is only the held-out fifth of the data, so even a perfect model would "
    "differ from it. The verdict's checks use all the rows. "
)


def _pictures(run: Findings, progress: Progress) -> list[Picture]:
    pictures, drawings = [], [x for x in DRAWINGS if x.needs is None or run.has(x.needs)]
    names = [*run.arrays["names"], *(run.config["system"].get("vary") or ())]
    caveat = SHORT_RECORD if run.metrics.get("reference/recorded") else ""
    caveat = SHORT_TRUTH if run.short_reference else caveat
    with styled("".join(names)), progress("Report", len(drawings)) as tick:
        for drawing in drawings:
            if isinstance(figure := drawing.draw(run), Animation):
                pictures.append(
                    Picture(drawing.name, drawing.title, figure.caption, figure.gif, "gif")
                )
            elif figure is not None:
                caption = caveat * (drawing.name in BESIDE_TRUTH) + str(figure.get_label())
                pictures.append(Picture(drawing.name, drawing.title, caption, png(figure)))
            tick(1)
    return pictures


def _subtitle(config: Config) -> str:
    system, evaluation = config["system"], f"evaluation={config['evaluation']['name']}"
    if config.get("judged"):
        return f"Judged, not trained · {evaluation}"
    terms = [f"{text} ({x})" for x, text in TERMS.items() if config["method"].get(f"alpha_{x}")]
    added = config["method"].get("terms", {})
    terms += [f"{name} (weight {x['weight']:g})" for name, x in added.items() if x["weight"]]
    steps = "single steps" if config["m"] == 1 else f"{config['m']}-step trajectories"
    steps = "the measured rows" if system["kind"] == "data" else steps
    facts = ["Fitted to " + ", ".join([steps, *terms])]
    if system.get("delays"):
        facts.append(f"a state of {system['delays']} rows")
    if system.get("learn_as"):
        facts.append(f"learned as a {system['learn_as']}")
    facts += [f"recipe={config['recipe']['name']}", f"seed={config['seed']}", evaluation]
    if "F" in system:
        facts.append(f"F = {system['F']}")
    if source := config.get("source"):
        forcing = f", trained at F = {source['system']['F']}" if "F" in source["system"] else ""
        facts.append(f"the model of {source['run']}{forcing}")
    return " · ".join(facts)


def write_report(folder: RunFolder, run: Findings, verdict: Config, progress: Progress) -> None:
    """Write `report.html` and `figures/`.

    Args:
        folder: The run folder.
        run: The results.
        verdict: As `reach_verdict` returns it.
        progress: Shows a bar while the figures are drawn.
    """
    pictures = _pictures(run, progress)
    for drawing in DRAWINGS:  # an earlier evaluation of a resumed run may have drawn others
        for kind in ("png", "gif"):
            (folder.figures / f"{drawing.name}.{kind}").unlink(missing_ok=True)
    for picture in pictures:
        write_atomically(folder.figures / f"{picture.name}.{picture.kind}", picture.png)
    leading = summary_table(run.metrics), checks_table(verdict["checks"])
    parts: list[Table | Picture] = [
        *(table for table in leading if table.rows),
        *pictures,
        *diagnostic_tables(run.metrics),
        listing("All metrics", run.metrics),
        listing("Configuration, with what was worked out", run.config),
    ]
    title = f"{run.subject} on {system_name(run.config)}"
    first = opening(run.config, verdict, folder.path)
    evidence = verdict["text"].removesuffix(first.next_step)
    page = render_page(title, _subtitle(run.config), verdict["outcome"], evidence, parts, first)
    write_atomically(folder.report, page)

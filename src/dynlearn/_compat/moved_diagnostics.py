MODULES: dict[str, str] = {"evaluation.fresh": "evaluation.heldout"}
MOVED: dict[str, str] = {
    "diagnostics.capture:capture_scan": "_compat.diagnostics:capture_scan",
    "diagnostics.ensemble:Plan": "_compat.diagnostics:Plan",
    "diagnostics.ensemble:record": "_compat.diagnostics:record",
    "diagnostics.ensemble:run_ensemble": "_compat.diagnostics:run_ensemble",
    "diagnostics.lyapunov_checks:mean_divergence": "_compat.diagnostics:mean_divergence",
    "evaluation.checks:matches_fresh_answers": "evaluation.checks:matches_heldout_samples",
    "evaluation.fresh:ask_along": "evaluation.heldout:sample_along",
    "evaluation.rollouts:forecast": "evaluation.forecasts:forecast",
    "evaluation.rollouts:power": "evaluation.forecasts:power",
    "readers.options:check_options": "readers.options:Options",
    "readers.table:Table": "readers.table:Sheet",
    "report.findings:Drawing.note": "_compat.report:note",
    "report.findings:Findings.glimpsed": "short_reference",
}
SIGNATURES: dict[str, str | dict[str, str]] = {
    "diagnostics.ensemble:Ensemble.__init__": "_compat.diagnostics:init_ensemble",
    "diagnostics.failures:Failures.__init__": "_compat.diagnostics:init_failures",
    "diagnostics.lyapunov_checks:Evidence.__init__": "_compat.diagnostics:init_evidence",
    "report.findings:Drawing.__init__": "_compat.report:init_drawing",
}

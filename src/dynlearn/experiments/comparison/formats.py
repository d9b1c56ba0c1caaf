"""Tables as CSV, Markdown and LaTeX, in each of which a user's text stays text."""

import csv
import io
import re
from typing import Any

from dynlearn.evaluation.report.page import Table
from dynlearn.evaluation.report.terminal import printable
from dynlearn.experiments.comparison.groups import material
from dynlearn.experiments.comparison.records import LEADING, Run

LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after \\, these would be read as its options
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃")},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "≥": r"$\ge$",
    "λ": r"$\lambda$",
    "δ": r"$\delta$",
    "η": r"$\eta$",
    "Δ": r"$\Delta$",
    "¹": "$^1$",
    "‖": r"$\|$",
    "Ĵ": r"$\hat J$",
    "−": "$-$",
    "–": "--",
}


def _csv_cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    risky = isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value)
    return f"'{value}" if risky else value


def summary_csv(runs: list[Run]) -> str:
    """One row a run: the settings that vary, the status, the verdict and the metrics."""
    complete = [run.settings for run in runs if run.settings]
    # An evaluation's record of its training differs from a training's only by being there.
    values = {
        key: {x.get(key) for x in complete if key in x or not key.startswith("source.")}
        for key in dict.fromkeys(key for settings in complete for key in settings)
    }
    varying = [key for key, found in values.items() if len(found) > 1 and material(key)]
    origin = [key for key in ("system.F", "source", "train_F") if key in values]
    keys = list(dict.fromkeys([*LEADING, *varying, *origin]))
    metrics = list(dict.fromkeys(key for run in runs for key in run.numbers))
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(_csv_cell, [*keys, "status", "verdict", *metrics, "run", "reason"]))
    for run in runs:
        row = [*map((run.settings or run.overrides).get, keys), run.status, run.outcome]
        row += [*map(run.numbers.get, metrics), run.name, run.reason]
        writer.writerow(map(_csv_cell, row))
    return out.getvalue()


def _markdown_text(text: str) -> str:
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", text)


def markdown(tables: list[Table]) -> str:
    """The tables as one Markdown document."""
    lines = []
    for table in tables:
        rule = ["---" if i < table.text_columns else "--:" for i in range(len(table.headings))]
        rows = [list(map(_markdown_text, row)) for row in (table.headings, *table.rows)]
        lines += [f"## {_markdown_text(table.title)}", ""]
        lines += [f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:])] + [""]
        lines += [_markdown_text(table.note), ""] if table.note else []
    return "\n".join(lines)


def _latex_text(text: str) -> str:
    return "".join(LATEX.get(sign, sign) for sign in printable(text))


def latex(tables: list[Table]) -> str:
    """The tables as LaTeX `table` environments, which need no package."""
    lines = []
    for table in tables:
        alignment = "l" * table.text_columns + "r" * (len(table.headings) - table.text_columns)
        rows = [" & ".join(map(_latex_text, row)) + r" \\" for row in (table.headings, *table.rows)]
        lines += [r"\begin{table}", r"\centering", rf"\caption{{{_latex_text(table.title)}}}"]
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", rows[0], r"\hline", *rows[1:]]
        lines += [r"\hline", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join(lines)

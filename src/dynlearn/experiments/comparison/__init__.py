"""Tables and figures over all the runs below a folder. Imports no PyTorch."""

from collections import Counter
from pathlib import Path

from dynlearn.analysis.figure_style import styled
from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import RunFolder, require_writable
from dynlearn.errors import UserError
from dynlearn.evaluation.report.page import Picture, Table, render_page
from dynlearn.evaluation.report.terminal import print_table, printable
from dynlearn.experiments.comparison.figures import section_pictures
from dynlearn.experiments.comparison.formats import latex, markdown, summary_csv
from dynlearn.experiments.comparison.groups import collect, pool
from dynlearn.experiments.comparison.paired import paired_parts
from dynlearn.experiments.comparison.records import find_runs
from dynlearn.experiments.comparison.tables import section_tables, unfinished_table

ILLUSTRATED_SECTIONS = 8
OUTCOMES = {
    "kept": "kept the attractor",
    "consistent": "were consistent with the simulator",
    "unknown": "had no verdict",
    "differs": "had outliers or other statistics",
    "lost": "lost the attractor",
}
LEGEND = "Cells are the mean ± standard deviation over seeds; a/b/c lists the seeds in order."


def compare(folder: Path) -> list[Table | Picture]:
    """Print the tables, write them, `summary.csv` and `report.html`, and return its parts.

    The last of them give the paired differences between the runs of each system.
    """
    if not folder.is_dir():
        raise UserError(f"runs={folder} is not a folder. Name the one that holds the runs.")
    if RunFolder(folder).record.exists():
        raise UserError(
            f"runs={folder} is itself a run, whose report.html would be lost. Name the folder "
            "above it."
        )
    require_writable(folder, "runs")
    runs = list(find_runs(folder))
    if not runs:
        raise UserError(f"There is no run folder below runs={folder}. Check the path.")
    others = [run for run in runs if run.status != "finished"]
    groups = pool([run for run in runs if run.status == "finished"])
    parts: list[Table | Picture] = [unfinished_table(others)] if others else []
    sections = collect(groups, lambda x: (x.settings["system"], x.settings["recipe"]))
    for index, section in enumerate(sections):
        name = "{system}, recipe {recipe}".format_map(section[0].settings)
        own = section_tables(name, section)
        with styled():
            pictures = list(section_pictures(name, section)) if index < ILLUSTRATED_SECTIONS else []
        parts += [*own[:2], *pictures, *own[2:]]
    for groups_of_system in collect(groups, lambda x: x.settings["system"]):
        parts += paired_parts(groups_of_system)
    tables = [part for part in parts if isinstance(part, Table)]
    counts = ", ".join(f"{n} {status}" for status, n in Counter(x.status for x in runs).items())
    outcomes = Counter(run.outcome for run in runs)
    judged = ", ".join(f"{outcomes[key]} {text}" for key, text in OUTCOMES.items() if outcomes[key])
    verdict = f"Runs: {counts}. {judged or 'None has a verdict'}."
    # The banner is that of the worst run.
    worst = next(
        (x for x in ("lost", "differs", "unknown", "", "consistent") if outcomes[x]), "kept"
    )
    outcome = "differs" if others and worst != "lost" else worst or "unknown"
    page = render_page(f"Runs in {folder.resolve().name}", LEGEND, outcome, verdict, parts)
    files = {"summary.csv": summary_csv(runs), "report.html": page}
    for file, text in (
        files | {"tables.md": markdown(tables), "tables.tex": latex(tables)}
    ).items():
        write_atomically(folder / file, text)
    # In a terminal the end is what stays in sight, so the runs that need attention come last.
    for table in tables[bool(others) :] + tables[: bool(others)]:
        print(printable(table.title), end="")
        print_table(table)
        if table.note:
            print(f"{table.note}\n")
    print(f"{LEGEND}\n{verdict}\n\nSummary: {folder / 'summary.csv'}")
    print(f"Report:  {folder / 'report.html'}")
    return parts

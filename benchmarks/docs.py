"""Rewrite the docs' generated tables and figures from `multirun/published/`.

A page marks each table as `<!-- table: NAME -->` … `<!-- end -->`. Under each table goes the commit
at which its files were measured. `<!-- script: PATH -->` … `<!-- end -->` holds a copy of a script.
"""

import os
import re
from pathlib import Path

from benchmarks.pages import (
    claim_tables,
    closure_tables,
    export_tables,
    gallery_tables,
    grid_tables,
    measurement_tables,
    open_question_tables,
    paper_tables,
    performance_tables,
    program_tables,
    question_tables,
    record_tables,
    reduced_tables,
    results_tables,
    stored_field_tables,
    study_tables,
    tangent_tables,
    use_tables,
)
from benchmarks.pages.claim_figure import draw_claims
from benchmarks.published import PUBLISHED, ROOT, consulted, provenance

MODULES = (
    closure_tables,
    export_tables,
    gallery_tables,
    grid_tables,
    measurement_tables,
    program_tables,
    question_tables,
    record_tables,
    reduced_tables,
    results_tables,
    stored_field_tables,
    claim_tables,
    open_question_tables,
    paper_tables,
    study_tables,
    performance_tables,
    tangent_tables,
    use_tables,
)
TABLES = {name: table for module in MODULES for name, table in module.TABLES.items()}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
QUOTED = re.compile(r"(<!-- script: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def measured_at(files: list[str], page: Path) -> str:
    """The line under a table: each of its published files, with the commits that made it."""
    folder, made = Path(os.path.relpath(PUBLISHED, page.parent)).as_posix(), provenance()
    sources = [
        f"{made[name]['commit']} ([{name}.csv]({folder}/{name}.csv))"
        for name in dict.fromkeys(files)
    ]
    return f"<small>Measured at commit {'; '.join(sources)}.</small>\n"


def markdown(name: str, page: Path) -> str:
    consulted.clear()
    headings, *rows = TABLES[name]()
    lines = [headings, ["---"] * len(headings), *rows]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    return f"{table}\n{measured_at(consulted, page)}" if consulted else table


def fenced(script: Path) -> str:
    """A script as a block of code, without the docstring that the page's own words replace."""
    code = re.sub(r'\A""".*?"""\s*', "", script.read_text("utf-8"), flags=re.DOTALL)
    language = {".py": "python", ".yaml": "yaml"}.get(script.suffix, "sh")
    return f"```{language}\n{code}```\n"


def regenerated(page: Path) -> str:
    text = QUOTED.sub(lambda x: f"{x[1]}\n{fenced(ROOT / x[2])}\n{x[3]}", page.read_text("utf-8"))
    return MARKED.sub(lambda x: f"{x[1]}\n{markdown(x[2], page)}\n{x[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(regenerated(page), "utf-8")
    draw_claims()
    open_question_tables.draw()

"""Rewrite the docs' generated tables and figures from `multirun/published/`.

A page marks each table as `<!-- table: NAME -->` … `<!-- end -->`.
"""

import re
from pathlib import Path

from benchmarks.pages import (
    claim_tables,
    closure_tables,
    export_tables,
    paper_tables,
    performance_tables,
    program_tables,
    question_tables,
    results_tables,
    study_tables,
    use_tables,
)
from benchmarks.pages.figures import draw_forcing, draw_speed
from benchmarks.published import ROOT

MODULES = (
    closure_tables,
    export_tables,
    program_tables,
    question_tables,
    results_tables,
    claim_tables,
    paper_tables,
    study_tables,
    performance_tables,
    use_tables,
)
TABLES = {name: table for module in MODULES for name, table in module.TABLES.items()}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(name: str) -> str:
    headings, *rows = TABLES[name]()
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def regenerated(page: Path) -> str:
    return MARKED.sub(lambda x: f"{x[1]}\n{markdown(x[2])}\n{x[3]}", page.read_text("utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(regenerated(page), "utf-8")
    draw_speed()
    draw_forcing()
    use_tables.draw_calls()

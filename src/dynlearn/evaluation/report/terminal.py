"""A table as text."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from dynlearn.evaluation.report.page import Table
from dynlearn.progress import printable


def print_table(table: Table) -> None:
    """Print a table's headings and rows on standard output."""
    shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1, 0, 0))
    for i, heading in enumerate(table.headings):
        shown.add_column(printable(heading), justify="left" if i < table.text_columns else "right")
    for row in table.rows:
        shown.add_row(*map(printable, row))
    # A narrow terminal may wrap a line, but must not cut digits from a number.
    Console(markup=False, emoji=False, highlight=False, width=400).print(shown)

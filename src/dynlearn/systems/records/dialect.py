"""How a text file separates its cells and marks its decimals."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass

from dynlearn.errors import UserError
from dynlearn.systems.records.cells import MISSING, is_value, number

WHITESPACE = " "
_DELIMITERS = [";", "\t", "|", ","]  # a comma last, as it may be the decimal mark
_DATE_AND_CLOCK = re.compile(r"(?<!\S)(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*)")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str = '"'

    def split(self, line: str) -> list[str]:
        """Return a line's cells, without quotes and padding."""
        if self.delimiter == WHITESPACE:
            line = quote_timestamps(" ".join(line.split()))
        try:
            reader = csv.reader(
                [line], delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True
            )
            return [cell.strip() for cell in next(reader)]
        except csv.Error:  # one enormous cell, as when this is the wrong delimiter
            return [line]


def quote_timestamps(line: str) -> str:
    """Keep a date with its time of day where spaces separate the cells."""
    return _DATE_AND_CLOCK.sub(r'"\1"', line) if ":" in line and '"' not in line else line


def detect_dialect(lines: list[str], decimal: str | None) -> Dialect:
    """Choose the delimiter under which most cells of these data lines are values.

    `csv.Sniffer` only breaks ties and finds the quote. It knows nothing of numbers, and would cut
    `1,5 2,5` at the commas. `decimal` is the caller's decimal mark, if any.
    """
    lines = [line[:1000] for line in lines[:: len(lines) // 20 + 1]]
    candidates = [Dialect(delimiter) for delimiter in (*_DELIMITERS, WHITESPACE)]
    sniffer = csv.Sniffer()
    sniffer.preferred = _DELIMITERS
    with suppress(csv.Error):
        sniffed = sniffer.sniff("\n".join(lines), "".join(_DELIMITERS))
        if sniffed.delimiter in _DELIMITERS:
            candidates.insert(0, Dialect(sniffed.delimiter, sniffed.quotechar or '"'))
    if decimal == "," and not any('"' in line for line in lines):
        candidates = [dialect for dialect in candidates if dialect.delimiter != ","]
    return max(candidates, key=lambda dialect: _merit(dialect, lines))


def _merit(dialect: Dialect, lines: list[str]) -> tuple[float, bool]:
    rows = [dialect.split(line) for line in lines]
    # The last cell of a long line was cut short above.
    rows = [row[:-1] if len(row) > 20 else row for row in rows]
    cells = [cell for row in rows for cell in row if cell not in MISSING]
    uncut = sum(bool(re.search(r"[;|\t]|,.*\..*,", cell)) for cell in cells)
    share = (sum(map(is_value, cells)) - uncut) / max(len(cells), 1)
    return share, 2 * sum(len(row) > 1 for row in rows) > len(rows)


def detect_decimal(source: str, rows: dict[int, list[str]], dialect: Dialect) -> str:
    """Choose the decimal mark from some data rows, keyed by their line numbers."""
    proof: dict[str, str] = {}
    doubt = None
    for line, row in rows.items():
        for column, cell in enumerate(row[:200]):
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            place = f"line {line}, column {column} (counted from 0) has {cell!r}"
            if len(marks) == 1:
                proof.setdefault(marks[0], place)
            elif marks and "," in cell:
                doubt = doubt or place
    if len(proof) == 2:
        raise UserError(
            f"{source} mixes decimal marks: {proof['.']}, but {proof[',']}. "
            "Use one mark throughout, or set `decimal` and choose the `columns` that use it."
        )
    if proof:
        return next(iter(proof))
    if doubt and dialect.delimiter != ";":
        raise UserError(
            f"{source}, {doubt}, where the comma may mark decimals or thousands. "
            "Set `decimal` to ',' for decimals or to '.' for thousands."
        )
    return "," if doubt else "."

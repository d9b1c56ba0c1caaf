"""Read CSV, TSV and whitespace-separated text into a table."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.cells import MISSING, is_value
from dynlearn.systems.records.decoding import read_lines
from dynlearn.systems.records.dialect import (
    WHITESPACE,
    Dialect,
    detect_decimal,
    detect_dialect,
    quote_timestamps,
)
from dynlearn.systems.records.instruments import take_settings
from dynlearn.systems.records.layout import COMMENT, Shape, find_header, find_start, typical_shape
from dynlearn.systems.records.monthly import month_table
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.table import Sheet

_END_COMMENT = re.compile(r"(?<=\s)#\s[^\"]*$")
# From 3.1 on, pandas reads floats exactly without being asked, and warns if it is.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_text(path: Path, options: Options) -> Sheet:
    """Return a text file's columns and header, without its titles, comments and footer."""
    source = str(path)
    lines = read_lines(path, options.encoding)
    if monthly := month_table(source, lines, options):
        return monthly
    dt = take_settings(source, lines, options)
    content = [i for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line)]
    for index in content:
        if "#" in lines[index]:
            lines[index] = _END_COMMENT.sub("", lines[index]).rstrip(" ")
        if lines[index].endswith(" *"):  # marks a row as provisional
            lines[index] = re.sub(r"(?<=\d) +\*$", "", lines[index])

    # The later half of a file is clear of titles, however short the file is.
    numeric = [i for i in _spread(content, lines) if re.search(r"\d", lines[i])]
    sample = [lines[i] for i in numeric[len(numeric) // 2 :]]
    dialect = detect_dialect(sample, options.decimal)
    rows = [row for row in map(dialect.split, sample) if any(map(is_value, row))]
    if not rows:
        raise UserError(
            f"{source} has no rows of numbers. Save one row for each time, with its cells "
            "separated by commas, semicolons, tabs or spaces."
        )
    shape = typical_shape(rows)
    start = find_start(source, lines, dialect, shape)
    found = find_header(source, lines[:start], dialect, shape)

    repeat = lines[found[0]] if found else None  # joined files repeat their header
    body = [i for i in content if i >= start and lines[i] != repeat]
    body = _without_footer(
        source, _join_quoted(source, body, lines, dialect), lines, dialect, shape
    )
    decimal = options.decimal or detect_decimal(
        source, {i + 1: dialect.split(lines[i]) for i in _spread(body, lines)}, dialect
    )
    columns = _parse(source, body, lines, dialect, shape.width, decimal)
    header = found[1] if found else None
    return Sheet(source, columns, header, lines=np.array(body) + 1, dt=dt, decimal=decimal)


def _spread(indices: list[int], lines: list[str]) -> list[int]:
    """Pick lines from all along the file: about a hundred, or fewer if they are very long."""
    length = len(lines[indices[len(indices) // 2]]) if indices else 0
    return indices[:: len(indices) // (100 if length < 2000 else 8) + 1]


def _join_quoted(source: str, body: list[int], lines: list[str], dialect: Dialect) -> list[int]:
    """Put a quoted cell that has line breaks in it back on its first line."""
    quote = dialect.quote
    opener = re.compile(rf"(^|[\s{dialect.delimiter}]){quote}")
    joined = []
    remaining = iter(body)
    for index in remaining:
        joined.append(index)
        if lines[index].count(quote) % 2 and opener.search(lines[index]):
            for _, later in zip(range(20), remaining, strict=False):
                lines[index] += " " + lines[later]
                if lines[later].count(quote) % 2:
                    break
            else:
                raise UserError(
                    f"{source}, line {index + 1}: a quotation mark is never closed. Remove it."
                )
    return joined


def _without_footer(
    source: str, body: list[int], lines: list[str], dialect: Dialect, shape: Shape
) -> list[int]:
    """Drop closing text, and rows that have a word such as `Total` as their first value."""
    end = len(body)
    while end > 1:
        row = dialect.split(lines[body[end - 1]])
        filled = any(is_value(cell) or (cell and cell in MISSING) for cell in row)
        if filled and not (0 in shape.value_columns and names.is_summary(row[0])):
            break
        end -= 1
    text = [i for i in body[end:] if any(dialect.split(lines[i]))]
    if text:
        notice(f"{source}: the text from line {text[0] + 1} on is no data, and was skipped.")
    return body[:end]


def _parse(
    source: str, body: list[int], lines: list[str], dialect: Dialect, width: int, decimal: str
) -> list[NDArray[Any]]:
    spaced = dialect.delimiter == WHITESPACE
    if spaced:
        rows = [quote_timestamps(lines[i].strip()) for i in body]
    else:  # pandas fills a short row with NaN, so separators at the end can go
        rows = [lines[i].rstrip(f" \t{dialect.delimiter}") or "NaN" for i in body]

    def check_width(row: int) -> None:
        count = len(dialect.split(rows[row]))
        # Between spaces, nothing shows which cell is absent. A last line may be cut off.
        if count > width or (spaced and count < width and row < len(rows) - 1):
            raise UserError(
                f"{source}, line {body[row] + 1} has {count} cells, where other rows have "
                f"{width}. Correct or delete the line, and write NaN for a missing value."
            )

    check_width(0)  # pandas checks all rows but the first
    try:
        frame = pd.read_csv(
            io.BytesIO("\n".join(rows).encode(errors="replace")),
            sep=r"\s+" if spaced else dialect.delimiter,
            quotechar=dialect.quote,
            skipinitialspace=True,
            names=range(width),
            index_col=False,
            decimal=decimal,
            na_values=list(MISSING),
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
        if len(frame) != len(rows):
            raise pd.errors.ParserError("a quoted cell runs over several rows")
    except pd.errors.ParserError as error:
        for row in range(len(rows)):
            check_width(row)
        raise UserError(f"{source} is not a table ({error}). Check its quotation marks.") from None
    if spaced:
        for row in np.flatnonzero(frame[width - 1].isna()).tolist():
            check_width(row)
    return [
        column.to_numpy(dtype=object if column.dtype == bool else None)
        for _, column in frame.items()
    ]

"""Where the data of a text file begin, and which line above them is the header."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise

from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.cells import MISSING, is_value, looks_numeric
from dynlearn.systems.records.dialect import WHITESPACE, Dialect

# A spreadsheet's #N/A at the start of a line is a cell, not a comment.
COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])[#!]*|%+|//|!|```\w*|sep=.)")
_MAX_PREAMBLE = 10_000


@dataclass(frozen=True)
class Shape:
    """What a typical data row looks like."""

    width: int
    value_columns: list[int]

    def words_in(self, row: list[str]) -> int:
        """Count the cells that should hold a value and hold a word. `(2.5)` is none."""
        cells = [row[i] for i in self.value_columns if i < len(row)]
        return sum(
            cell not in MISSING and not (looks_numeric(cell) or is_value(cell)) for cell in cells
        )

    def is_all_words(self, row: list[str]) -> bool:
        return self.words_in(row) == len(self.value_columns)

    def spans(self, row: list[str]) -> bool:
        return len(row) > self.value_columns[-1]


def typical_shape(rows: list[list[str]]) -> Shape:
    """Return the commonest shape of rows that each hold a value.

    Later rows win a tie, since titles come first.
    """
    width = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    counts = [sum(is_value(row[i]) for row in rows) for i in range(width)]
    return Shape(width, [i for i, count in enumerate(counts) if 2 * count >= max(counts)])


def find_start(source: str, lines: list[str], dialect: Dialect, shape: Shape) -> int:
    """Return the index of the first data line."""
    rows = (
        (index, row)
        for index, line in enumerate(lines[:_MAX_PREAMBLE])
        if not COMMENT.match(line) and shape.spans(row := dialect.split(line)) and any(row)
    )
    header_seen = False
    for (index, row), (_, below) in pairwise(chain(rows, [(0, [])])):
        words, values = shape.words_in(row), sum(map(is_value, row))
        if not header_seen and (shape.is_all_words(row) or _is_numbered(row, below, dialect)):
            header_seen = True
            continue
        # A bad cell does not make a title of the first row: it is reported like any other.
        flawed = values + header_seen > words and bool(below) and not shape.words_in(below)
        padded_title = not (values or header_seen or all(row[i] for i in shape.value_columns))
        if (not words or flawed) and not padded_title:
            return index
    raise UserError(
        f"{source}: no table of numbers begins in the first {_MAX_PREAMBLE:,} lines. "
        "Save one row for each time and one column for each coordinate."
    )


def find_header(
    source: str, preamble: list[str], dialect: Dialect, shape: Shape
) -> tuple[int, list[str]] | None:
    """Return the index and the names of the header among the lines above the data."""
    filled = [i for i, line in enumerate(preamble) if line.strip(f" \t{dialect.delimiter}")]
    plain = [i for i in filled if not COMMENT.match(preamble[i])]
    found = [(i, row) for i in filled[-20:] if (row := _names(preamble[i], dialect, shape))]
    if not found:
        if plain:
            _check_title(source, plain[-1], preamble[plain[-1]], dialect, shape)
        return None

    def merit(candidate: tuple[int, list[str]]) -> tuple[bool, ...]:
        index, row = candidate
        units = 2 * sum(map(names.is_unit, row)) > len(row)
        timed, wordy = any(map(names.is_time, row)), not any(map(is_value, row))
        return not units, timed, index in plain, wordy, len(set(row)) == len(row)

    index, header = max(reversed(found), key=merit)
    for skipped in (i for i in plain if i > index):
        notice(f"{source}, line {skipped + 1} is neither the header nor data, and was skipped.")
    if all(name.isdigit() for name in header):
        notice(f"{source}, line {index + 1} was read as column numbers, not as data.")
        return None
    return index, header + [""] * (shape.width - len(header))


def _is_numbered(row: list[str], below: list[str], dialect: Dialect) -> bool:
    """Recognise `0,1,2`, which pandas writes above an unnamed array, and `t,1,2,3`."""
    numbers = [cell for cell in row if is_value(cell)]
    labelled = len(numbers) < len(row)
    if not numbers or (dialect.delimiter == WHITESPACE and not labelled):
        return False
    starts = (0, 1) if any(map(names.is_time, row)) else (0,)
    counts_up = any(numbers == [str(i + start) for i in range(len(numbers))] for start in starts)
    return counts_up and any(is_value(cell) and not cell.lstrip("-").isdigit() for cell in below)


def _names(line: str, dialect: Dialect, shape: Shape) -> list[str] | None:
    comment = COMMENT.match(line)
    if comment:
        line = re.sub(r"(?i)^\s*(columns?|fields|variables)\s*[:=]", "", line[comment.end() :])
    readings = [dialect.split(line)]
    if comment or dialect.delimiter == WHITESPACE:  # numpy.savetxt writes any header as given
        readings.insert(0, re.findall(r"[^\s,;\"]+(?: ?[(\[][^)\]]*[)\]])?", line))
        readings.append(re.split(r"\s{2,}|\t", line.strip()))
        if dialect.delimiter != WHITESPACE:
            readings.reverse()
    for row in readings:
        # One name may be empty, as an index's is. More are the padding of a title.
        while row and not row[-1] and (len(row) > shape.width or row.count("") > 1 or len(row) < 3):
            row = row[:-1]
        # R, and pandas between spaces, head every column but the index.
        indexed = line.startswith('"') or (line.startswith(" ") and _has_known_name(row))
        if len(row) == shape.width - 1 > 1 and indexed and not comment:
            row = ["", *row]
        if len(row) == shape.width + 1 and all(map(names.is_time, row[:2])):
            row = row[1:]  # `date time` above a timestamp with a space in it
        free_text = (comment or dialect.delimiter == WHITESPACE) and not _has_known_name(row)
        prose = any(re.search("=|:$", cell) for cell in row if comment) or (
            free_text and any(map(is_value, row))
        )
        if shape.spans(row) and len(row) <= shape.width and not prose:
            return [names.tidy(name) for name in row]
    return None


def _has_known_name(row: list[str]) -> bool:
    return any(names.is_time(cell) or names.is_state(cell) for cell in row)


def _check_title(source: str, index: int, line: str, dialect: Dialect, shape: Shape) -> None:
    """Refuse a line that looks like a header but does not fit: its names may matter."""
    row = [cell for cell in dialect.split(line) if cell]
    if _has_known_name(row) or (len(row) > 1 and dialect.delimiter != WHITESPACE):
        raise UserError(
            f"{source}, line {index + 1} has {len(row)} name(s), but the rows below have "
            f"{shape.width} cells. Give each column one name, or begin the line with # if it is "
            "a title. If commas mark decimals, separate the cells with semicolons."
        )
    notice(f"{source}, line {index + 1} was skipped as a title, not read as column names.")

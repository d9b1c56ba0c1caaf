"""What the text in a cell means: a number, a date or time, a missing value or a word."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dynlearn.errors import UserError
from dynlearn.systems.records.table import Floats, Sheet

MISSING = frozenset(
    spelling
    for word in [
        *("", "-", "--", "?", ".", "NaN", "-NaN", "NaT", "NA", "N/A", "<NA>", "Null", "None"),
        *("---", "***", "****", "*****", "******"),
        *("Missing", "#N/A", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"),
    ]
    for spelling in (word, word.lower(), word.upper())
)

_MOMENT = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
    r"(,?[ T]+\d\d?:[\d:.,]+ ?([AP]M|Z|UTC|GMT|[-+][\d:]+)?)?"
    r"|\d{4}[-/](0[1-9]|1[0-2])|(0[1-9]|1[0-2])/\d{4}"
    r"|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[- ]\d{4}"
    r"|(\d+ days? )?\d+:\d\d(:\d\d)?([.,]\d+)?( [AP]M)?"
)
_NUMBER = {
    point: re.compile(
        rf"([-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+))"
        # Fortran writes D for E, and leaves the letter out before three digits.
        rf"(?:[eEdD]([-+]?\d+)|(?<=[{point}\d]\d{{3}})([-+]\d{{3}}))?"
    )
    for point, group in (".,", ",.")
}
_FORTRAN = str.maketrans("Dd", "ee")


def number(cell: str, decimal: str) -> float | None:
    """Return the cell's value, NaN if it is missing, or None if it is no number."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    if cell in MISSING:
        return np.nan
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return np.inf
    match = _NUMBER[decimal].fullmatch(cell)
    if not match:
        return None
    digits = re.sub(rf"[^-+\d{decimal}]", "", match[1]).replace(",", ".")
    return float(f"{digits}e{match[2] or match[3] or 0}")


def is_moment(cell: str) -> bool:
    """Whether the cell holds a date, a time of day or a duration."""
    return bool(_MOMENT.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """Whether the cell holds data, under either decimal mark."""
    if cell in MISSING:
        return False
    return number(cell, ".") is not None or number(cell, ",") is not None or is_moment(cell)


def looks_numeric(cell: str) -> bool:
    """Whether a digit comes before any letter, as in `1.5 V` or `(2.5)`."""
    return bool(re.match(r"\W*\d", cell))


def some_text(values: NDArray[Any]) -> list[str]:
    """Return up to 200 of a text column's filled cells, from all along it."""
    if values.dtype != object:
        return []
    filled = values[pd.notna(values)]
    cells = (str(cell).strip() for cell in filled[:: len(filled) // 200 + 1])
    return [cell for cell in cells if cell not in MISSING]


def holds_moments(values: NDArray[Any]) -> bool:
    """Whether most of a column's cells are dates or times."""
    cells = some_text(values)
    return values.dtype.kind in "mM" or 2 * sum(map(is_moment, cells)) > len(cells)


def holds_words(values: NDArray[Any]) -> bool:
    """Whether a column is text. Numbers that cannot be read, such as `1.5 V`, are no words."""
    cells = some_text(values)
    return 10 * sum(map(looks_numeric, cells)) < len(cells)


def to_numbers(table: Sheet, column: int) -> Floats:
    """Return a column as floats, with NaN where a value is missing. Other text is refused."""
    values = table.columns[column]
    if values.dtype != object:
        return values.astype(np.float64, copy=False)
    cells = [str(cell) for cell in values]
    joined = "\n".join(cells)
    if "_" not in joined and (table.decimal == "." or "." not in joined):
        try:  # whole columns of Fortran exponents, at several times the speed of the loop below
            plain = joined.translate(_FORTRAN).replace(table.decimal, ".")
            return np.array(plain.split("\n"), dtype=np.float64).reshape(len(cells))
        except ValueError:
            pass
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        value = number(cell, table.decimal)
        if value is None:
            other_mark = number(cell, "," if table.decimal == "." else ".") is not None
            raise UserError(
                f"{table.place(row, column)}: {cell.strip()[:40]!r} is not a number"
                + (f" with {table.decimal!r} as the `decimal` mark" if other_mark else "")
                + ". Correct or empty the cell, or leave the column out with `columns`."
            )
        numbers[row] = value
    return numbers

"""Tables with a row for each year and a column for each month, read as one monthly series."""

import re
from dataclasses import dataclass

import numpy as np

from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.calendar import YEARS
from dynlearn.systems.records.cells import MISSING, is_value, number
from dynlearn.systems.records.dialect import WHITESPACE, Dialect, detect_decimal, detect_dialect
from dynlearn.systems.records.layout import COMMENT
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.table import Sheet

_MOST_LINES, _LONGEST_LINE = 5000, 500  # more is no such table, and is not searched
_MOST_TITLES = 200  # lines
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-(\d+\.\d|99))")  # fixed widths leave no room before -999.9
_ORDINALS = ("first", "second", "third", "fourth", "fifth")


@dataclass(frozen=True)
class _Year:
    line: int  # its index
    year: int
    cells: list[str]  # from January on


def month_table(source: str, lines: list[str], options: Options) -> Sheet | None:
    """Return the series in these `lines`, or None if they are no table of years by months."""
    by_column = options.time_column is not None or options.columns or options.inputs
    if by_column or len(lines) > _MOST_LINES or max(map(len, lines)) > _LONGEST_LINE:
        return None
    lines = [_RUN_TOGETHER.sub(" ", line) for line in lines]
    long = [x for x in lines if len(re.findall(r"[\d.]+", x)) > 6 and not COMMENT.match(x)]
    if not long:
        return None
    dialect = detect_dialect(long, options.decimal)
    rows = [dialect.split(COMMENT.sub("", x, 1) if COMMENT.match(x) else x) for x in lines]
    headed = next(filter(None, map(_year_and_january, rows[:_MOST_TITLES])), None)
    if not headed and any(map(_has_months, rows[:_MOST_TITLES])):
        raise UserError(
            f"{source} has months as columns, but not January to December in turn after the year. "
            "Put them so for one series, or set `columns` if each is a coordinate."
        )
    years = _years(lines, rows, *(headed or (0, 1)))
    numbers = np.unique([x.year for x in years])
    if len(numbers) < 2 or np.median(np.diff(numbers)) != 1:
        if headed:
            raise UserError(
                f"{source} has months as columns, but no successive years before them. Put the "
                "year first for one series, or set `columns` if each month is a coordinate."
            )
        return None
    if not (headed or _plainly_months(source, years, rows)):
        return None
    table = _chosen(source, years, lines, options.variable)
    cells = [_twelve(source, x, table, lines, dialect) for x in table]
    numbered = {x.line + 1: row for x, row in zip(table, cells, strict=True)}
    decimal = options.decimal or detect_decimal(source, numbered, dialect)
    # NOAA's tables give their code for a missing value on the next line.
    below = [cell for row in rows[years[-1].line + 1 :][:1] for cell in row if cell]
    code = number(below[0], decimal) if len(below) == 1 else None
    notice(
        f"{source} was read as years by months: one series, with dt = "
        f"{options.dt or '1/12 of a year'}. If each column is a coordinate, list them in `columns`."
    )
    months = (12 * np.array([[x.year] for x in table]) + np.arange(12)).ravel()
    return Sheet(
        source,
        [np.array(cells, dtype=object).ravel()],
        lines=np.repeat(list(numbered), 12),
        times=months * options.dt if options.dt else months / 12,
        decimal=decimal,
        codes=() if code is None else (code,),
    )


def _year_and_january(row: list[str]) -> tuple[int, int] | None:
    """The columns of the year and of January, if this is a header of months."""
    if len(row) < 12 or is_value(row[0]):
        return None
    year = next((i for i, x in enumerate(row) if names.calendar_field(x) == "year"), None)
    months = [int(x) if x.isdecimal() and year is not None else names.month_number(x) for x in row]
    first = next((i for i in range(len(row)) if months[i : i + 12] == [*range(1, 13)]), None)
    if first is None:
        return None
    # The years may have no heading, and `Year` after December heads the annual mean.
    return (year if year is not None and year < first else 0), max(first, 1)


def _has_months(row: list[str]) -> bool:
    months = {names.month_number(x) for x in row if x.isalpha()} - {None}
    return len(months) >= max(9, len(row) / 2)


def _years(lines: list[str], rows: list[list[str]], column: int, january: int) -> list[_Year]:
    found: list[_Year] = []
    for index, row in enumerate(rows):
        if COMMENT.match(lines[index]) or len(row) <= january:
            continue
        if (year := number(row[column], ".")) is None or not year.is_integer():
            continue
        cells = row[january:]
        values = sum(map(is_value, cells))
        filled = values + sum(x in MISSING for x in cells)
        # A short row is a year in progress. Above the table it gives the first and last years.
        follows = bool(found) and year == found[-1].year + 1
        if 2 * filled > len(cells) and (follows or len(cells) > 11 or 1 < len(cells) == values):
            found.append(_Year(index, int(year), cells))
    return found


def _plainly_months(source: str, years: list[_Year], rows: list[list[str]]) -> bool:
    """Whether rows without month names are calendar years, of 12 values and perhaps their mean."""
    if not all(YEARS[0] <= x.year <= YEARS[1] for x in years):
        return False
    width = max((i + 1 for x in years for i, cell in enumerate(x.cells) if cell), default=0)
    if width not in (12, 13):
        return False
    if width == 13 and [x.cells[0] for x in years[:31]] == [str(day) for day in range(1, 32)]:
        raise UserError(
            f"{source} has a row for each day of the month and a column for each month. Save one "
            "row for each date, or set `columns` if each is a coordinate."
        )
    above = next((row for row in reversed(rows[: years[0].line]) if any(row)), [])
    named = sum(map(bool, above)) == width + 1 and not any(map(is_value, above))
    full = [x.cells[:13] for x in years if len(x.cells) > 12]
    if not named and (width == 12 or _ends_in_summary(full)):
        return True
    if len({x.year for x in years}) == len(years):
        notice(
            f"{source} may be years by months, but each column was read as a coordinate. For one "
            "series, head them Year, Jan, Feb and so on. Otherwise list them in `columns`."
        )
    return False


def _ends_in_summary(rows: list[list[str]]) -> bool:
    values = np.array([[number(x.replace(",", "."), ".") for x in row] for row in rows], float)
    months, last = values[:, :12], values[:, 12]
    slack = 0.1 * months.std(1) + 0.01
    agrees = (abs(months.mean(1) - last) <= slack) | (abs(months.sum(1) - last) <= slack)
    return bool(agrees.mean() > 0.5)


def _chosen(source: str, years: list[_Year], lines: list[str], word: str | None) -> list[_Year]:
    """The file's one table, or the one with this `word` in its title; with its years rising."""
    steps = np.diff([x.year for x in years])
    if (steps < 0).all():
        return years[::-1]
    if (steps > 0).all():
        return years
    starts = [0, *(np.flatnonzero(steps <= 0) + 1)]
    tables = [years[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
    if not steps[::2].any():  # each year has a second row, as of the area that was covered
        starts, tables = [0, 1], [years[::2], years[1::2]]
    above = [lines[years[i - 1].line + 1 if i else 0 : years[i].line] for i in starts]
    titles = [f"{a} {' '.join(b)}".lower() for a, b in zip(_ORDINALS, above, strict=False)]
    found = [x for x, title in zip(tables, titles, strict=False) if word and word.lower() in title]
    if len(found) != 1:
        raise UserError(
            f"{source}, line {years[starts[1]].line + 1}: the year {years[starts[1]].year} is out "
            f"of turn, so there seem to be {len(tables)} tables. Set `variable` to "
            f"{' or '.join(_ORDINALS[: len(tables)])}, or to a word of one table's title."
        )
    return found[0]


def _twelve(
    source: str, year: _Year, table: list[_Year], lines: list[str], dialect: Dialect
) -> list[str]:
    """A year's months. Between spaces, only the last year may lack some."""
    cells = year.cells
    if dialect.delimiter == WHITESPACE and len(table) > 1:
        if year is table[-1] and len(cells) < len(table[-2].cells):
            # Seasons' means may follow the blank months, so stop at a gap of a whole column.
            pitch = len(lines[table[-2].line]) // len(table[-2].cells)
            unbroken = re.split(rf"\s{{{pitch + 2},}}", lines[year.line].strip())[0]
            cells = cells[: len(unbroken.split()) - 1]
        elif len(cells) < 12:
            raise UserError(
                f"{source}, line {year.line + 1} has {len(cells)} months, and nothing shows which. "
                "Write NaN for each that is missing."
            )
    return (cells + [""] * 12)[:12]

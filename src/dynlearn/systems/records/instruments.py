"""The settings that oscilloscopes and loggers write around a table, and the interval among them."""

import re
from itertools import pairwise

import numpy as np

from dynlearn.errors import notice
from dynlearn.systems.records import names
from dynlearn.systems.records.cells import is_value, looks_numeric, number
from dynlearn.systems.records.dialect import WHITESPACE, Dialect, detect_dialect
from dynlearn.systems.records.layout import COMMENT
from dynlearn.systems.records.options import Options

_MOST_SETTINGS = 500  # lines
_NUMBER = r"\+?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SETTING = re.compile(
    r"""(?:^|[,;\t#%!/])[\s"]*
    (?: (?P<interval>(?:sampl(?:e|ing)|logging|scan)[ _]?(?:interval|period)|delta[ _]?x
            |(?:[xt]|time)[ _]?inc(?:r|rement)?|increment
            |time[ _]?interval|hresolution)
      | (?P<rate>(?:sampl(?:e|ing)|scan)[ _]?(?:rate|freq(?:uency)?))
      | (?P<step>dt|delta[ _]?t|time[ _]?step|interval)  # these may be a solver's own
    )
    \s*(?:[(\[](?P<heading_unit>[^)\]]*)[)\]])?(?P<separator>[\s:=,;"]+)(?:CH\d:)?"""
    rf"(?P<value>\d+,\d+(?:e[-+]?\d+)?|{_NUMBER})(?P<rest>.*)",
    re.IGNORECASE | re.VERBOSE,
)
_SECONDS = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3}
_PER_SECOND = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}
_TIME_AXES = ("x", "x-axis", "source", "time", "second")  # the first cell of a header
_SCOPE_UNITS = re.compile(r"(?i)second(,(volts?|value|amp(ere)?s?|watts?|[vaw]|))+\s*")


def take_settings(source: str, lines: list[str], options: Options) -> float | None:
    """Blank an instrument's settings in these `lines`, and return the interval that they state."""
    stated = _take_left_columns(lines)
    numeric = [bool(re.match(r'[\s,;"]*[-+]?\.?\d', x)) for x in lines[:_MOST_SETTINGS]]
    start = next((i for i in range(len(numeric) - 2) if all(numeric[i : i + 3])), 0)
    above = [i for i in range(start) if lines[i].strip(' \t,;"') and not COMMENT.match(lines[i])]
    dialect = detect_dialect(lines[start : start + 20], options.decimal) if above else Dialect(",")
    if above:
        stated += _take_last_headings(lines, above, dialect)
        _name_time_column(lines, above, dialect)
    stating = [i for i in range(start) if _SETTING.search(lines[i])]
    stated += [lines[i] for i in stating]
    if set(stating) & set(above):
        _drop_comment_column(lines, start)
        for i in set(above) - set(_header(lines, above, start, dialect)):
            lines[i] = lines[i] if numeric[i] else ""
    return _interval(source, stated, options.dt is None)


def _take_left_columns(lines: list[str]) -> list[str]:
    """Tektronix and Siglent put their settings in three columns beside the first rows."""
    last = next((x for x in reversed(lines) if x.strip()), "")
    if not (last.startswith(",,,") and any(map(_SETTING.match, lines[:20]))):
        return []
    settings = [",".join(x.split(",")[:2]) for x in lines[:20]]
    lines[:] = [",".join(x.split(",")[3:]) for x in lines]
    return settings


def _take_last_headings(lines: list[str], above: list[int], dialect: Dialect) -> list[str]:
    """Rigol ends its header in `t0 = 0, tInc = 1e-6`, or in `Start,Increment` over their values."""
    if found := re.search(r'(?i)[,;\t][\s"]*t0\s*=.*tinc.*', lines[above[-1]]):
        lines[above[-1]] = lines[above[-1]][: found.start()]
        return [found[0]]
    if len(above) < 2:
        return []
    header, units = (dialect.split(lines[i]) for i in above[-2:])
    lower = [x.lower() for x in header]
    if ("start", "increment") not in pairwise(lower):
        return []
    width = lower.index("start")
    header[0] = "index" if lower[0] == "x" else header[0]
    lines[above[-2]], lines[above[-1]] = dialect.delimiter.join(header[:width]), ""
    return [f"Increment={x}" for x in units[width + 1 : width + 2]]


def _name_time_column(lines: list[str], above: list[int], dialect: Dialect) -> None:
    """`X,CH1` over `Second,Volt` becomes `time,CH1`."""
    if _SCOPE_UNITS.fullmatch(",".join(dialect.split(lines[above[-1]]))):
        rows = {i: dialect.split(lines[i]) for i in above[-2:]}
        header = next(i for i, x in rows.items() if x[0].lower() in _TIME_AXES)
        lines[above[-1]] = ""
        lines[header] = dialect.delimiter.join(["time", *rows[header][1:]])


def _drop_comment_column(lines: list[str], start: int) -> None:
    """LabVIEW heads its times `X_Value`, and a last column `Comment` that few rows have."""
    if found := re.match(r"X_Value([\t,])", lines[start - 1]):
        mark = found[1]
        header = lines[start - 1].replace("X_Value", "time").rstrip().removesuffix(f"{mark}Comment")
        lines[start - 1], width = header, header.count(mark) + 1
        lines[start:] = [mark.join(x.split(mark)[:width]) for x in lines[start:]]


def _header(lines: list[str], above: list[int], start: int, dialect: Dialect) -> list[int]:
    """Which of the lines `above` the data hold the columns' names and units."""
    cells, kept = dialect.split(lines[start]), []
    for index in reversed(above):
        if not (row := [x for x in dialect.split(lines[index]) if x]):
            continue
        fits = sum(map(bool, cells)) <= len(row)
        fits &= len(row) <= len(cells) or dialect.delimiter == WHITESPACE
        valued = any(is_value(x) or looks_numeric(x) for x in row) and not names.is_time(row[0])
        if valued or not fits or _SETTING.search(lines[index]):
            break
        kept.append(index)
        if 2 * sum(map(names.is_unit, row)) <= len(row):
            break
    return kept


def _interval(source: str, settings: list[str], may_guess: bool) -> float | None:
    """An interval counts before a rate, which may be the converter's and not the file's."""
    found = [match for line in settings if (match := _SETTING.search(line))]
    for kind in ("interval", "rate", "step")[: 2 + may_guess]:
        values = [x for match in found if match[kind] for x in _seconds(match)]
        if values and np.ptp(values) <= 1e-6 * values[0]:
            return float(f"{values[0]:.15g}")
        if values:
            notice(
                f"{source} states intervals from {min(values):g} to {max(values):g}, so none was "
                "taken. If the rows have no times, pick `columns` that share one, and give `dt`."
            )
            break
    return None


def _seconds(setting: re.Match[str]) -> list[float]:
    """The intervals in one line of settings, which may have one for each channel."""
    text = setting["value"] + setting["rest"]
    if re.match(r"\d+:" + r"|[1-9]\d*,\d{3}\b" * ("," not in setting["separator"]), text):
        return []  # a time of day, or a comma that may mark thousands
    if "," not in setting["separator"]:
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    first = re.match(rf'(?i)({_NUMBER})[\s,;"]*([^\W\d][\w/]*)?', text)
    unit = setting["heading_unit"] or (first and first[2]) or ""
    cells = re.findall(rf"(?i){_NUMBER}", text)[: 1 if first and first[2] else None]
    values = [x for cell in cells if (x := number(cell, ".")) and x < np.inf]
    if setting["rate"]:
        prefix = re.fullmatch(r"(.)(?i:hz|sa?/s|sps)", unit)
        return [1 / (x * _PER_SECOND.get(prefix[1] if prefix else "", 1)) for x in values]
    return [x * _SECONDS.get(re.sub("ec(onds?)?$", "", unit.lower()), 1) for x in values]

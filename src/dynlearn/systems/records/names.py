"""What a column's name says about its role."""

import re
import unicodedata

_UNIT = r"(s|secs?|seconds?|ms|[uμ]s|ns|min|minutes?|h|hrs?|hours?|d|days?|years?|utc)"
_TIME_WORD = (
    r"(times?|(date|elapsed|sim|simulation) ?time|time ?stamps?|ts|date|elapsed|seconds"
    r"|zeit|temps|tiempo|tempo|tijd|время|时间|時間|시간|t ?(eval|out|span))"
)
_TIME = re.compile(rf"(t|{_TIME_WORD})( (in )?{_UNIT})?")
_ID = re.compile(
    r"id|(run|traj|trajectory|member|ensemble|series|trial|experiment|episode|seed|realization"
    r"|realisation|sim|simulation)( ?(id|no|number|index|idx|name))?"
)
_COUNTER = re.compile(r"|unnamed: \d+|index|idx|row|step|time ?step|iter|iteration|frame|sample")
_DATE = re.compile(r"dates?|datum|fecha|day|month|period|(year|yyyy) ?(month|mm)( ?(day|dd))?")
_FIELDS = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mon", "mo", "mn", "mm", "monat"),
    "day": ("day", "dy", "dd", "tag"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
    "second": ("second", "sec", "ss"),
}
_SUMMARY = re.compile(
    r"((grand|sub) ?)?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std ?(dev)?|count"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|totaal|итого|合计|合計"
)
_MONTHS = (  # in English, German, French and Spanish, and as the middle or the end of a season
    r"jan(\.|uary?|v\.?|vier)?|ene(ro)?|djf?|decjan",
    r"f[eé]b(\.|ruary?|rero)?|f[eé]v\w*\.?|jfm?|janfeb",
    r"m[aä]r(\.|ch|s|z|zo)?|mrz|fma?|febmar",
    r"a[pbv]r(\.|il)?|mam?|marapr",
    r"ma(y|i|yo)|amj?|aprmay",
    r"jun[.eio]*|juin|mjj?|mayjun",
    r"jul[.yio]*|juil\w*\.?|jja?|junjul",
    r"aug(\.|ust)?|ago(sto)?|ao[uû]t|jas?|julaug",
    r"sep(t?\.?|ti?emb(er|re))|aso?|augsep",
    r"o[ck]t(\.|[ou]b(er|re))?|son?|sepoct",
    r"nov(\.|i?emb(er|re))?|ond?|octnov",
    r"d[eéi][cz](\.|i?emb(er|re))?|ndj?|novdec",
)
_STATE = re.compile(r"[xyzuvw] ?\d*")


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.split()))


def is_time(name: str) -> bool:
    """Whether a heading means time, in one of several languages and with any unit."""
    return bool(_TIME.fullmatch(_bare(name)) or re.fullmatch(r"X ?\([sS]\)", name))


def is_date(name: str) -> bool:
    """Whether a heading means a day or a month of the calendar."""
    return bool(_DATE.fullmatch(_bare(name)))


def calendar_field(name: str) -> str | None:
    """The part of a date that a heading means, such as "year" for `Yr`; or None."""
    return next((field for field, words in _FIELDS.items() if _bare(name) in words), None)


def month_number(cell: str) -> int | None:
    """The month, from 1 to 12, that a word such as `Feb` or the season `JFM` means; or None."""
    word = cell.strip().lower()
    return next((i for i, x in enumerate(_MONTHS, 1) if re.fullmatch(x, word)), None)


def is_summary(cell: str) -> bool:
    """Whether a cell heads a row of totals or other statistics."""
    return bool(_SUMMARY.fullmatch(_bare(cell).rstrip(":. ")))


def may_be_temperature(name: str) -> bool:
    """Whether a heading is a capital T."""
    return name.startswith("T") and _bare(name).split()[0] == "t"


def is_id(name: str) -> bool:
    """Whether a heading means the number or name of a trajectory."""
    return bool(_ID.fullmatch(_bare(name)))


def is_counter(name: str) -> bool:
    """Also true of no name at all, which is how pandas and R head their index."""
    return bool(_COUNTER.fullmatch(_bare(name)))


def is_state(name: str) -> bool:
    """Whether a heading is a usual name of a coordinate, such as `x` or `u1`."""
    return bool(_STATE.fullmatch(_bare(name)))


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch(rf"[(\[].*[)\]]|[-=_]*|{_UNIT}|units?|[mck]?m(/s)?|°[CF]|%", cell))


def _bare(name: str) -> str:
    """Drop letter case, a struct's prefix and a unit such as `(s)`, `[s]`, `/s` or `, s`."""
    name = unicodedata.normalize("NFKC", name).casefold()
    name = re.sub(r"(?<=.)[(\[/,].*|^\w+\.(?=\w)", "", name)
    return " ".join(re.sub(r"[_-]", " ", name).split())

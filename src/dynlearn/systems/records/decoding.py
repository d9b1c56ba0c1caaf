"""From the bytes of a text file to its lines."""

import codecs
import re
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from dynlearn.errors import UserError, notice
from dynlearn.systems.records.names import is_time

_MARKS = {  # UTF-32 first, as its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A header is little to go by, so only code pages in common use compete, the commonest first.
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "gbk", "cp932", "cp949", "big5", "cp1253", "cp1254"]


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Return a text file's lines. If `encoding` is None, it is detected."""
    raw = path.read_bytes()
    encoding = encoding or _detect(raw, path)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise UserError(
            f"`encoding` is {encoding!r}, which is unknown. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise UserError(
            f"{path}, line {line}: this is not {encoding} text. "
            "Set `encoding` to the file's own, or save it as UTF-8."
        ) from None
    if re.search(r"[\x01-\x08]", text[:4096]):
        raise UserError(f"{path} is not text. Save the data as CSV, .npy, .npz or .mat.")
    # Padding, the marks of joined files and the DOS end-of-file sign carry no data.
    text = text.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _detect(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:4096]
    if start.count(0) > len(start) / 4:  # wide characters without a mark, or no text at all
        wide = from_bytes(start, cp_isolation=["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"])
        # The wrong byte order often decodes too, but not into digits.
        best = max(wide, key=lambda match: len(re.findall("[0-9]", str(match))), default=None)
        if best is None:
            raise UserError(f"{path} is not text. Save the data as CSV, .npy, .npz or .mat.")
        return best.encoding
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # UTF-8 with a stray byte in it is refused at that line: a code page would garble the rest.
        text = raw.decode("utf-8", errors="replace")
        stray = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", errors="ignore")) <= 3 * stray:
            return _code_page(raw, path)
    return "utf-8"


def _code_page(raw: bytes, path: Path) -> str:
    if re.search(rb"[\x01-\x08]", raw[:4096]):
        return "latin-1"  # binary, which the caller refuses
    # Rows of digits look alike in every code page and would drown the few words.
    words = re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff ]{0,200}", raw)
    sample = b" ".join(dict.fromkeys(word.group() for word in islice(words, 50)))
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5)
    fits = [match for match in matches if match.chaos <= matches[0].chaos]
    encoding = fits[0].encoding if fits else "cp1252"
    # Western text has its accents one or two at a time; other scripts come in whole words.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        encoding = "cp1252"
    # A heading that reads as "time" settles what a few letters cannot.
    for page in _CODE_PAGES:
        found = sample.decode(page, errors="replace").split()
        if any(is_time(word) and not word.isascii() for word in found):
            encoding = page
            break
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        encoding = "latin-1"  # keeps every digit, and keeps distinct labels distinct
    notice(f"{path} is not UTF-8 and was read as {encoding}. If names look wrong, set `encoding`.")
    return encoding

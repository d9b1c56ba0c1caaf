"""Turn the pages' LaTeX into MathML, which browsers draw with no script and no download."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# How pymdownx.arithmatex marks $…$ and $$…$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _mathml(found: re.Match[str]) -> str:
    display = "block" if found[1] == "div" else "inline"
    return convert(html.unescape(found[2]), display=display)


def on_page_content(content: str, **_: Any) -> str:
    return FORMULA.sub(_mathml, content)

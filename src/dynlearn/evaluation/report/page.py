"""A self-contained HTML page of tables and pictures. All text is escaped."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2


@dataclass(frozen=True)
class Table:
    """A table of text, for the page or the terminal. A `folded` one opens on a click."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1  # the rest hold numbers
    folded: bool = False


@dataclass(frozen=True)
class Picture:
    """A rendered figure."""

    name: str  # of its file
    title: str
    note: str  # how to read it
    png: bytes
    kind: str = "png"  # or gif

    @property
    def data_url(self) -> str:
        return f"data:image/{self.kind};base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class Opening:
    """Three plain sentences about a model, and the Python that loads it."""

    trust: str
    use: str
    next_step: str
    code: str


def render_page(
    title: str,
    subtitle: str,
    outcome: str,
    verdict: str,
    parts: Sequence[Table | Picture],
    opening: Opening | None = None,
) -> str:
    """Return the page's HTML.

    Args:
        title: Its heading.
        subtitle: A line under that.
        outcome: The verdict in one word, which sets the colour of its box.
        verdict: The text in that box.
        parts: What follows, in order.
        opening: Takes the box, if given. The verdict then follows it, as its evidence.
    """
    source = Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        title=title,
        subtitle=subtitle,
        outcome=outcome,
        verdict=verdict,
        parts=parts,
        opening=opening,
    )

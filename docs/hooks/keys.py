"""Complete `docs/keys.md` from the configuration's schema, and hold the page to it.

The page says what each key means. The values that a key may take are added from the schema. A key
without a row, or a row without a key, is a warning, which fails the build.
"""

import logging
import re
from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from mkdocs.structure.pages import Page

from dynlearn.config.schema import Section, Settings

HEADING = "| Key | Meaning |\n|---|---|\n"
ROW = re.compile(r"^\| `([\w.]+)` \|", re.MULTILINE)
NAMES = {int: "integer", float: "number", str: "text", bool: "`true`, `false`", NoneType: "`null`"}
BOUNDS = {"gt": ">", "ge": "≥"}
log = logging.getLogger("mkdocs.keys")


def allowed(kind: Any, constraints: Any = ()) -> str:
    """The values of a type, in words."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return allowed(parts[0], [x for part in parts[1:] for x in getattr(part, "metadata", ())])
    if origin in (Union, UnionType):
        return ", ".join(map(allowed, parts))
    if origin is Literal:
        return ", ".join(f"`{x}`" for x in parts)
    if origin in (list, dict):
        return "list" if origin is list else "mapping"
    least = [
        f"{sign}&nbsp;{getattr(x, name)}"
        for x in constraints
        for name, sign in BOUNDS.items()
        if hasattr(x, name)
    ]
    return "&nbsp;".join([NAMES.get(kind, "section"), *least])


def keys_of(section: type[Section], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key, with its values in words."""
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from keys_of(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, allowed(field.annotation, field.metadata)


def completed(text: str) -> str:
    """The page, with a column of values in each table."""
    values, described = dict(keys_of(Settings)), set(ROW.findall(text))
    for key in sorted(values.keys() - described):
        log.warning(f"The schema has the key {key}. Give it a row in docs/keys.md.")
    for key in sorted(described - values.keys()):
        log.warning(f"docs/keys.md has a row for {key}, which is not in the schema.")
    text = text.replace(HEADING, "| Key | Values | Meaning |\n|---|---|---|\n")
    return ROW.sub(lambda row: f"{row[0]} {values.get(row[1], '')} |", text)


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    return completed(markdown) if page.file.src_uri == "keys.md" else markdown

"""Bring into the site the files outside `docs/` that pages link to.

The pages' links are written for the repository, so they work in any Markdown viewer. Here the
README becomes the home page, and any other linked file or folder becomes a page under `files/`.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
ADOPTED = {ROOT / "README.md": "index.md", ROOT / "CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")  # the path of a relative link


def address(path: Path) -> str:
    """Where a file of the repository is in the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return ADOPTED.get(path) or f"files/{path.relative_to(ROOT).as_posix()}.md"


def relinked(text: str, source: Path, linked: set[Path]) -> str:
    """The Markdown of `source` with links for the site. Adds what they lead to to `linked`."""

    def moved(found: re.Match[str]) -> str:
        target = (source.parent / found[0]).resolve()
        if not target.exists():
            return found[0]  # MkDocs reports it
        linked.add(target)
        return Path(os.path.relpath(address(target), Path(address(source)).parent)).as_posix()

    return LINK.sub(moved, text)


def shown(path: Path) -> str:
    """A page that shows a file's text, or lists a folder. Searches pass over it."""
    if path.is_dir():
        text, language = "\n".join(sorted(x.name for x in path.iterdir())), "text"
    else:
        text = path.read_text("utf-8")
        language = {".f90": "fortran", ".py": "python", ".sh": "sh"}.get(path.suffix, "text")
    title = path.relative_to(ROOT).as_posix()
    return f"---\nsearch: {{exclude: true}}\n---\n# `{title}`\n\n````{language}\n{text}\n````\n"


def on_files(files: Files, config: MkDocsConfig, **_: Any) -> Files:
    linked: set[Path] = set()
    for file in files.documentation_pages():
        file.content_string = relinked(file.content_string, DOCS / file.src_uri, linked)
    for path, name in ADOPTED.items():
        text = relinked(path.read_text("utf-8"), path, linked)
        files.append(File.generated(config, name, content=text))
    for path in sorted(linked - set(ADOPTED)):
        if not path.is_relative_to(DOCS):
            unlisted = InclusionLevel.NOT_IN_NAV
            files.append(
                File.generated(config, address(path), content=shown(path), inclusion=unlisted)
            )
    return files

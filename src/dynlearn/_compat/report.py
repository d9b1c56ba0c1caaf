"""The released `Drawing`, which takes a caption and makes it the label of the figure."""

from collections.abc import Callable
from typing import Any


def init_drawing(
    init: Callable[..., None],
    self: Any,
    name: str,
    title: str,
    needs: str | None,
    draw: Callable[..., Any],
    note: str | None = None,
) -> None:
    def captioned(run: Any) -> Any:
        if (figure := draw(run)) is not None:
            figure.set_label(note)
        return figure

    init(self, name, title, needs, draw if note is None else captioned)
    vars(self)["note"] = note or ""


note = property(lambda self: vars(self)["note"])

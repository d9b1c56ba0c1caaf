"""What the results' figures share."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#999999"
MOST_PANELS = 12


class Drawn(ABC):
    """A result with a figure."""

    @abstractmethod
    def _titles(self) -> list[str]:
        """One for each panel."""

    @abstractmethod
    def _draw(self, axes: Any, panel: int) -> None:
        """Fill a panel."""

    def _names(self) -> list[str]:
        """Labels that the user chose, for which a font must be found."""
        return self._titles()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the result, in up to twelve panels.

        Args:
            path: A file to write as well, such as `"average.png"`.

        Returns:
            The Matplotlib figure.
        """
        from dynlearn.analysis.figure_style import (  # Matplotlib is slow to import
            panels,
            plain,
            styled,
        )

        titles = self._titles()[:MOST_PANELS]
        with styled("".join(self._names())):
            figure, all_axes = panels(len(titles))
            for panel, (axes, title) in enumerate(zip(all_axes, titles, strict=True)):
                self._draw(axes, panel)
                axes.set_title(plain(title))
                axes.set(xlabel=plain(axes.get_xlabel()), ylabel=plain(axes.get_ylabel()))
            if path is not None:
                figure.savefig(path, dpi=110)
        return figure


def with_errors(values: Any, errors: Any) -> list[str]:
    """Each value and its error, to the digits that the error allows."""
    found = []
    for value, error in zip(np.ravel(values), np.ravel(errors), strict=True):
        with np.errstate(all="ignore"):
            digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2
        found.append(f"{value:.{int(np.clip(np.nan_to_num(digits, nan=3), 1, 9))}g} ± {error:.2g}")
    return found

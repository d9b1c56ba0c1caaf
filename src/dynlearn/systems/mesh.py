"""Where the numbers of a large state lie: their fields, their masses and their nodes."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from dynlearn.errors import UserError
from dynlearn.systems.simulators.states import Layout, read_array

MOST_FIELDS = 7  # a longer axis counts points, unless the weights or the nodes say otherwise


def _numbers(key: str, given: Any) -> ndarray:
    if isinstance(given, str | os.PathLike):
        given = read_array(Path(given).expanduser(), key)
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty(0)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise UserError(f"{key} must be a rectangular array of finite, real numbers.")
    return values.astype(float)


def _fields(shape: tuple[int, ...], points: int | None) -> tuple[int, bool] | None:
    """How many fields there are, and whether the last axis counts them. None if nothing fits."""
    size = math.prod(shape)
    if len(shape) == 1:  # they follow one another
        return (size // (points or size), False) if size % (points or size) == 0 else None
    for count, last in ((shape[0], False), (shape[-1], True)):
        if count * points == size if points else count <= MOST_FIELDS:
            return count, last
    return None if points else (1, False)


@dataclass(frozen=True)
class Mesh:
    """What `system.weights` and `system.nodes` say of a state.

    Attributes:
        field_count: How many fields it holds.
        fields_last: Whether its last axis counts them.
        field_of: The field of each flat number, `[dim]`. Both parts of a complex one share it.
        masses: Of each flat number, `[dim]`.
        nodes: `[points, 2]`, or `[0, 2]` if none were given.
    """

    field_count: int
    fields_last: bool
    field_of: ndarray
    masses: ndarray
    nodes: ndarray

    @classmethod
    def of(cls, layout: Layout, weights: Any = None, nodes: Any = None) -> "Mesh":
        """Check the `weights` and `nodes`, each an array, a file or None, against a `layout`."""
        shape, size = layout.shape, math.prod(layout.shape)
        masses = np.ones(size) if weights is None else _numbers("system.weights", weights).ravel()
        places = np.empty((0, 2)) if nodes is None else _places(_numbers("system.nodes", nodes))
        if not (masses >= 0).all() or not masses.any():
            raise UserError("system.weights has negative values, or only zeros. Give the masses.")
        found = _fields(shape, None)
        for key, points in {"system.weights": len(masses), "system.nodes": len(places)}.items():
            if points not in (0, size) and (found := _fields(shape, points)) is None:
                raise UserError(
                    f"{key} has {points:,} points, and the state has shape {list(shape)}. Give one "
                    "for each point of a field, or for each unknown."
                )
        assert found is not None
        count, last = found
        if len(masses) not in (size, size // count):
            raise UserError(
                f"system.weights has {len(masses):,} points, and system.nodes {len(places):,}. "
                "Give both for the same points."
            )
        field_of = np.arange(size) % count if last else np.arange(size) // (size // count)
        copies = size // len(masses)
        masses = masses.repeat(copies) if last else np.tile(masses, copies)
        parts = 1 + layout.is_complex
        return cls(count, last, np.tile(field_of, parts), np.tile(masses, parts), places)


def _places(nodes: ndarray) -> ndarray:
    """`[points, 2]`. Nodes along a line get a second coordinate of zero, and a third is dropped."""
    nodes = nodes[:, None] if nodes.ndim == 1 else nodes
    nodes = nodes.T if nodes.ndim == 2 and len(nodes) <= 3 < nodes.shape[1] else nodes
    if nodes.ndim != 2 or nodes.shape[1] > 3:
        raise UserError(f"system.nodes has shape {list(nodes.shape)}. Give them as [nodes, 2].")
    return np.pad(nodes, ((0, 0), (0, 1)))[:, :2]

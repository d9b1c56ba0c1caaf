"""Two steps of the reader, as they were before it kept the times of the rows."""

from typing import Any

from dynlearn.systems.records.splitting import find_pieces
from dynlearn.systems.records.timestamps import read_moments


def split(table: Any, roles: Any, options: Any = None) -> tuple[Any, Any]:
    return find_pieces(table, roles, options)[:2]


def to_seconds(table: Any, values: Any, column: int | None) -> Any:
    return read_moments(table, values, column).seconds

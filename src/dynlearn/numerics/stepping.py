"""Stepping: whether a system is known by its time derivative, or by its steps alone."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Stepping:
    discrete: ClassVar[bool]


class FieldStepping(Stepping):
    discrete = False


class MapStepping(Stepping):
    discrete = True

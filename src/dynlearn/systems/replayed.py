"""A record of fields on a regular grid, which is learned along its path as a simulator's are."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.integrator import Integrator
from dynlearn.errors import UserError
from dynlearn.systems.base import Absent, System
from dynlearn.systems.observed import Observed
from dynlearn.systems.simulators.states import Layout

if TYPE_CHECKING:  # pandas is slow to import
    from dynlearn.systems.records.field_record import FieldRecord


class _FirstRow(System):
    """Stands where a simulator would: it has the first state of a `record`, in a `layout`."""

    def __init__(self, record: "FieldRecord", layout: Layout) -> None:
        super().__init__(Absent(), layout.dim)
        self.layout, self.integrator = layout, Integrator("iterate", record.dt)
        self.first = torch.from_numpy(record.runs[0][:1])

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return self.first.expand(count, -1)


def _counts_one_field(record: "FieldRecord") -> bool:
    """Whether the file's states are `[1, *points]`, as its user's then are."""
    for field in record.runs[0].fields:
        sizes = [size for dim, size in field.variable.sizes.items() if dim != field.time]
        return tuple(sizes[-len(record.shape) - 1 :]) == (1, *record.shape)
    return False


class Replayed(Observed):
    """Stored fields, whose paths are the runs of a `record`. `kinds` is `system.grid`."""

    has_field = False

    def __init__(self, record: "FieldRecord", kinds: Sequence[str]) -> None:
        shape, axes = record.shape, len(kinds)
        if record.land.any():
            raise UserError(
                f"system.grid=[{','.join(kinds)}]: the fields have land, or other points without a "
                "value, which a model of a grid cannot have. Leave it out, and their leading modes "
                "are learned."
            )
        if len(shape) > axes + 1:  # each level of each variable is a field
            shape = (math.prod(shape[:-axes]), *shape[-axes:])
        elif len(shape) == axes and _counts_one_field(record):
            shape = (1, *shape)
        layout = Layout(shape, np.dtype(complex if record.runs[0].is_complex else float))
        grid = Grid.of(shape, kinds, layout.is_complex)
        super().__init__(_FirstRow(record, layout), None, None, {}, grid)
        self.record, self.labels = record, record.labels

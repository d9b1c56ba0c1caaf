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
    """Stands where the simulator would: it has the `first` state, shaped, and the step `dt`."""

    def __init__(self, first: np.ndarray, dt: float) -> None:
        self.layout = Layout(first.shape, first.dtype)
        super().__init__(Absent(), self.layout.dim)
        self.integrator = Integrator("iterate", dt)
        self.first = torch.from_numpy(self.layout.flat(first))

    def initial_states(self, count: int, generator: torch.Generator) -> Tensor:
        return self.first.expand(count, -1)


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
        first = record.runs[0][:1].reshape(shape)
        grid = Grid.of(shape, kinds, np.iscomplexobj(first))
        super().__init__(_FirstRow(first, record.dt), None, None, {}, grid)
        self.record, self.labels = record, record.labels

    def read(self, run: int, rows: slice) -> np.ndarray:
        """These `rows` of the `run` with this number, as flat real states `[n, dim]`."""
        x = self.record.runs[run][rows]
        return np.hstack([x.real, x.imag]) if np.iscomplexobj(x) else x

"""Trajectories alone, with no simulator to ask."""

from typing import Any

import torch
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.numerics.fields import Field
from dynlearn.systems.base import System


class Absent(Field):
    def forward(self, u: Tensor) -> Tensor:
        raise UserError("system=data has trajectories alone, and no field to call.")


class Recorded(System):
    has_field = False
    reproducible = False

    def __init__(
        self,
        path: Any = None,
        dt: Any = None,
        time_column: Any = None,
        id_column: Any = None,
        columns: Any = None,
        variable: Any = None,
        encoding: Any = None,
        decimal: Any = None,
    ) -> None:
        from dynlearn.readers import read_trajectories  # pandas is slow to import

        if path is None:
            raise UserError("system.path is missing. Name your file, as system.path=run.csv.")
        read = read_trajectories(
            path,
            dt=dt,
            time_column=time_column,
            id_column=id_column,
            columns=columns,
            variable=variable,
            encoding=encoding,
            decimal=decimal,
        )
        if read.dt is None:
            raise UserError(f"{path} has no time column. Give the interval, as system.dt=0.01.")
        super().__init__(Absent(), len(read.names))
        self.trajectories = [torch.tensor(states) for states in read.states]
        self.dt, self.names = read.dt, list(read.names)

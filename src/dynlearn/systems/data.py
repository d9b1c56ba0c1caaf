"""Trajectories alone, with no simulator to ask."""

import copy
from collections.abc import Mapping
from typing import Any

import torch

from dynlearn.errors import UserError
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.sampling import stacked
from dynlearn.numerics.space import Space
from dynlearn.systems.base import Absent, System


class Recorded(System):
    """Trajectories read from files. The arguments are those of `read_trajectories`."""

    has_field = reproducible = False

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
        self.pieces = [torch.tensor(states) for states in read.states]
        self.column_names, self.columns = read.names, len(read.names)
        self.interval, self.integrator = read.dt, Integrator(self.solver, read.dt)
        self._embed(None)

    def with_delays(self, delays: int | None) -> "Recorded":
        """A copy whose state is the last `delays` rows, oldest first; None is a single row."""
        system = copy.copy(self)
        system._embed(delays)
        return system

    def _embed(self, delays: int | None) -> None:
        lags = [f"[−{lag}]" if lag else "" for lag in reversed(range(delays or 1))]
        names = [name + lag for lag in lags for name in self.column_names]
        self.delays, self.dim = delays, len(names)
        self.space = Space.of(self.dim, names=names)
        long_enough = (x for x in self.pieces if len(x) >= len(lags))
        self.trajectories = [torch.from_numpy(stacked(x.numpy(), len(lags))) for x in long_enough]
        if not self.trajectories:
            raise UserError(f"system.delays={delays}: no unbroken piece is that long. Lower it.")

    def require_varying(self) -> None:
        """Refuse data with a constant column."""
        spread = torch.cat(self.pieces).std(0)
        if not (spread > 0).all():
            raise UserError(
                f"Column {self.column_names[int(spread.argmin())]} of system.path is constant, so "
                "it is no part of the dynamics. List the others in system.columns."
            )

    @classmethod
    def for_stored_model(cls, parameters: Mapping[str, Any], dim: int, known: Any) -> System:
        return System(Absent(), dim)

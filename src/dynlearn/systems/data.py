"""Trajectories alone, with no simulator to ask."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.sampling import stacked
from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError, notice
from dynlearn.systems.base import Absent, System
from dynlearn.systems.cycles import angles_of, check_angles, period_of, phases_of
from dynlearn.systems.family import MOST_VARIED, ranges_of
from dynlearn.systems.user import user_space

MOST_COMPARED = 24  # columns; the sites of a fine grid are nearly redundant by their nature


class Recorded(System):
    """Trajectories read from files. Most arguments are those of `read_trajectories`.

    A row holds the `columns` that are predicted, then any inputs, and then the time within any
    period. The newest row's inputs are the parameters of the space, so a full state is always some
    whole rows, less the times of the older ones.

    Args:
        screen: Whether redundant columns and bad rows are left out.
        names: Of the columns that are kept, in the place of the files' own. A run records them.
        vary: The inputs' ranges, as a run records them. They are taken from the data again.
        period: Of a forcing, in the unit of `dt`; or with dates "year" or "day".
        angles: The columns that are in radians, by name or by place.
    """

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
        inputs: Any = None,
        uneven: Any = "refuse",
        screen: Any = False,
        vary: Any = None,
        missing: Any = None,
        names: Any = None,
        variables: Any = None,
        period: Any = None,
        angles: Any = None,
    ) -> None:
        from dynlearn.systems.records import read_trajectories  # pandas is slow to import

        if path is None:
            raise UserError("system.path is missing. Name your file, as system.path=run.csv.")
        if not isinstance(screen, bool):
            raise UserError(f"system.screen={screen}: use true or false.")
        read = read_trajectories(
            path,
            dt=dt,
            time_column=time_column,
            id_column=id_column,
            columns=columns,
            variable=variable,
            encoding=encoding,
            decimal=decimal,
            inputs=inputs,
            uneven=uneven,
            missing=missing,
            variables=variables,
        )
        if read.dt is None:
            raise UserError(f"{path} has no time column. Give the interval, as system.dt=0.01.")
        self.input_names, self.screens = read.input_names, screen
        if vary is not None and list(ranges_of(vary)) != self.input_names:
            raise UserError(
                f"The run's inputs are {list(vary)}, and these data's are {self.input_names}. "
                "Name the columns that drive the system in system.inputs, and not in system.vary."
            )
        if not len(self.input_names) == len(set(self.input_names)) <= MOST_VARIED:
            raise UserError(f"system.inputs: give up to {MOST_VARIED} columns with distinct names.")
        kept, chosen = list(range(len(read.names))), columns is not None or angles is not None
        kept = _independent(read.states, read.names, not chosen) if screen else kept
        super().__init__(Absent(), len(kept))
        self.column_names, self.columns = [read.names[i] for i in kept], len(kept)
        states, lengths = [x[:, kept] for x in read.states], [len(x) for x in read.states]
        self.angles = angles_of(angles, self.column_names)
        if screen or self.angles:
            check_angles(states, self.column_names, None if angles is None else self.angles)
        parts = [[self.row_space.wrap_(x) for x in states], read.inputs]
        self.period = period_of(period, read.dates, read.dt, sum(lengths))
        if self.period is not None:
            parts.append(phases_of(lengths, read.starts, read.dt, self.period))
        self.pieces = [torch.tensor(np.column_stack(row)) for row in zip(*parts, strict=True)]
        self.named = read.names != [f"x{i}" for i in range(len(read.names))]
        if names is not None:
            self.column_names = _given_names(names, self.column_names)
        self.interval, self.integrator = read.dt, Integrator(self.solver, read.dt)
        self._embed(None)

    @property
    def row_space(self) -> Space:
        """Of the predicted columns of one row."""
        return Space.of(self.columns, angles=self.angles)

    @property
    def smooth_pieces(self) -> list[np.ndarray]:
        """The `pieces` without the time, and without the jumps of the angles."""
        pieces = [x.numpy()[:, : self.columns + len(self.input_names)].copy() for x in self.pieces]
        for x in pieces:
            x[:, self.angles] = np.unwrap(x[:, self.angles], axis=0)
        return pieces

    def with_delays(self, delays: int | None) -> "Recorded":
        """A copy whose state is the last `delays` rows, oldest first; None is a single row."""
        system = copy.copy(self)
        system._embed(delays)
        return system

    def with_pieces(self, pieces: list[np.ndarray]) -> "Recorded":
        """A copy with these `[rows, columns]` `pieces` in the place of those that were read."""
        system = copy.copy(self)
        system.pieces = [torch.tensor(x) for x in pieces]
        return system.with_delays(self.delays)

    def _embed(self, delays: int | None) -> None:
        lead, timed = delays or 1, self.period is not None
        if delays and self.angles:
            raise UserError("system.delays cannot be used with system.angles. Leave one out.")
        names = _lagged(self.column_names + self.input_names, lead)
        self.delays, self.dim = delays, len(names) - len(self.input_names)
        given = torch.cat(self.pieces)[:, self.columns :].T[: len(self.input_names)]
        ranges = [(float(x.min()), float(x.max())) for x in given]
        parameters = dict(zip(self.input_names, ranges, strict=True))
        cycles: dict[str, Any] = {"period": self.period, "angles": self.angles}
        self.space = Space.of(self.dim, names=names[: self.dim], parameters=parameters, **cycles)
        long_enough = (x for x in self.pieces if len(x) >= lead)
        self.trajectories = [torch.from_numpy(stacked(x.numpy(), lead, timed)) for x in long_enough]
        if not self.trajectories:
            raise UserError(f"system.delays={delays}: no unbroken piece is that long. Lower it.")

    def require_varying(self) -> None:
        """Refuse data with a constant column."""
        spread = torch.cat(self.pieces).std(0)
        if not (spread > 0).all():
            column = int(spread.argmin())
            remedy = "List the others in system.columns."
            if column >= self.columns:
                remedy = "Take it out of system.inputs, and list the coordinates in system.columns."
            raise UserError(
                f"Column {(self.column_names + self.input_names)[column]} of system.path is "
                f"constant, so it is no part of the dynamics. {remedy}"
            )

    @classmethod
    def for_stored_model(cls, parameters: Mapping[str, Any], dim: int, known: Any) -> System:
        inputs, names = ranges_of(parameters.get("vary")), parameters.get("names")
        if names is not None:
            row = [*_given_names(names, names), *inputs]
            names = _lagged(row, (dim + len(inputs)) // len(row))[:dim]
        fitting = names if names and len(names) == dim else None
        cycles: dict[str, Any] = {key: parameters.get(key) for key in ("period", "angles")}
        return System(Absent(), dim, space=user_space(dim, fitting, vary=inputs, **cycles))


def _lagged(row: list[str], delays: int) -> list[str]:
    """The names in so many rows, oldest first."""
    lags = [f"[−{lag}]" if lag else "" for lag in reversed(range(delays))]
    return [name + lag for lag in lags for name in row]


def _given_names(names: Any, columns: Any) -> list[str]:
    if not (isinstance(names, list | tuple) and 0 < len(names) == len(columns)):
        raise UserError(
            f"system.names={names} must name each of the data's columns, which are {columns}. "
            "Give as many names, or choose as many with system.columns."
        )
    return [str(name) for name in names]


def _independent(pieces: list[np.ndarray], names: list[str], may_drop: bool) -> list[int]:
    """The columns to keep. A redundant one gets a notice, and is kept only if the user named it."""
    from dynlearn.systems.records.redundancy import redundant_columns

    varying = np.ptp(np.concatenate(pieces), axis=0).all()  # if not, the run is refused
    found = redundant_columns(pieces) if varying and len(names) <= MOST_COMPARED else []
    for column in found:
        outcome = "It was left out." if may_drop else "Leave it out of system.columns."
        notice(
            f"Column {names[column]} is a linear function of the columns before it, so the data "
            f"cannot show what happens when it differs from that. {outcome}"
        )
    return [i for i in range(len(names)) if not (may_drop and i in found)]

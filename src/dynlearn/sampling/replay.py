"""Stored fields on the route of a simulator's path: a record is replayed, and nothing is asked."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.dynamics.sampling import held_out, spread_evenly
from dynlearn.errors import UserError
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto.from_fields import Fields
from dynlearn.sampling.auto.from_path import spin_up
from dynlearn.sampling.auto.from_snapshots import StoredFields
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.sampling.auto.sizes import first_estimates
from dynlearn.sampling.auto.state import Calibration
from dynlearn.sampling.exploration import Exploration
from dynlearn.sampling.path import OwnPath
from dynlearn.sampling.path_limits import SEGMENTS
from dynlearn.sampling.trajectories import StateSet
from dynlearn.systems.problem import Problem
from dynlearn.systems.replayed import Replayed

HELD_NUMBERS = 25_000_000  # of a record, which are held in memory for the evaluation
FEWEST_HELD = 200  # rows, however large they are
STRETCHES = 4  # in which those are taken from a long run
SHORTEST_RUN = 10  # rows, of which some must be held out
SETTLES = 500  # rows. A shorter run may be all transient, and that is then what is to be learned


class Stretch(NamedTuple):
    """Some `rows` of the `run` with this number."""

    run: int
    rows: range


def excerpt(runs: list[Stretch], most: int) -> list[Stretch]:
    """The `runs`, if they have at `most` so many rows; or else stretches from all over them."""
    if sum(len(x.rows) for x in runs) <= most:
        return runs
    length = min(most // STRETCHES, max(len(x.rows) for x in runs))
    offered = [
        Stretch(run, rows[end - length : end])
        for run, rows in runs
        for end in range(len(rows), length - 1, -length)[::-1]
    ]
    count = min(most // length, len(offered))
    return [offered[(i + 1) * len(offered) // count - 1] for i in range(count)]


class Replayer:
    """Takes the place of the `Walker`: it reads the runs of a `system`'s record.

    Args:
        system: Has the record.
        first: So many rows are left out at the start of each run.
        progress: Shows the reading.

    Attributes:
        runs: All the rows that are learned from.
        stretches: Those that are held in memory, which are all if they fit.
        path: The states of those.
    """

    def __init__(self, system: Replayed, first: int, progress: Progress) -> None:
        lengths = [len(run) for run in system.record.runs]
        runs = [Stretch(i, range(first, n)) for i, n in enumerate(lengths)]
        self.system, self.runs = system, [x for x in runs if len(x.rows) >= SHORTEST_RUN]
        if (rows := sum(len(x.rows) for x in self.runs)) < Fields.fewest_steps:
            raise UserError(
                f"system.path has only {rows} snapshots in unbroken runs of {SHORTEST_RUN} or more"
                f"{', after system.transient' * bool(first)}. Give at least "
                f"{Fields.fewest_steps}; thousands are better."
            )
        self.stretches = excerpt(self.runs, max(HELD_NUMBERS // system.dim, FEWEST_HELD))
        lengths = [len(x.rows) for x in self.stretches]
        states, done = np.empty((sum(lengths), system.dim)), 0
        with progress("Reading the record", len(states)) as tick:
            for run, own in self.stretches:
                size = next(system.record.runs[run].blocks()).stop
                for start in own[::size]:
                    block = system.record.runs[run][start : min(start + size, own.stop)]
                    states[done : done + len(block)] = block
                    done += len(block)
                    tick(len(block))
        self.path = StateSet(torch.from_numpy(states), tuple(lengths))

    @property
    def pieces(self) -> list[ndarray]:
        """The stretches' states, each `[time, dim]`."""
        return [x.numpy() for x in self.path.states.split(self.path.lengths)]

    def starts(self, m: int, held: bool | None) -> Tensor:
        """The run, the row and the place in `path` at which each segment of `m` steps begins.

        They are `[n, 3]`, and the place is −1 for one that stays in its file. Segments are `held`
        out only within the stretches. With None, all are given.
        """
        firsts, found = np.cumsum([0, *self.path.lengths]), []
        places = {run: np.full(rows.stop, -1) for run, rows in self.runs}
        marks = {run: np.zeros(rows.stop, bool) for run, rows in self.runs}
        for (run, rows), first in zip(self.stretches, firsts, strict=False):
            places[run][rows[:-m]] = first + np.arange(len(rows[:-m]))
            marks[run][rows] = held_out(len(rows))
        for run, rows in self.runs:
            own = np.array(rows[:-m], int)
            if held is not None:  # a segment for training touches no held-out step
                touches = np.any([marks[run][own + k] for k in range(m)], 0)
                own = own[marks[run][own] if held else ~touches]
            found.append(np.c_[np.full(len(own), run), own, places[run][own]])
        return torch.from_numpy(np.concatenate(found))

    def segments(self, starts: Tensor, m: int) -> Tensor:
        """Those of `m` steps from some `[n, 3]` `starts`, as `[n, 1 + m, dim]`."""
        found = self.path.segments(starts[:, 2].clamp(min=0), m)
        for i, (run, row, place) in enumerate(starts.tolist()):
            if place < 0:
                found[i] = torch.from_numpy(self.system.record.runs[run][row : row + m + 1])
        return found


class RecordedPath(OwnPath):
    """Steps along the runs of a record of fields. Batches come from all of it, however large."""

    system: Replayed
    replayer: Replayer | None = None

    def _explore(self, calibration: Calibration) -> Exploration:
        system, dt = self.system, self.system.record.dt
        self._require_memory(self.settings, 0)
        first = self._transient()
        self.replayer = Replayer(system, first, self.progress)
        if "system.transient" in self.settings.automatic and (first := self._settling()):
            tell(self.progress, f"Left out the first {first} snapshots, as a transient.")
            self.replayer = None  # so that two are never held
            self.replayer = Replayer(system, first, self.progress)
        reading = StoredFields(system, self.replayer.pieces)
        values = first_estimates(Problem.of(system), calibration.model, True)
        values |= reading.suited_settings(reading.path, calibration.with_values(values))
        if "model.name" in self.settings.automatic:
            tell(self.progress, f"Chose model={values['model.name']}: {values['model.reason']}.")
        values |= {
            "system.dt": dt,
            "system.transient": first * dt,
            "system.rollout_dt": None,
            "system.delays": None,
            **dict.fromkeys(("system.spacing", "optimizer.weight_decay"), 1.0),  # of shooting
            "system.held_out_fifth": 5,
            "method.alpha_mc": 0,
            "method.alpha_mcjac": 0,
            "method.eta": 0.0,
            "data.pool": None,
            "data.calls": system.record.rows,
        }
        last = self.replayer.path.states[-1:].clone()  # a run folder holds no copy of the record
        return Exploration({}, last, last, 0, values)

    def _settling(self) -> int:
        """How many rows the runs take to reach the attractor, if they are long enough to tell."""
        assert self.replayer is not None
        pieces = self.replayer.pieces
        if self.replayer.stretches != self.replayer.runs or min(map(len, pieces)) < SETTLES:
            return 0
        outlines = [Fields.outline(x, self.system.space) for x in pieces]
        steps = [spin_up(x) for x in outlines]
        settled = [n <= spin_up(np.zeros_like(x)) for n, x in zip(steps, outlines, strict=True)]
        return 0 if all(settled) else min(max(steps), min(map(len, pieces)) // 4)

    def collect(self, problem: Problem, settings: Settings, pilot: Pilot | None) -> None:
        self.problem, self.settings = problem, settings
        self.dtype = getattr(torch, settings.precision)
        self.replayer = self.replayer or Replayer(self.system, self._transient(), self.progress)
        self.path = path = self.replayer.path
        if (length := max(path.lengths)) < SEGMENTS * settings.m:
            raise UserError(f"m={settings.m} is too long for runs of {length} snapshots. Lower it.")
        self.samples = self._few(self._rows(1, held=False), 1)
        held = torch.from_numpy(np.concatenate([held_out(n) for n in path.lengths]))
        most = max(self.reading.held_numbers // problem.space.dim, 4)
        parts = (spread_evenly(x.nonzero()[:, 0], most) for x in (~held, held))
        self.training, self.validation = (
            StateSet.of([path.states[x].to(self.dtype)]) for x in parts
        )

    def _rows(self, m: int, held: bool | None) -> dict[str, Tensor]:
        assert self.replayer is not None
        return {"nominal": self.replayer.starts(m, held)}

    def _read(self, kind: str, rows: Tensor, m: int) -> Tensor:
        assert self.replayer is not None
        return self.replayer.segments(rows, m)

    def true_runs(
        self, members: int, transient: int, steps: int, values: Tensor | None = None
    ) -> None:
        return None

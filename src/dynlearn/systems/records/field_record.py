"""`read_fields`: a record of fields, as unbroken runs that stay in their files."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynlearn.dynamics.dates import Dates
from dynlearn.dynamics.labels import Labels
from dynlearn.errors import UserError, notice
from dynlearn.systems.records.continuing import whole_runs
from dynlearn.systems.records.files import find_files
from dynlearn.systems.records.interval import Interval, common_interval
from dynlearn.systems.records.labelling import labels_of
from dynlearn.systems.records.missing import HUGE
from dynlearn.systems.records.sampling import BadTimes, analyse
from dynlearn.systems.records.splitting import MIN_ROWS
from dynlearn.systems.records.stored import StoredRun, open_runs
from dynlearn.systems.records.table import Floats, Mask
from dynlearn.systems.records.trajectories import Trajectories
from dynlearn.systems.records.variables import Choice

SAMPLE_NUMBERS, FEWEST_SAMPLED = 2_000_000, 8  # numbers, and rows
MOST_LOST = 0.5  # of the rows, which may be left out for their missing values


@dataclass(frozen=True, eq=False)
class FieldRecord:
    """Unbroken, evenly sampled runs of fields.

    Attributes:
        runs: `run[a:b]` reads rows as `[n, numbers]`, with NaN over land.
        dt: The time between rows.
        starts: The time of each run's first row, or None if the files have no times.
        labels: The names and the coordinates of a state, and how the times are dates.
        land: Which of a state's numbers never have a value, `[numbers]`.
    """

    runs: list[StoredRun]
    dt: float
    starts: list[float] | None
    labels: Labels
    land: Mask

    @classmethod
    def of(cls, table: Trajectories) -> "FieldRecord":
        """Of a `table` that has a `dt`, and whose columns are one field."""
        size, runs = len(table.names), [StoredRun([x]) for x in table.states]
        labels = Labels(["u"], ["x"], [size], dates=table.dates, start=table.start or 0)
        return cls(runs, table.dt or 1, table.starts, labels, np.zeros(size, bool))

    def table(self, states: list[Floats], names: list[str]) -> Trajectories:
        """Some `states` at the times of its runs, each `[time, d]`, in columns of these `names`."""
        inputs = [x[:, :0] for x in states]
        return Trajectories(states, self.dt, names, inputs, [], self.starts, self.labels.dates)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one state, with the variables first if there are several."""
        return self.runs[0].shape

    @property
    def rows(self) -> int:
        return sum(map(len, self.runs))


def sample_of(runs: list[StoredRun]) -> np.ndarray:
    """Rows `[n, numbers]` from all over some `runs`, few enough to hold."""
    count = max(SAMPLE_NUMBERS // int(np.prod(runs[0].shape)), FEWEST_SAMPLED)
    some = runs[:: -(-len(runs) // count)]
    stride = -(-sum(map(len, some)) // count)
    return np.concatenate([run[min(stride, len(run)) // 2 :: stride] for run in some])


def missing_in(rows: np.ndarray, usual: float) -> Mask:
    """Where some `rows` have no value, among values of this `usual` size."""
    return np.asarray(~(abs(rows) < max(HUGE, 1e6 * usual)))  # a state in small units may be huge


def usual_size(rows: np.ndarray) -> float:
    """A size that nearly all of the values in some `rows` exceed."""
    sizes = abs(rows[np.isfinite(rows) & (rows != 0)])
    return float(np.quantile(sizes, 0.05)) if len(sizes) else 0.0


def read_fields(path: Any, choice: Choice, dt: float | None = None) -> FieldRecord:
    """Go through a record once, a block of rows at a time, and cut it where it is broken.

    Args:
        path: NetCDF, HDF5, Zarr or .npy files, as `find_files` takes them, or xarray objects.
        choice: What the user has said of them.
        dt: The time between rows, which must agree with any times.
    """
    runs = whole_runs(open_runs(find_files(path), choice))
    sample = sample_of(runs)
    usual = usual_size(sample)
    land = np.asarray(missing_in(sample, usual).all(0))
    if land.all():
        raise UserError(f"{runs[0].source} holds no values, but only fill values or NaN.")
    written = [_written_rows(run, land, usual) for run in runs]
    _report_unwritten(runs, written)
    pieces, starts, intervals, dates = [], [], [], None
    for run, usable in zip(runs, written, strict=True):
        times, origin, dates = run.clock.own() if run.clock else (None, None, None)
        stretches, interval = _stretches(run, times, usable)
        pieces += [run.cut(rows) for rows in stretches]
        starts += [np.nan if times is None else (origin or 0) + times[x.start] for x in stretches]
        intervals.append((run.source, interval))
    if not pieces:
        raise UserError(
            f"{runs[0].source} has too few rows: no unbroken run has {MIN_ROWS}. Training needs "
            "far more, so record a longer run."
        )
    dt, dates = common_interval(intervals, dt, dates)
    if dt is None:
        raise UserError(f"{runs[0].source} has no times. Give the interval, as system.dt=0.01.")
    return _record(pieces, dt, np.array(starts), dates, land)


def _record(
    runs: list[StoredRun], dt: float, starts: Floats, dates: Dates | None, land: Mask
) -> FieldRecord:
    timed = bool(np.isfinite(starts).all())
    starts = starts / dates.unit if dates else starts
    labels = replace(labels_of(runs[0]), dates=dates, start=float(starts[0]) if timed else 0.0)
    if land.any():
        runs = [replace(run, land=land) for run in runs]
    return FieldRecord(runs, dt, starts.tolist() if timed else None, labels, land)


def _written_rows(run: StoredRun, land: Mask, usual: float) -> Mask:
    """Which rows have a value everywhere but on `land`."""
    found = [(missing_in(run[rows], usual) & ~land).any(1) for rows in run.blocks()]
    return np.asarray(~np.concatenate(found))


def _report_unwritten(runs: list[StoredRun], written: list[Mask]) -> None:
    lost, rows = sum(int((~x).sum()) for x in written), sum(map(len, runs))
    if not lost:
        return
    run, usable = next((run, x) for run, x in zip(runs, written, strict=True) if not x.all())
    where = f"{run.source}, row {usable.argmin()}: a value is missing, unwritten or infinite"
    if lost > MOST_LOST * rows:
        raise UserError(
            f"{where}, as in {lost:,} of the {rows:,} rows. A point may be missing always, as land "
            "is, but not come and go. Fill such points in, or mask them at all times."
        )
    notice(f"{where}. Left out {lost} such row(s), splitting the run there.")


def _stretches(
    run: StoredRun, times: Floats | None, usable: Mask
) -> tuple[list[slice], Interval | None]:
    """The unbroken stretches of a `run`'s `usable` rows, and the interval of its `times`."""
    rows = np.flatnonzero(usable if times is None else usable & np.isfinite(times))
    joined, interval = np.diff(rows) == 1, None
    if times is not None and joined.any():
        try:
            sampling = analyse(times[rows], joined)
        except BadTimes as error:
            cause = str(error).partition(". ")[0]
            raise UserError(
                f"{run.source}, row {rows[error.row]}: {cause}. Fields must be saved in order, at "
                "a fixed interval. To ignore the times, give system.time_column=false system.dt=…"
            ) from None
        if (breaks := sampling.gaps | sampling.restarts).any():
            notice(
                f"{run.source}, row {rows[breaks.argmax() + 1]}: time has a gap, or starts again. "
                f"Split the rows at {breaks.sum()} such place(s)."
            )
        joined, interval = joined & ~breaks, sampling.interval
    parts = np.split(rows, np.flatnonzero(~joined) + 1)
    return [slice(int(x[0]), int(x[-1]) + 1) for x in parts if len(x) >= MIN_ROWS], interval

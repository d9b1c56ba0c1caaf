"""Cut a table's rows into unbroken, evenly sampled trajectories."""

from typing import NamedTuple

import numpy as np

from dynlearn.errors import UserError, notice
from dynlearn.systems.records.clock import Clock
from dynlearn.systems.records.interval import Interval
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.roles import Roles
from dynlearn.systems.records.sampling import BadTimes, Uneven, analyse
from dynlearn.systems.records.table import Floats, Ints, Mask, Sheet
from dynlearn.systems.records.uneven import resample

MIN_ROWS = 3  # the fewest that can show a step to be even
WORST_INTERPOLATION = 0.3  # in standard deviations; beyond it the rows lie on no smooth curve


class Pieces(NamedTuple):
    """The trajectories of a table."""

    states: list[Floats]  # each [time, d]
    interval: Interval | None  # None if there are no times
    starts: list[float] | None  # the time of each one's first row


def find_pieces(table: Sheet, roles: Roles, options: Options | None = None) -> Pieces:
    """Cut a `table`, whose columns have these `roles`, wherever its rows do not follow each other.

    Rows at uneven times are refused, unless the `options` ask for them to be interpolated.
    """
    clock = roles.clock
    rows = np.argsort(roles.runs, kind="stable")
    known = np.isfinite(roles.states)
    usable = np.asarray(known.all(axis=1))
    if clock:
        timed = np.isfinite(clock.values)
        usable &= timed
        # A row with nothing in it is a blank line. If a state was lost there, the times tell.
        rows = rows[(timed | known.any(axis=1))[rows]]
    if len(lost := np.sort(rows[~usable[rows]])):
        bad = np.flatnonzero(~known[lost[0]])
        column = roles.columns[bad[0]] if len(bad) else clock.column if clock else None
        missing = f"{table.place(int(lost[0]), column)}: a value is missing or infinite"
        if not usable.any():
            raise UserError(f"{missing}, as in every row. Choose full columns with `columns`.")
        notice(f"{missing}. Left out {len(lost)} such row(s), splitting the trajectory there.")

    positions = np.flatnonzero(usable[rows])
    rows = rows[positions]
    joined = (np.diff(positions) == 1) & (np.diff(roles.runs[rows]) == 0)
    interval = None
    if clock and joined.any():
        try:
            joined, interval = _follow_clock(table, clock, rows, joined)
        except BadTimes as error:
            if (
                options
                and options.uneven == "interpolate"
                and isinstance(error, Uneven)
                and clock.is_time
            ):
                cuts = np.split(rows, np.flatnonzero(~joined | error.restarts) + 1)
                stretches = [(clock.values[x], roles.states[x]) for x in cuts]
                return _interpolated(table, stretches, options)
            escape = "" if clock.is_time else " To ignore this counter, set `time_column` to false."
            place = table.place(int(rows[error.row]), clock.column)
            raise UserError(f"{place}: {error}{escape}") from None

    pieces = np.split(rows, np.flatnonzero(~joined) + 1)
    longest = max(map(len, pieces))
    if longest < MIN_ROWS:
        raise UserError(
            f"{table.source} has too few rows: its longest unbroken trajectory has {longest}. "
            f"Reading needs {MIN_ROWS} and training far more, so record a longer run."
        )
    alone = rows[~(np.append(joined, False) | np.append(False, joined))]
    if len(alone):
        notice(
            f"{table.place(int(alone.min()))} has no neighbour in its trajectory. "
            f"Left out {len(alone)} such row(s)."
        )
    pieces = [piece for piece in pieces if len(piece) > 1]
    starts = [float(clock.values[x[0]]) for x in pieces] if clock and interval else None
    return Pieces([roles.states[x] for x in pieces], interval, starts)


def _interpolated(table: Sheet, stretches: list[tuple[Floats, Floats]], options: Options) -> Pieces:
    found = resample(stretches, len(list(options.inputs or ())), options.dt)
    if found is None or found.error > WORST_INTERPOLATION or max(map(len, found.pieces)) < MIN_ROWS:
        raise UserError(
            f"{table.source}: the sampling is uneven, and the rows are too few or too far apart to "
            "interpolate. Sample more densely, or at a fixed interval (t_eval in solve_ivp)."
        )
    notice(
        f"{table.source}: the times are uneven, so the rows were interpolated onto steps of "
        f"{found.dt:g}. A row that is left out is recovered to within {found.error:.2g} standard "
        "deviations. `dt` sets the step."
    )
    kept = [i for i, x in enumerate(found.pieces) if len(x) > 1]
    starts = [found.starts[i] for i in kept]
    return Pieces([found.pieces[i] for i in kept], Interval(found.dt), starts)


def _follow_clock(
    table: Sheet, clock: Clock, rows: Ints, joined: Mask
) -> tuple[Mask, Interval | None]:
    sampling = analyse(clock.values[rows], joined)
    subject = "time" if clock.is_time else "the row count"
    for breaks, event in ((sampling.gaps, "has a gap"), (sampling.restarts, "starts again")):
        if breaks.any():
            place = table.place(int(rows[np.argmax(breaks) + 1]), clock.column)
            notice(f"{place}: {subject} {event}. Split the rows at {breaks.sum()} such place(s).")
    if sampling.coarse:
        notice(
            f"{table.source}: the times were read as rounded multiples of "
            f"{sampling.interval.value:.6g}. With so few digits, rows lost at regular intervals "
            "would look the same: print more digits to be sure."
        )
    return (
        joined & ~sampling.gaps & ~sampling.restarts,
        sampling.interval if clock.is_time else None,
    )

"""Finding a record's bad rows: a stale start, dropouts, clipped peaks, spikes and splices.

A short fault is bridged: its values are replaced by those that best fit the rows on both sides.
Any other breaks the record.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from dynlearn.optimizers.shooting.predictor import Predictor, fit_predictor

KINDS = ("stale start", "dropout", "clipped peak", "spike", "splice")
WILD = 30  # spreads from the middle, as a code for a missing value is. No rule learns from these
SURPRISE = 6  # typical errors, which normal noise reaches once in 500 million rows
LEAST_SURPRISE = 0.05  # in spreads; the robust loss copes with less, and clean data have less
NEIGHBOURS, MOST_COMPARED = 8, 50_000  # rows with a like past, which show the usual error there
FURTHER_PAST = 12  # rows
UNLIKE = 3  # times as far from theirs as its past is, must a bad row be
SHORTEST_STUCK, STUCK = 4, 3  # rows; and times the longest usual run of one value
FEWEST_PEAKS, PILED = 3, 4  # at a limit; and times as many rows there as at the next values
LONGEST_SPIKE, LONGEST_BRIDGE = 3, 32  # rows
SPLICE_ROWS = 3  # are left out, since a small jump may be noticed late
STALE_ROWS, STALE_SHARE = 200, 0.05  # a first stretch within both, before a break, is a leftover
STALE_JUMP = 0.3  # in spreads; a smooth transient is predicted better than that
# More than these shares of the rows are no accidents, but how the system moves.
MOST_SPIKES, MOST_SPLICES, FEW = 0.05, 0.002, 5


@dataclass(frozen=True)
class Fault:
    """Some successive bad rows. They are counted from 0, through all the records as read."""

    kind: str  # one of `KINDS`
    first: int
    count: int
    column: int  # in which it shows most
    bridged: bool


@dataclass(frozen=True)
class Screened:
    """Records without their bad rows."""

    records: list[np.ndarray]  # each `[rows, columns]`; a single row of NaN marks each break
    faults: list[Fault]
    restless: int | None = None  # a column with too many jumps to be faults. They were all kept

    @property
    def pieces(self) -> list[np.ndarray]:
        """The unbroken stretches of the records."""
        return [x[a:b] for x in self.records for a, b in stretches(np.isfinite(x[:, 0]))]

    def summary(self) -> str:
        """How many faults there are of each kind, in words."""
        counts = {kind: sum(x.kind == kind for x in self.faults) for kind in KINDS}
        return ", ".join(f"{n} {kind}{'s' * (n > 1)}" for kind, n in counts.items() if n)


def stretches(mask: np.ndarray) -> list[tuple[int, int]]:
    """The first place and the end of each run of True in a `[rows]` `mask`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def screen(records: list[np.ndarray], predicted: int) -> Screened:
    """Find the bad rows of some records, and bridge them or cut them out.

    The result depends on the data alone, so a resumed run and an evaluation get the same rows.

    Args:
        records: Each `[rows, columns]`, finite and evenly sampled.
        predicted: So many of the first columns are examined. The rest are inputs.
    """
    gap = np.full((1, records[0].shape[1]), np.nan)
    raw = np.concatenate([part for x in records for part in (x, gap)])
    low, middle, high = np.nanquantile(raw, [0.05, 0.5, 0.95], axis=0)
    spread = np.where(high > low, (high - low) / 3.3, np.nanstd(raw, axis=0))
    rows, ends = (raw - middle) / spread.clip(1e-300), np.flatnonzero(np.isnan(raw[:, 0]))
    stuck, limits = _stuck(rows[:, :predicted]), _at_limits(rows[:, :predicted])
    doubted = (stuck | (limits != 0) | (abs(rows[:, :predicted]) > WILD)).any(1)
    if (rule := fit_predictor(np.where(doubted[:, None], np.nan, rows), predicted)) is None:
        return Screened(records, [])
    search = _Search(rows.copy(), rule, ends)
    search.quiet_starts()
    search.clipped_peaks(limits)
    search.dropouts(stuck & (search.rows == rows)[:, :predicted])
    restless = search.surprises()
    search.leftovers()
    cleaned = np.where(search.rows == rows, raw, middle + spread * search.rows)
    kept = [_compact(x) for x in np.split(cleaned, ends + 1) if np.isfinite(x).any()]
    faults = [
        Fault(kind, first - int(np.searchsorted(ends, first)), end - first, column, bridged)
        for first, end, kind, column, bridged in sorted(search.found)
    ]
    return Screened(kept, faults, restless)


def screen_round(
    records: list[np.ndarray], predicted: int, angles: tuple[int, ...], period: float | None
) -> Screened:
    """`screen` for rows that may wrap. What does is examined as its sine and its cosine.

    Args:
        records: Each `[rows, columns]`, finite and evenly sampled.
        predicted: So many of the first columns are examined. The rest are inputs.
        angles: The places of those that are in radians.
        period: Of a forcing, if the last column is the time within it.
    """
    columns, timed = records[0].shape[1], period is not None
    circles = [*angles, *[columns - 1] * timed]
    rates = np.array([1.0] * len(angles) + ([2 * np.pi / period] if period else []))
    # The cosines are put in after the predicted columns, the time's last since it is an input.
    cosines = predicted + np.arange(len(circles))

    def opened(rows: np.ndarray) -> np.ndarray:
        rows, phases = rows.copy(), rows[:, circles] * rates
        rows[:, circles] = np.sin(phases)
        return np.hstack([rows[:, :predicted], np.cos(phases), rows[:, predicted:]])

    def closed(wide: np.ndarray) -> np.ndarray:
        rows = np.delete(wide, cosines, 1)
        rows[:, circles] = np.arctan2(rows[:, circles], wide[:, cosines]) / rates
        if period is not None:
            rows[:, -1] %= period
        return rows

    found = screen([opened(x) for x in records], predicted + len(angles))
    owners = [*range(predicted), *angles]
    return Screened(
        [closed(x) for x in found.records],
        [replace(x, column=owners[x.column]) for x in found.faults],
        None if found.restless is None else owners[found.restless],
    )


def _compact(rows: np.ndarray) -> np.ndarray:
    """Without NaN at either end, and with one such row for each break."""
    known = np.isfinite(rows).all(1)
    rows = rows[known | np.append(False, known[:-1])]
    return rows if np.isfinite(rows[-1]).all() else rows[:-1]


def _stuck(rows: np.ndarray) -> np.ndarray:
    """Which cells lie in a run of one value that is far longer than their column's usual ones."""
    found = np.zeros(rows.shape, bool)
    for column, mask in zip(rows.T, found.T, strict=True):
        lengths = np.diff(np.flatnonzero(np.r_[True, column[1:] != column[:-1], True]))
        least = max(SHORTEST_STUCK, STUCK * np.quantile(lengths, 0.99))
        mask[:] = np.repeat(lengths >= least, lengths)
    return found


def _at_limits(rows: np.ndarray) -> np.ndarray:
    """1 or −1 for the cells at a column's greatest or least value, if rows pile up there."""
    found = np.zeros(rows.shape, int)
    for column, marks in zip(rows.T, found.T, strict=True):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        for side in (1, -1) if len(values) > 8 else ():
            # Spikes may lie beyond the limit, so the outermost pile is taken.
            inward, tally = values[::-side], counts[::-side]
            usual = np.convolve(tally, np.ones(4) / 4)[4 : len(tally)]
            outer = (tally.cumsum() - tally)[:-4] < MOST_SPLICES * 5 * len(column)
            piles = np.flatnonzero(outer & (tally[:-4] > PILED * usual))
            if len(piles) and len(stretches(at := column == inward[piles[0]])) >= FEWEST_PEAKS:
                marks[at] = side
    return found


class _Search:
    """Goes through `rows` in spreads, and mends them in place. A row of NaN ends each record."""

    def __init__(self, rows: np.ndarray, rule: Predictor, ends: np.ndarray) -> None:
        self.rows, self.rule, self.lead, self.own = rows, rule, rule.lead, len(rule.typical)
        self.records = list(zip([0, *(ends[:-1] + 1).tolist()], ends.tolist(), strict=True))
        self.limit = np.maximum(SURPRISE * rule.typical, LEAST_SURPRISE)
        self.errors = rule.errors(rows)
        self.found: list[tuple[int, int, str, int, bool]] = []

    def _replace(self, first: int, end: int, kind: str, column: int, by: np.ndarray | None) -> None:
        """Put other rows in the place of these, or else a break."""
        self.rows[first:end] = np.nan if by is None else by
        begin = max(first - self.lead, 0)
        errors = self.rule.errors(self.rows[begin : end + self.lead])
        self.errors[first : end + self.lead] = errors[first - begin :]
        self.found.append((first, end, kind, column, by is not None))

    def _bridge(self, first: int, unknown: np.ndarray, after: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows to stand for these, and each column's largest error then; infinite if none do.

        Args:
            first: The place of the first.
            unknown: Which of their cells are to be filled, `[count, predicted columns]`.
            after: So many of the next rows are fitted too, if the record has them.
        """
        lead, count = self.lead, len(unknown)
        near = self.rows[max(first - lead, 0) : first + count + after]
        near = near[: np.append(np.isnan(near).any(1), True).argmax()]
        if first < lead or len(near) <= lead + count or count > LONGEST_BRIDGE:
            return unknown, np.full(self.own, np.inf)
        cells = np.zeros(near.shape, bool)
        cells[lead : lead + count, : self.own] = unknown
        near = self.rule.filled(near, cells)
        return near[lead : lead + count], abs(self.rule.errors(near)[lead:]).max(0)

    def quiet_starts(self) -> None:
        """A record that begins by holding still, for far longer than it ever does again."""
        for first, end in self.records:
            rows = self.rows[first:end, : self.own]
            ranges = np.maximum.accumulate(rows) - np.minimum.accumulate(rows)
            for band in (0, SURPRISE * self.rule.typical):  # exactly, or to within the noise
                count = int((ranges <= band).all(1).sum())
                if not 2 * SHORTEST_STUCK <= count < len(rows) / 2:
                    continue
                top, bottom = (
                    f(rows[count:], 2 * count // 3, 0) for f in (maximum_filter1d, minimum_filter1d)
                )
                if not (top - bottom <= band).all(1)[count:-count].any():
                    self._replace(first, first + count, "stale start", 0, None)
                    break

    def clipped_peaks(self, limits: np.ndarray) -> None:
        """Rows at a limit, which the series was about to cross. A floor that it nears is none."""
        limits = limits * np.isfinite(self.rows[:, : self.own])
        for column, side in {(int(c), int(limits[r, c])) for r, c in np.argwhere(limits)}:
            at = limits[:, column] == side
            overshoot = -side * self.errors[[first for first, _ in stretches(at)], column]
            if not np.mean(overshoot[np.isfinite(overshoot)] > 0) > 2 / 3:
                limits[at, column] = 0
        peaks = stretches(limits.any(1))
        next_firsts = [first for first, _ in peaks[1:]] + [len(limits)]
        for (first, end), following in zip(peaks, next_firsts, strict=False):
            sides, measured = limits[first:end], self.rows[first:end, : self.own]
            rows, errors = self._bridge(first, sides != 0, min(self.lead, following - end))
            if found := np.isfinite(errors).all():
                beyond = sides * (rows[:, : self.own] - measured)
                rows[:, : self.own] = measured + sides * beyond.clip(0)
            column = int(abs(sides).sum(0).argmax())
            self._replace(first, end, "clipped peak", column, rows if found else None)

    def dropouts(self, stuck: np.ndarray) -> None:
        """Runs of one value that begin or end abruptly, as a system that comes to rest does not."""
        for first, end in stretches(np.asarray(stuck.any(1))):
            if (abs(self.errors[[first, end]]) <= self.limit).all():
                continue
            rows, errors = self._bridge(first, stuck[first:end], self.lead)
            fits = end - first <= self.lead and (errors <= self.limit).all()
            column = int(stuck[first:end].sum(0).argmax())
            self._replace(first, end, "dropout", column, rows if fits else None)

    def _limit_at(self, row: int) -> np.ndarray:
        """The largest error that this row may have, by the rows whose past is most like its own.

        Where a system is hard to predict, those have large errors too. A row is beyond suspicion
        if one of them went on as it did, or if no past is like its own.
        """
        # The past is longer than the rule's, which may be too short for the rarest events.
        lead = min(3 * self.lead, self.lead + FURTHER_PAST, row)
        lead = int(np.isfinite(self.rows[row - lead : row + 1, 0])[-2::-1].cumprod().sum())
        stride = math.ceil(len(self.rows) / MOST_COMPARED)
        pasts = sliding_window_view(self.rows[:-1], lead, axis=0)[::stride].swapaxes(1, 2)
        places = np.arange(lead, len(self.rows), stride)
        distances = np.square(pasts - self.rows[row - lead : row]).sum((1, 2))
        distances[(abs(places - row) <= lead) | np.isnan(self.errors[places, 0])] = np.inf
        nearest = places[np.argpartition(distances, NEIGHBOURS)[:NEIGHBOURS]]
        usual = np.sort(abs(self.errors[nearest]), axis=0)[-2]  # the largest may be another spike
        gaps = abs(self.rows[nearest] - self.rows[row])[:, : self.own].min(0)
        strange = np.sqrt(np.sort(distances)[NEIGHBOURS - 1] / pasts[0].size)
        return np.where(gaps > UNLIKE * strange, np.fmax(self.limit, SURPRISE * usual), np.inf)

    def surprises(self) -> int | None:
        """Rows that are far from their prediction: spikes if the series goes on, else splices.

        Returns:
            None; or, if there are too many to be faults, the column with most. All then stay.
        """
        before = self.rows.copy(), self.errors.copy(), list(self.found)
        most = {"spike": MOST_SPIKES * len(self.rows), "splice": MOST_SPLICES * len(self.rows)}
        columns: dict[str, list[int]] = {kind: [] for kind in most}
        for row in range(len(self.rows)):
            if not (abs(self.errors[row]) > self.limit).any():
                continue
            limit = self._limit_at(row)
            excess = abs(self.errors[row]) / limit
            if excess.max() <= 1:
                continue
            column, kind = int(excess.argmax()), "splice"
            limit = np.where(np.isfinite(limit), limit, self.limit)
            tries = [(count, self.lead) for count in range(1, LONGEST_SPIKE + 1)]
            for count, after in [*tries, (1, 2)]:  # the last, if another spike follows soon
                rows, errors = self._bridge(row, np.ones((count, self.own), bool), after)
                if (errors <= limit).all():
                    kind = "spike"
                    self._replace(row, row + count, kind, column, rows)
                    break
            else:
                first = row + 1 - min(SPLICE_ROWS, self.lead + 1)
                self._replace(first, row + 1, kind, column, None)
            columns[kind].append(column)
            if len(columns[kind]) > max(most[kind], FEW):
                self.rows, self.errors, self.found = before
                return int(np.bincount(columns[kind]).argmax())
        return None

    def leftovers(self) -> None:
        """A short first stretch that ends in a break is what the buffer held before the record.

        It may be unlike all the rest, which excused its jump. Here any jump counts that is larger
        than the record's later ones.
        """
        for first, end in self.records:
            reach = first + int(min(STALE_ROWS, STALE_SHARE * (end - first)))
            sizes = np.nan_to_num(abs(self.errors[first:end])).max(1)
            later = np.quantile(sizes[reach - first :], 0.999)
            jumps = np.flatnonzero(sizes[: reach - first] > max(2 * later, STALE_JUMP))
            breaks = [
                stop
                for start, stop, kind, _, bridged in self.found
                if first <= start <= reach and kind != "clipped peak" and not bridged
            ]
            stops = (first + 1 + jumps).tolist() + breaks
            if stops:
                self.found = [x for x in self.found if not first <= x[0] < max(stops)]
                self._replace(first, max(stops), "stale start", 0, None)

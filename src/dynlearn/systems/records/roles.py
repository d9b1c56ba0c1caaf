"""Give each column of a table its role: trajectory id, clock, coordinate or none."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynlearn.errors import UserError, notice
from dynlearn.systems.records import names
from dynlearn.systems.records.calendar import unnamed_dates
from dynlearn.systems.records.cells import holds_words, to_numbers
from dynlearn.systems.records.clock import Clock, find_clock, restarts_with
from dynlearn.systems.records.missing import without_codes
from dynlearn.systems.records.options import Key, Options
from dynlearn.systems.records.table import Floats, Ints, Sheet, listing

# Shares of the steps on which a column keeps its value: alone, and where another keeps moving.
_HELD, _HELD_BESIDE_OTHERS = 0.9, 0.45


@dataclass(frozen=True)
class Roles:
    runs: Ints  # for each row, the number of its trajectory
    clock: Clock | None
    columns: list[int]  # the coordinates, and then any inputs
    states: Floats


def assign_roles(table: Sheet, options: Options) -> Roles:
    """Find a table's ids, clock and coordinates, with a notice for each column left out."""
    chosen = _listed(table, "columns", options.columns)
    inputs = _listed(table, "inputs", options.inputs)
    filled = [i for i, values in enumerate(table.columns) if pd.notna(values).any()]
    free = [i for i in filled if i not in chosen + inputs]

    id_column = _id_column(table, free, options)
    runs = _runs(table, id_column)
    free = [i for i in free if i != id_column]
    clock, taken = find_clock(table, free, runs, options)
    if options.columns is None:
        chosen = [i for i in free if i not in taken and not holds_words(table.columns[i])]
        used = {*chosen, *inputs, id_column, clock.column if clock else None}
        _report_unused(table, used, filled, taken)
    if not (chosen := [i for i in chosen if i not in inputs]):
        others = "time, id and `inputs`" if inputs else "time and id"
        raise UserError(
            f"{table.source} has no column of numbers besides {others}. "
            "Add the coordinates, or name them with `columns`."
        )
    states = np.column_stack([to_numbers(table, i) for i in chosen + inputs])
    states = without_codes(table, chosen + inputs, states, options.missing)
    if options.columns is None:
        _report_labels(table, chosen, states[:, : len(chosen)])
    return Roles(runs, clock, chosen + inputs, states)


def _listed(table: Sheet, option: str, keys: Iterable[Key] | None) -> list[int]:
    columns = [table.find(key, option) for key in keys or []]
    if len(set(columns)) < len(columns):
        raise UserError(f"`{option}` is {keys}, with a repeat. List each column once.")
    return columns


def _id_column(table: Sheet, free: list[int], options: Options) -> int | None:
    if options.id_column is False:
        return None
    if options.id_column is not None:
        return table.find(options.id_column, "id_column")
    # An `id` that differs in every row numbers the rows, not the trajectories.
    found = {
        i: codes
        for i in free
        if names.is_id(table.name(i))
        if (codes := pd.factorize(table.columns[i])[0]).max() + 1 < 0.75 * table.rows
    }
    varying = [i for i, codes in found.items() if codes.max() > 0] or list(found)
    if any(not np.array_equal(found[i], found[varying[0]]) for i in varying):
        raise UserError(
            f"{table.source}: each of {listing([table.name(i) for i in varying])} may tell the "
            "trajectories apart. Set `id_column` to one, and list the coordinates in `columns`."
        )
    return varying[0] if varying else _unnamed_id(table, free, options)


def _unnamed_id(table: Sheet, free: list[int], options: Options) -> int | None:
    """A first column of labels, before a time that starts again with each."""
    if free[:2] != [0, 1] or table.name(0) or table.times is not None or table.run_length:
        return None
    runs, labels = pd.factorize(table.columns[0])
    if options.time_column is False or not 0 < len(labels) <= table.rows / 3:
        return None
    if unnamed_dates(table, free) or not restarts_with(table, 1, runs):
        return None
    notice(
        f"{table.source}: {table.label(0)} was read as the number of the trajectory, of which "
        f"there are {len(labels)}. If it is a coordinate, set `id_column` to false."
    )
    return 0


def _runs(table: Sheet, column: int | None) -> Ints:
    blocks = np.arange(table.rows) // (table.run_length or table.rows)
    if column is None:
        return blocks
    codes, labels = pd.factorize(table.columns[column])
    if (codes < 0).any():
        blank = np.logical_and.reduce([pd.isna(values) for values in table.columns])
        if len(rows := np.flatnonzero((codes < 0) & ~blank)):
            raise UserError(
                f"{table.place(int(rows[0]), column)}: the trajectory's id is missing. "
                "Fill it in on every row."
            )
        codes = pd.Series(codes).where(codes >= 0).ffill().fillna(0).to_numpy(np.int64)
    spelled = [unicodedata.normalize("NFKC", str(label)).strip() for label in labels]
    merged = pd.factorize(np.array(spelled, dtype=object))[0]
    return np.asarray(blocks * len(labels) + merged[codes], dtype=np.int64)


def _report_unused(
    table: Sheet, used: set[int | None], filled: list[int], taken: list[int]
) -> None:
    reasons: dict[str, list[str | int]] = {}
    for i in range(len(table.columns)):
        # A nameless index or a separator at the end of each line is no news.
        if i in used or (not table.name(i) and (i in taken or i not in filled)):
            continue
        reason = "empty" if i not in filled else "a time or a counter" if i in taken else "text"
        reasons.setdefault(reason, []).append(table.name(i) or i)
    for reason, columns in reasons.items():
        notice(
            f"{table.source}: column {listing(columns)} is {reason} and was left out of the state. "
            "`columns` and `id_column` say what to use."
        )


def _report_labels(table: Sheet, columns: list[int], states: Floats) -> None:
    """A column that seldom changes is more likely an input or an id than a coordinate."""
    held, steps = np.sum(states[1:] == states[:-1], axis=0), len(states) - 1
    share = _HELD_BESIDE_OTHERS if held.min() < (1 - _HELD) * steps else _HELD
    still = held > max(share * steps, 5)
    if labels := [table.name(i) or i for i, flag in zip(columns, still, strict=True) if flag]:
        notice(
            f"{table.source}: column {listing(labels)} hardly changes, but was read as a "
            "coordinate. If it drives the system, name it in `inputs`. Otherwise set `id_column` "
            "to it, or leave it out with `columns`."
        )

"""Tell a run that goes on from one file to the next from several runs."""

import numpy as np

from dynlearn.systems.records.stored import StoredRun, joined

GAP = 1.5  # a step this many times the usual one has skipped a row
JUMP = 3  # times the change in the steps beside it: such a step leads to another run


def whole_runs(files: list[list[StoredRun]]) -> list[StoredRun]:
    """The runs of some `files`, each joined to the one whose times and states it continues."""
    clock = files[0][0].clock
    clocks = [runs[0].clock for runs in files]
    if clock is None or None in clocks or len(set(map(len, files))) > 1:
        return [run for runs in files for run in runs]
    times = [x.like(clock) for x in clocks if x is not None]
    order = sorted(range(len(files)), key=lambda i: times[i][0])
    if not (np.diff(np.concatenate([times[i][[0, -1]] for i in order]))[1::2] > 0).all():
        order = list(range(len(files)))  # they overlap, so their names give the order
    steps = np.diff(np.concatenate([times[i] for i in order]))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    chains = [[order[0]]]
    for before, after in zip(order, order[1:], strict=False):
        on_time = 0 < times[after][0] - times[before][-1] <= GAP * usual
        if on_time and not _jumps(files[before][0], files[after][0]):
            chains[-1].append(after)
        else:
            chains.append([after])
    members = range(len(files[0]))
    return [joined([files[i][member] for i in chain]) for chain in chains for member in members]


def _jumps(before: StoredRun, after: StoredRun) -> bool:
    last, first = before[-3:], after[:3]
    changes = np.sqrt(np.nansum(abs(np.diff(np.vstack([last, first]), axis=0)) ** 2, 1))
    beside = np.delete(changes, len(last) - 1)
    return len(beside) > 1 and bool(changes[len(last) - 1] > JUMP * beside.max())

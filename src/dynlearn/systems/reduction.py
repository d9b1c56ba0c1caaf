"""Finds the leading modes of long runs of large states, which it reads a few rows at a time."""

import math
import mmap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.linalg import qr
from scipy.linalg.blas import dgemm

from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.sampling import held_out
from dynlearn.errors import UserError, notice
from dynlearn.progress import Progress, silent
from dynlearn.systems.mesh import Mesh
from dynlearn.systems.simulators.states import Layout

BLOCK_NUMBERS = 8_000_000  # that are read at once
SKETCH_NUMBERS = 50_000_000  # of all the modes that are tried
TRIED, SPARE = 160, 8  # modes; the last few of a randomized sketch are not accurate
PASSES = 3  # of subspace iteration, after which the modes hold 99.9% of what exact ones would
ENOUGH = 0.003  # of the held-out variance may be left out
FILLED = 1 / 3  # of its variance must a mode keep on held-out steps, or it fits a few states alone
ROUNDING = 1e-14  # of the variance: a mode with less is made of rounding errors
MOST_MODES = 64  # that `auto` takes


def _forget(block: Any) -> None:
    """Hand back the pages of a mapped file, which otherwise count as this process's memory."""
    while (base := getattr(block, "base", None)) is not None:
        block = base
    if isinstance(block, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        block.madvise(mmap.MADV_DONTNEED)


@dataclass(frozen=True)
class Snapshots:
    """Some `runs` of flat states, each of which gives `[n, dim]` or more for a slice of rows."""

    runs: Sequence[Any]
    dim: int
    tick: Any

    def blocks(self) -> Iterator[tuple[ndarray, ndarray]]:
        """Yield copies of `[n, dim]` rows in order, and which of them are held out."""
        size = max(BLOCK_NUMBERS // self.dim, 1)
        for run in self.runs:
            held = held_out(len(run))
            for first in range(0, len(run), size):
                rows = run[first : first + size]
                yield np.array(rows[:, : self.dim], float), held[first : first + size]
                _forget(rows)
                self.tick(len(rows))

    def moments(self) -> tuple[ndarray, ndarray]:
        """Each number's mean and variance, which are NaN on a constant mask."""
        origin, sums, count = None, np.zeros((2, self.dim)), 0
        for rows, _ in self.blocks():
            origin = rows[0].copy() if origin is None else origin
            if (np.isfinite(rows) != ~np.isnan(origin)).any() or np.isnan(origin).all():
                raise UserError(
                    "The states have missing or infinite values, and not at the same points at "
                    "every time, as land is. Fill those gaps, or leave those times out."
                )
            rows -= origin
            sums += rows.sum(0), np.einsum("ij,ij->j", rows, rows)
            count += len(rows)
        shift = sums[0] / count
        return origin + shift, (sums[1] / count - shift**2).clip(0)

    def anomalies(self, mean: ndarray, roots: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        """As `blocks`, less the `mean` and times the `roots` of the weights."""
        mask = np.flatnonzero(np.isnan(mean))
        for rows, held in self.blocks():
            rows -= mean
            rows[:, mask] = 0
            rows *= roots
            yield rows, held


def _inner_product(mesh: Mesh, mean: ndarray, variance: ndarray) -> ndarray:
    """Weights `[dim]` under which each field has an equal share of a total variance of one."""
    masses = np.where(np.isnan(mean), 0, mesh.masses)

    def of_fields(values: ndarray) -> ndarray:
        totals = np.bincount(mesh.field_of, masses * np.nan_to_num(values))
        return totals / np.bincount(mesh.field_of, masses).clip(1e-300)

    spreads, sizes = of_fields(variance), of_fields(mean**2)
    if not (spreads > 1e-18 * sizes).any():
        raise UserError(
            "The state is at rest, so it has no modes and there is nothing to learn. Start from "
            "another system.u0, or set system.transient=0 to learn the way."
        )
    # A field that stands still has only rounding errors, which must not be magnified.
    spreads = np.maximum(spreads, 1e-12 * sizes + 1e-24 * spreads.max())
    weights = masses / (np.bincount(mesh.field_of, masses).clip(1e-300) * spreads)[mesh.field_of]
    return weights / np.sum(weights * np.nan_to_num(variance))


def _subspace(data: Snapshots, mean: ndarray, roots: ndarray, size: int) -> ndarray:
    """Orthonormal columns `[dim, size]` that span the leading modes of the steps not held out."""
    draw, columns = np.random.default_rng(0), None
    for _ in range(PASSES):
        sketch = np.zeros((data.dim, size), order="F")
        for rows, held in data.anomalies(mean, roots):
            mix = draw.standard_normal((len(rows), size)) if columns is None else rows @ columns
            mix[held] = 0
            sketch = dgemm(1, rows.T, mix, 1, sketch, overwrite_c=True)
        del columns  # before the next is made
        columns = qr(sketch, overwrite_a=True, mode="economic", check_finite=False)[0]
    assert columns is not None
    return columns


def _chosen(variances: ndarray, held: ndarray, left_out: ndarray, most: int) -> int:
    """The fewest modes that leave out little of the held-out steps, less those not filled."""
    count = min(int(np.sum(left_out > ENOUGH)), most, int(np.sum(variances > ROUNDING)))
    while count > 1 and held[count - 1] < FILLED * variances[count - 1]:
        count -= 1
    return max(count, 1)


def _require_filled(count: int, variances: ndarray, held: ndarray, left_out: ndarray) -> None:
    better = _chosen(variances, held, left_out, count)
    if count > (rank := int(np.sum(variances > ROUNDING))):
        raise UserError(
            f"system.reduce={count}: the states span only {rank} modes. Use system.reduce={better}."
        )
    if held[count - 1] < FILLED * variances[count - 1] or left_out[count - 1] < ENOUGH / 30:
        notice(
            f"system.reduce={count} takes modes that the states hardly fill, in which a model may "
            f"blow up. system.reduce={better} is safer."
        )


def find_modes(
    runs: Sequence[Any],
    layout: Layout,
    count: int | None = None,
    weights: Any = None,
    nodes: Any = None,
    most: int = MOST_MODES,
    progress: Progress = silent,
) -> tuple[Modes, list[ndarray]]:
    """Find the leading modes by randomized subspace iteration, which reads the runs five times.

    Args:
        runs: Each has a length, and gives flat states `[n, dim]` for a slice of rows. Any further
            columns are ignored. Numbers that are NaN in every state are a mask.
        layout: Of the states.
        count: How many modes. None chooses on held-out steps.
        weights: `system.weights`: each point's or each unknown's mass, as an array or a file.
        nodes: `system.nodes`: where the points lie, likewise.
        most: The most modes that may be chosen.
        progress: Shows a bar.

    Returns:
        The modes, and the coefficients `[time, count]` of each run.
    """
    mesh, rows = Mesh.of(layout, weights, nodes), sum(map(len, runs))
    room = min(TRIED, SKETCH_NUMBERS // layout.dim)
    size = min(max(room, (count or min(most, room)) + SPARE), rows, layout.dim)
    with progress("Finding the modes", (PASSES + 2) * rows) as tick:
        data = Snapshots(runs, layout.dim, tick)
        mean, variance = data.moments()
        mean[layout.mask] = np.nan
        inner = _inner_product(mesh, mean, variance)
        roots = np.sqrt(inner)
        columns = _subspace(data, mean, roots, size)
        parts = [
            (x @ columns, np.einsum("ij,ij->i", x, x), held)
            for x, held in data.anomalies(mean, roots)
        ]
    projected, squares, held = map(np.concatenate, zip(*parts, strict=True))
    turn = np.linalg.svd(projected[~held], full_matrices=False)[2].T
    coefficients = projected @ turn
    variances, unseen = (np.mean(coefficients[x] ** 2, 0) for x in (~held, held))
    left_out = np.r_[1, 1 - unseen.cumsum() / squares[held].mean()].clip(0)
    if count is None:
        count = _chosen(variances, unseen, left_out, min(most, MOST_MODES))
    else:
        _require_filled(count, variances, unseen, left_out)
    basis = turn[:, :count].T @ columns.T
    basis *= np.divide(1, roots, out=np.zeros(layout.dim), where=roots > 0)
    form = layout.shape, layout.is_complex, mesh.field_count, mesh.fields_last
    modes = Modes(*form, mean, basis, inner, left_out, mesh.nodes)
    ends = np.cumsum(list(map(len, runs)))[:-1]
    return modes, np.split(np.ascontiguousarray(coefficients[:, :count]), ends)


def describe_modes(modes: Modes) -> str:
    """For a message."""
    return (
        f"Reduced {modes.dim:,} unknowns to {modes.count} modes, which leave out "
        f"{modes.left_out[modes.count]:.2%} of the held-out variance."
    )


def modes_needed(left_out: ndarray, share: float) -> float:
    """The fewest modes that leave out at most this `share`; infinite if too few were tried."""
    return int(np.argmax(left_out <= share)) if left_out.min() <= share else math.inf

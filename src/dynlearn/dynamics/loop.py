"""The compiled loop: many Runge–Kutta steps of a `Formula`, with no Python between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from dynlearn.dynamics._kernels import jit, loop_kernels
from dynlearn.dynamics._kernels.product import WIDEST
from dynlearn.dynamics.formula import Tables
from dynlearn.dynamics.integrator import Integrator

MOST_TERMS = 2000  # for more, as for wide layers, BLAS on a whole ensemble is the quicker
CALL_TERMS = 60_000  # as many take a block as long as it takes PyTorch to reach BLAS


@dataclass(frozen=True)
class Loop:
    """A formula under an explicit solver, with the weights that it had when this was made."""

    tables: Tables
    tableau: ndarray  # each row weighs the state, and then the slopes so far
    substeps: int = 1

    @classmethod
    def of(cls, tables: Tables | None, integrator: Integrator) -> "Loop | None":
        """The loop of this integrator's steps. None without tables, or without a tableau."""
        rows, h = integrator.tableau, integrator.h
        if tables is None or rows is None or not jit.ENABLED:
            return None
        tableau = [[1, *(h * x for x in row), *[0] * (len(rows) - len(row))] for row in rows]
        return cls(tables, np.array(tableau, tables.weights.dtype), integrator.substeps)

    @classmethod
    def of_rates(cls, tables: Tables | None) -> "Loop | None":
        """The loop whose one step replaces a state by its rates. None if there are no tables."""
        if tables is None or not jit.ENABLED:
            return None
        return cls(tables, np.array([[0, 1]], tables.weights.dtype))

    @property
    def cost(self) -> int:
        """Roughly, the multiplications in one member's step."""
        tables = self.tables
        network = int(tables.sizes[:-1] @ (tables.sizes[1:] + 8)) * len(tables.sites)
        others = 4 * (len(tables.terms) + len(tables.sources))
        return (network + others) * len(self.tableau) * self.substeps

    def suits(self, members: int, k: int) -> bool:
        """Whether it beats taking one stage at a time, for an ensemble with k tangents.

        There a stencil fills the registers with sites, and takes many tangents at little cost.
        """
        tables, lanes = self.tables, self.tables.weights.shape[1]
        terms, blocks = len(tables.terms) * (1 + 4 * k), max(members / lanes, 1)
        narrow = tables.gated or tables.sizes.max() <= WIDEST  # a gated one has few inputs
        small = narrow and terms <= MOST_TERMS + CALL_TERMS / blocks
        return bool(small) and (len(tables.sites) < 2 or (members >= 4 * lanes and k < 2))

    def block(self, members: int) -> int:
        """How many members of such an ensemble advance side by side."""
        lanes = self.tables.weights.shape[1]
        fewest = lanes // 2 if len(self.tables.sites) else 2  # a network's units fill a line too
        return lanes if members >= fewest else 1

    @cached_property
    def _blanks(self) -> tuple[ndarray, ndarray, ndarray]:
        dtype, lanes = self.tableau.dtype, self.tables.weights.shape[1]
        return np.empty((0, 0, 0), dtype), np.empty(1, dtype), np.empty((1, lanes), dtype)

    def run(
        self,
        z: ndarray,
        steps: int = 1,
        kept: ndarray | None = None,
        every: int = 1,
        done: int = 0,
        driven: ndarray | None = None,
        extremes: ndarray | None = None,
        block: int | None = None,
    ) -> None:
        """Advance in place. A member that is not finite turns NaN. All arrays are contiguous.

        Args:
            z: `[batch, 1 + k, full]` states and tangents.
            steps: How many to take.
            kept: `[batch, moments, n]`. Moment i gets the first n coordinates after i·`every`
                steps, for i from 1.
            every: See `kept`.
            done: Steps that count as taken already, for `kept`.
            driven: `[batch, steps, n]`: what the last n coordinates are set to before each step.
            extremes: `[batch, 2, n]`. Gets the first n coordinates' least and greatest values.
            block: `block` of the whole ensemble, if this is a part of it.
        """
        blank, number, line = self._blanks
        loop_kernels.run(
            self.tables,
            self.tableau,
            number if (block or self.block(len(z))) == 1 else line,
            (self.substeps, done, steps, every),
            z,
            blank if driven is None else driven,
            blank if kept is None else kept,
            blank if extremes is None else extremes,
        )

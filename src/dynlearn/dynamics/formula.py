"""A field written out as data: the one description from which its compiled code is made."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dynlearn.dynamics._kernels.lanes import LINE_BYTES

PLAIN, SINE, COSINE, DISTANCE = range(4)
ONE = -1  # stands in a term for a factor that it lacks
# An input is (wave(rate·u[source]) − shift)·factor. Its derivative has `gain` for `rate`.
# A `DISTANCE` has |u[source] − kink| in the place of the wave.
CONSTANTS = ("rate", "gain", "shift", "factor", "kink")
INPUT = np.dtype([("source", int), ("wave", int), *((x, float) for x in CONSTANTS)])
# A term adds weight·input[a]·input[b] to the rate of the coordinate `target`.
TERM = np.dtype([("target", int), ("a", int), ("b", int), ("weight", float)])
# A limit keeps u[target] + dt·rate, the coordinate after a map's step, from running far beyond
# [low, high]: the rate is changed so that only the share `leak` of the excess is left.
LIMIT = np.dtype([("target", int), *((x, float) for x in ("low", "high", "dt", "leak"))])


@dataclass(frozen=True)
class Layers:
    """A tanh network, which at each site reads some inputs and adds to some rates."""

    reads: ndarray  # [sites, first layer]
    targets: ndarray  # [sites, last layer]
    scaling: ndarray  # [first layer + last layer, 2]: (x − shift)·factor in, y·factor + shift out
    matrices: Sequence[ndarray]  # each [1 + inputs, outputs]: the biases, then the weights
    # The one hidden layer has three blocks of units, a, b and c, and gives a·b·tanh(c). Its first
    # input is the number one, in the place of its biases.
    gated: bool = False

    @property
    def sizes(self) -> ndarray:
        """The units in each layer, from the inputs to the outputs."""
        return np.array([self.reads.shape[1], *(x.shape[1] for x in self.matrices)])


def gated_layers(forms: ndarray, weights: ndarray, constant: ndarray) -> Layers:
    """constant + weights·(a·b·tanh(c)), as the rates of the first coordinates.

    Args:
        forms: `[3, units, 1 + inputs]`: a, b and c as linear forms of a one and the inputs.
        weights: `[outputs, units]`.
        constant: `[outputs]`.
    """
    spare = -forms.shape[1] % (LINE_BYTES // 4)  # each block fills whole lines, in any precision
    first = np.pad(forms, ((0, 0), (0, spare), (1, 0))).reshape(-1, 1 + forms.shape[2]).T
    last = np.vstack([constant, np.pad(weights.T, ((0, spare), (0, 0)))])
    reads, targets = np.arange(ONE, forms.shape[2] - 1)[None], np.arange(len(constant))[None]
    scaling = np.tile([0.0, 1.0], (reads.size + targets.size, 1))
    return Layers(reads, targets, scaling, (first, last), gated=True)


NO_LAYERS = Layers(np.empty((0, 0), int), np.empty((0, 0), int), np.empty((0, 2)), ())


class Tables(NamedTuple):
    """A formula in the precision and the order in which the kernels read it."""

    sources: ndarray  # [inputs, 2]: source and wave
    constants: ndarray  # [inputs, 5]: the `CONSTANTS`
    terms: ndarray  # [terms, 3]: target, 1 + a and 1 + b
    coefficients: ndarray
    sites: ndarray  # [sites, first layer + last layer]: 1 + what each reads, then its targets
    scaling: ndarray  # with the last layer's biases in its shifts
    sizes: ndarray  # of the layers
    weights: ndarray  # [lines, lanes]: each matrix in turn, cut into panels one line wide
    limits: ndarray = np.empty((0, 5))  # the fields of `LIMIT`
    gated: bool = False


def plain_inputs(count: int, shift: ndarray | float = 0, factor: ndarray | float = 1) -> ndarray:
    """The first coordinates, each as (u − shift)·factor."""
    inputs = np.zeros(count, INPUT)
    inputs["source"], inputs["shift"], inputs["factor"] = np.arange(count), shift, factor
    return inputs


@dataclass(frozen=True)
class Formula:
    """A field as a polynomial of degree two, plus at most one network, plus a linear part.

        rates(u) = limited(linear·u + after·g(before·u))
        g(v)     = terms(inputs(v)) + layers(inputs(v))

    Attributes:
        inputs: `INPUT` records: the functions of one coordinate that the rest is written in.
        terms: `TERM` records.
        layers: The network.
        limits: `LIMIT` records.
        linear: A stiff linear part `[d, d]`, which an exponential solver treats exactly; or None.
        before: A projection `[d, d]` of the state, or None for the identity.
        after: A projection `[d, d]` of the rates, such as the removal of their mean; or None.
    """

    inputs: ndarray
    terms: ndarray = field(default_factory=lambda: np.empty(0, TERM))
    layers: Layers = NO_LAYERS
    limits: ndarray = field(default_factory=lambda: np.empty(0, LIMIT))
    linear: ndarray | None = None
    before: ndarray | None = None
    after: ndarray | None = None

    @classmethod
    def polynomial(cls, dim: int, terms: Iterable[tuple[int, int, int, float]]) -> "Formula":
        """Each term is (target, a, b, weight), where a and b are coordinates or `ONE`."""
        return cls(plain_inputs(dim), np.array([x for x in terms if x[3]], TERM))

    @property
    def _is_sum(self) -> bool:
        """Whether it is just the sum of its terms and its network."""
        return not len(self.limits) and all(x is None for x in self._matrices)

    @property
    def _matrices(self) -> tuple[ndarray | None, ...]:
        return self.linear, self.before, self.after

    @property
    def is_network(self) -> bool:
        """Whether it is a network alone, from the coordinates to the first of their rates."""
        targets = self.layers.targets.ravel()
        plain = (self.inputs == plain_inputs(len(self.inputs))).all()
        in_order = len(targets) > 0 and (targets == np.arange(len(targets))).all()
        return bool(
            self._is_sum and not len(self.terms) and plain and in_order and not self.layers.gated
        )

    def plus(self, other: "Formula") -> "Formula | None":
        """The sum with a polynomial, or None if that sum is no formula."""
        if not (self._is_sum and other._is_sum) or other.layers.matrices:
            return None
        terms = other.terms.copy()
        for factor in "ab":
            terms[factor] += len(self.inputs) * (terms[factor] != ONE)
        inputs = np.concatenate([self.inputs, other.inputs])
        return replace(self, inputs=inputs, terms=np.concatenate([self.terms, terms]))

    def plus_linear(self, matrix: ndarray) -> "Formula":
        """The sum with matrix·u."""
        return replace(self, linear=matrix if self.linear is None else self.linear + matrix)

    def projected(self, before: ndarray, after: ndarray) -> "Formula":
        """The field after·rates(before·u)."""
        return replace(
            self,
            linear=None if self.linear is None else after @ self.linear @ before,
            before=before if self.before is None else self.before @ before,
            after=after if self.after is None else after @ self.after,
        )

    def tables(self, dtype: np.dtype) -> Tables | None:
        """For the compiled loop. None if it has dense matrices, which BLAS and FFTs do quicker."""
        if any(x is not None for x in self._matrices):
            return None
        layers, lanes = self.layers, LINE_BYTES // dtype.itemsize
        panels, scaling = [np.empty((0, lanes))], layers.scaling.copy()
        for matrix in layers.matrices:
            padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % lanes)))
            panels += np.hsplit(padded, padded.shape[1] // lanes)
        if layers.matrices:
            last = scaling[layers.reads.shape[1] :]
            last[:, 0] += last[:, 1] * layers.matrices[-1][0]
        tables = (
            _columns(self.inputs, "source", "wave"),
            _columns(self.inputs, *CONSTANTS),
            _columns(self.terms, "target", "a", "b") + np.array([0, 1, 1]),
            self.terms["weight"],
            np.concatenate([1 + layers.reads, layers.targets], 1),
            scaling,
            layers.sizes,
            np.concatenate(panels),
            _columns(self.limits, "target", "low", "high", "dt", "leak"),
        )
        arrays = [np.array(x, dtype if x.dtype.kind == "f" else np.intp, order="C") for x in tables]
        return Tables._make([*arrays, layers.gated])


def _columns(records: ndarray, *names: str) -> ndarray:
    return np.stack([records[name] for name in names], 1)

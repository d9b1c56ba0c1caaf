"""The constant arrays of the C source, in the layouts that its kernels read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.linalg import circulant

from dynlearn.dynamics.formula import Layers
from dynlearn.dynamics.modes import Modes
from dynlearn.errors import UserError

PANEL = 8  # doubles in a cache line, and in the widest vector register
# The exponential of a stiff circulant is one only to about 1e-11. Up to MOST_DENSE rows it is kept
# as it is, so that C agrees with PyTorch to the last digits. Beyond, the source would be too large.
MOST_DENSE, ROUNDING, STIFF_ROUNDING = 128, 1e-13, 1e-9
DENSE_SHARE = 0.25  # with this share of all possible terms, a matrix product is quicker than a list
MOST_NUMBERS = 4_000_000  # of the modes; compilers need gigabytes for more


def padded(count: int) -> int:
    """The next multiple of `PANEL`."""
    return int(count + -count % PANEL)


def _gated_matrices(layers: Layers) -> tuple[ndarray, ndarray]:
    """The two matrices of gated `layers`, with nothing but true products in the first.

    A unit whose b and c are constants is linear. Such units are summed into further rows of the
    second matrix, which act on the inputs. The input that is always one joins the biases.
    """
    first, last = layers.matrices
    forms = np.vstack([first[0] + first[1], first[2:]]).reshape(len(first) - 1, 3, -1)
    is_linear = np.logical_not(np.count_nonzero(forms[1:, 1:], axis=(0, 1)))
    is_linear[0] = False  # C has no empty arrays
    a, b, c = forms[..., is_linear].swapaxes(0, 1)
    linear = (a * b[0] * np.tanh(c[0])) @ last[1:][is_linear]
    spare = (0, -int(np.sum(~is_linear)) % PANEL)
    products = np.pad(forms[..., ~is_linear], ((0, 0), (0, 0), spare))
    weights = np.pad(last[1:][~is_linear], (spare, (0, 0)))
    return products.reshape(len(forms), -1), np.vstack([last[0] + linear[0], weights, linear[1:]])


@dataclass
class Tables:
    """Collects named arrays. A matrix is given to C as `Matrix`: its start and two strides."""

    arrays: dict[str, ndarray] = field(default_factory=dict)
    matrices: dict[str, tuple[int, int, int]] = field(default_factory=dict)

    def add(self, **arrays: ndarray) -> None:
        """Take arrays under their names in C."""
        if not all(np.isfinite(x).all() for x in arrays.values()):
            raise UserError("The model has weights that are not finite. Train it again.")
        self.arrays |= {name: np.ravel(x) for name, x in arrays.items()}

    def add_dense(self, name: str, matrix: ndarray) -> None:
        """Take an `[inputs, outputs]` matrix, cut into panels of `PANEL` outputs."""
        wide = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % PANEL)))
        self.add(**{f"{name}_ENTRIES": wide.reshape(len(wide), -1, PANEL).swapaxes(0, 1)})
        self.matrices[name] = 0, PANEL, PANEL * len(matrix)

    def add_operator(self, name: str, matrix: ndarray, transposed: bool = True) -> None:
        """Take a `[d, d]` matrix that acts on states, and its transpose as `NAME_T`.

        A circulant is stored as one column, repeated, so that a large grid has a small source.
        """
        d, sites = len(matrix), np.arange(len(matrix))
        column = matrix[(sites[:, None] + sites) % d, sites].mean(1)
        gap, size = (np.linalg.norm(x, np.inf) for x in (circulant(column) - matrix, matrix))
        if gap <= (ROUNDING if d <= MOST_DENSE else STIFF_ROUNDING) * size:
            self.add(**{f"{name}_ENTRIES": np.resize(column, d + padded(d))})
            self.matrices[name] = d, -1, PANEL
        else:
            self.add_dense(name, matrix.T)
        if transposed:
            self.add_operator(f"{name}_T", matrix.T, transposed=False)

    def add_layers(self, layers: Layers) -> list[int]:
        """Take a network, and return the units in each layer.

        Its inputs are counted from 1, since input 0 is the number one.
        """
        first, last = np.split(layers.scaling, [layers.sizes[0]])
        reads, matrices = layers.reads, layers.matrices
        if layers.gated:
            reads, first, matrices = reads[:, 1:], first[1:], _gated_matrices(layers)
        self.add(READS=1 + reads, READ_SHIFT=first[:, 0], READ_FACTOR=first[:, 1])
        self.add(TARGETS=layers.targets, TARGET_SHIFT=last[:, 0], TARGET_FACTOR=last[:, 1])
        for i, matrix in enumerate(matrices):
            self.add(**{f"BIASES{i}": np.pad(matrix[0], (0, -matrix.shape[1] % PANEL))})
            self.add_dense(f"WEIGHTS{i}", matrix[1:])
            if layers.gated:  # its rows are short, so that sums along them would be slow
                self.add_dense(f"WEIGHTS{i}_T", matrix[1:].T)
        return [reads.shape[1], *(x.shape[1] for x in matrices)]

    def add_modes(self, modes: Modes) -> None:
        """Take the modes at the points that are not masked, which come first in `PLACES`."""
        known = ~modes.mask
        if (numbers := (modes.count + 2) * int(known.sum())) > MOST_NUMBERS:
            raise UserError(
                f"This model's {modes.count} modes, with their mean and weights, hold {numbers:,} "
                f"numbers, and the limit for C is {MOST_NUMBERS:,}. Use format=onnx, or train "
                "with a smaller system.reduce or a coarser mesh."
            )
        self.add(MEAN=modes.mean[known], MASSES=modes.weights[known])
        self.add_dense("BASIS", modes.basis[:, known])
        if not known.all():
            self.add(PLACES=np.argsort(modes.mask, kind="stable"))

    def add_terms(self, terms: ndarray, full: int) -> dict[str, Any]:
        """Take a polynomial's terms, and return how many `pairs` or listed `terms` there are."""
        terms = np.sort(terms[terms["weight"] != 0], order="target")
        if not len(terms):
            return {"pairs": 0, "terms": 0}
        factors = 1 + np.stack([terms["a"], terms["b"]], 1)
        pairs, which = np.unique(factors, axis=0, return_inverse=True)
        if len(terms) < DENSE_SHARE * len(pairs) * full or len(terms) <= 2 * full:
            self.add(FIRST=factors[:, 0], SECOND=factors[:, 1], COEFFICIENTS=terms["weight"])
            self.add(STARTS=np.searchsorted(terms["target"], np.arange(full + 1)))
            return {"pairs": 0, "terms": len(terms)}
        matrix = np.zeros((len(pairs), full))
        np.add.at(matrix, (which.ravel(), terms["target"]), terms["weight"])
        self.add(FIRST=pairs[:, 0], SECOND=pairs[:, 1])
        self.add_dense("COEFFICIENTS", matrix)
        return {"pairs": len(pairs), "terms": 0}

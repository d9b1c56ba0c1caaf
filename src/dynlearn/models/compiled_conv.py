"""The step of `model=conv` on NumPy arrays, for states through which no derivative is taken."""

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy import ndarray

from dynlearn.dynamics._kernels.jit import array
from dynlearn.models.compiled_grid import CompiledNetwork

if TYPE_CHECKING:
    from dynlearn.models.conv import Conv


class CompiledConv:
    """What the kernels need of a `Conv`, with the weights that it had when this was made.

    It holds no reference to that model, which can therefore keep it among its notes.

    Args:
        conv: What it stands for.
        dtype: Of the work.
    """

    def __init__(self, conv: "Conv", dtype: torch.dtype) -> None:
        self.grid, self.dtype = conv.grid, dtype
        self.network = CompiledNetwork(conv.products, conv.products.symbols(dtype))
        self.level, self.spread = array(conv.level[:, 0]), array(conv.spread[:, 0])
        self.unit = array(conv.spread[:, 0] / conv.dt)  # of a rate
        self.present = array(conv.conserved.present)
        self.means = array(conv.conserved.means) if conv.conserved.means.any() else None
        self.last: tuple[Any, Any] = None, None

    def rates(self, conv: "Conv", u: ndarray) -> ndarray:
        """`conv.forward` at `[n, full]` states, which PyTorch's number of threads share out."""
        d, axis = self.grid.dim, self.grid.axes[0] - 1
        values, which, coefficients = self._at(conv, u[:, d:])
        rates = np.zeros_like(u)

        @np.errstate(all="ignore")  # a member that has blown up is the caller's to report
        def fill(rows: slice) -> None:
            own = [x if x.shape[axis] == 1 else x.take(which[rows], axis) for x in coefficients]
            rates[rows, :d] = self._of_piece(conv, u[rows, :d], values[rows], own)

        pieces = [slice(i, i + conv.together) for i in range(0, len(u), conv.together)]
        if (threads := min(torch.get_num_threads(), len(pieces))) > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(fill, pieces))
        else:
            list(map(fill, pieces))
        return rates

    def _at(self, conv: "Conv", parameters: ndarray) -> tuple[ndarray, ndarray, list[ndarray]]:
        """The scaled `parameters`, their places among the distinct rows, and those coefficients.

        A rollout comes again and again with the same rows, and its members often share them.
        """
        (known, found), key = self.last, (parameters.shape, parameters.tobytes())
        if known != key:
            values = conv.dependence.scaled(torch.tensor(parameters)).to(self.dtype).numpy()
            distinct, which = np.unique(values, axis=0, return_inverse=True)
            if found is not None and not parameters.size:  # only the number of members is new
                coefficients = found[2]
            else:
                coefficients = list(map(array, conv.coefficients(torch.from_numpy(distinct))))
            found = values, which, coefficients
            self.last = key, found
        return found

    def _of_piece(
        self, conv: "Conv", u: ndarray, values: ndarray, coefficients: list[ndarray]
    ) -> ndarray:
        """The rates of `[n, dim]` states with `[n, parameters]` scaled `values`."""
        waves = self.network.waves
        x = (self.grid.as_fields(u) - self.level.astype(u.dtype)) / self.spread.astype(u.dtype)
        z = waves.amplitudes(np.ascontiguousarray(x, waves.real)[:, None])
        before = z.reshape(len(u), -1, *waves.modes).swapaxes(0, 1)
        after = conv.stepped(before, coefficients, self.network.at(values))
        np.subtract(after * self.present, before, out=before)  # z now holds the change
        if self.means is not None:
            z[..., 0] -= z[..., 0] @ self.means.T
        change = waves.fields(z).astype(u.dtype, copy=False)
        change *= self.unit.astype(u.dtype)
        return change.reshape(u.shape)

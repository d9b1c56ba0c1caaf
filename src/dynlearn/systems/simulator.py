"""A black box in the form that `scipy.integrate.solve_ivp` takes."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from torch import Tensor

from dynlearn.errors import UserError
from dynlearn.systems.custom import known_part
from dynlearn.systems.user import AGREEMENT, CountedField, UserSystem, start_state
from dynlearn.systems.user_code import describe, load_function

Function = Callable[..., Any]


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if issparse(value) else value, dtype=float)


class BlackBox(CountedField):
    """Derivatives come from `jac` or `tangent` where given, else from central differences."""

    def __init__(
        self,
        rhs: Function,
        dim: int,
        jac: Function | None = None,
        tangent: Function | None = None,
        vectorized: bool = False,
        max_calls: int | None = None,
    ) -> None:
        super().__init__(dim, max_calls)
        self.function, self.tangent, self.vectorized = rhs, tangent, vectorized
        self.jac = None if jac is None else lambda t, u: _dense(jac(t, u))

    def _each(self, function: Function, shape: tuple[int, ...], *inputs: Tensor) -> Tensor:
        """Call on every finite row. A row at which the function fails gives NaN."""
        arrays = [np.array(x.detach().cpu().numpy(), float) for x in inputs]
        out = np.full((len(arrays[0]), *shape), np.nan)
        finite = np.flatnonzero(np.isfinite(arrays[0]).all(1))
        self.spend(len(finite))
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Dropping an imaginary part would hide that a state has left the domain.
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            if self.vectorized and function is self.function:
                try:
                    out[finite] = np.asarray(function(0.0, arrays[0][finite].T), float).T
                    finite = finite[:0]
                except Exception as error:
                    self.log.last_error = error
            rows = zip(*(array[finite] for array in arrays), strict=True)
            single = self._single if self.vectorized and function is self.function else function
            for i, row in zip(finite.tolist(), rows, strict=True):
                try:
                    out[i] = single(0.0, *row)
                except Exception as error:
                    out[i], self.log.last_error = np.nan, error
        return torch.from_numpy(out).to(inputs[0])

    def _single(self, t: float, u: np.ndarray) -> Any:
        if self.vectorized:
            return np.asarray(self.function(t, u[:, None]))[:, 0]
        return self.function(t, u)

    def rhs(self, t: float, u: np.ndarray) -> np.ndarray:
        """One state, without the cost of going through PyTorch."""
        self.spend(1)
        try:
            value = self._single(0.0, u.copy())
            return np.array(value).astype(float, casting="same_kind").reshape(u.shape)
        except Exception as error:
            self.log.last_error = error
            return np.full(u.shape, np.nan)

    def forward(self, u: Tensor) -> Tensor:
        d = u.shape[-1]
        return self._each(self.function, (d,), u.reshape(-1, d)).reshape(u.shape)

    def push(self, z: Tensor) -> Tensor:
        if z.shape[1] > 1 and self.jac is None and self.tangent is None:
            return self.differences(z[:, 0], z[:, 1:], with_values=True).to(z)
        values = self.forward(z[:, :1])
        return (
            values if z.shape[1] == 1 else torch.cat([values, self.actions(z[:, 0], z[:, 1:])], 1)
        )

    def _by_jac(self, u: Tensor, w: Tensor) -> Tensor:
        assert self.jac is not None
        return w @ self._each(self.jac, (u.shape[1],) * 2, u).mT

    def _by_tangent(self, u: Tensor, w: Tensor) -> Tensor:
        assert self.tangent is not None
        states = u.repeat_interleave(w.shape[1], 0)
        return self._each(self.tangent, u.shape[1:], states, w.flatten(0, 1)).reshape(w.shape)

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        if self.jac is not None:
            return self._by_jac(u, w)
        return self.differences(u, w).to(u) if self.tangent is None else self._by_tangent(u, w)

    def calls_per_push(self, k: int) -> int:
        return 1 if self.jac is not None else k if self.tangent is not None else 2 * k

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        found = super().derivatives(u, 1)
        if order == 2:
            h = 1e-3 * self.scale.to(u.device)
            moved = u.double()[:, None, None] + torch.stack([h.diag(), -h.diag()])
            jacobians = super().derivatives(moved.flatten(0, 2), 1)[0].unflatten(0, moved.shape[:3])
            hessian = (jacobians[:, 0] - jacobians[:, 1]).permute(0, 2, 3, 1) / (2 * h)
            found.append(((hessian + hessian.mT) / 2).to(u))
        return found

    def verify(self, u: Tensor, w: Tensor, period: float) -> None:
        now = self.forward(u)
        for t in period * np.array([1e-3, 0.37, 2.9, 61.3, 1009.7]):
            later = self._each(lambda _, state, t=t: self._single(t, state), u.shape[1:], u[:4])
            spread = now.abs().nan_to_num().amax(0)
            if ((later - now[:4]).abs() > 1e-9 * spread).any():
                raise UserError(
                    f"system.field gives other values at t={t:.3g} than at t=0, and a surrogate "
                    "needs an autonomous, deterministic field. Make a periodic forcing two more "
                    "coordinates, its sine and its cosine."
                )
        given = {"jac": (self.jac, self._by_jac), "tangent": (self.tangent, self._by_tangent)}
        for key, (function, actions) in given.items():
            error = 0 if function is None else self.disagreement(u, w, actions(u, w))
            if not error <= AGREEMENT:
                raise UserError(
                    f"system.{key} differs from finite differences of system.field by {error:.2g} "
                    f"(relative). Row i must hold the derivatives of component i. Mend it, or "
                    f"leave system.{key} out."
                )


def _check(key: str, function: Function, shape: tuple[int, ...], *arguments: np.ndarray) -> None:
    try:
        with np.errstate(all="ignore"):
            value = _dense(function(0.0, *(x.copy() for x in arguments)))
    except Exception as error:
        raise UserError(f"{key} failed at system.u0.\n{describe(error)}") from None
    if value.shape != shape and not value.size == 1 == shape[0]:
        raise UserError(
            f"{key} returned shape {list(value.shape)}, and system.u0 calls for {list(shape)}. "
            "Check the length of system.u0 and what the function returns."
        )


class Scipy(UserSystem):
    def __init__(
        self,
        field: Any = None,
        u0: Any = None,
        jac: Any = None,
        tangent: Any = None,
        known: Any = None,
        vectorized: bool = False,
        names: Any = None,
        max_calls: int | None = None,
    ) -> None:
        hint = "Give further arguments defaults. For a PyTorch field(u), use system=custom."
        rhs, start = load_function("system.field", field, ("t", "u"), hint), start_state(u0)
        d, state = len(start), start.numpy()
        probe = np.stack([state, state], 1) if vectorized else state
        _check("system.field", rhs, probe.shape, probe)
        if jac is not None:
            jac = load_function("system.jac", jac, ("t", "u"))
            _check("system.jac", jac, (d, d), state)
        if tangent is not None:
            tangent = load_function("system.tangent", tangent, ("t", "u", "w"))
            _check("system.tangent", tangent, (d,), state, np.ones(d))
        simulator = BlackBox(rhs, d, jac, tangent, vectorized, max_calls)
        simulator.spend(
            len(probe.T) if vectorized else 1 + (jac is not None) + (tangent is not None)
        )
        super().__init__(simulator, start, known_part(known, start), names)

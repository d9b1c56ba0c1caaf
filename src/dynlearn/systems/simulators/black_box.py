"""A simulator that can only be called, as a field."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.fields import hessian_by_differences
from dynlearn.errors import UserError, notice
from dynlearn.systems.simulators.base import DIRECTED, is_mishap
from dynlearn.systems.simulators.code import NoRoom, describe
from dynlearn.systems.simulators.counted import (
    AGREEMENT,
    DOUBLE,
    SINGLE,
    CountedField,
    generic_state,
    median_ratio,
)
from dynlearn.systems.simulators.printing import HELPFUL_DIGITS, Printing
from dynlearn.systems.simulators.states import dense

# A solver that only remembers a step size or a first guess changes a step by less than this share.
MEMORY_SHARE = 1e-4
PLAINLY_WRONG = 0.5  # a relative error that no approximation has, and a sign or a transpose does
CLEARLY = 4  # times nearer to the truth, for a derivative's transpose to be what was meant
TRANSPOSED = {
    "jac": "Row i must hold the derivatives of component i.",
    "tangent": "It gives Jᵀw in place of Jw: name it as system.adjoint.",
    "adjoint": "It gives Jw in place of Jᵀw: name it as system.tangent.",
}
WHOLE_UP_TO = 8  # coordinates, for which an adjoint is checked by the whole Jacobian
FINE_INTEGERS = 1e5  # values beyond this lose too little by being whole numbers to matter
MORE_DRAWS = 48  # of a stochastic step that seems to repeat itself, or to move in whole numbers


def _is_single(values: np.ndarray) -> bool:
    return bool((values == values.astype(np.float32)).all())


def _may_be_counts(values: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Which coordinates of `[n, d]` steps from a `state` are whole, move by wholes, or fail."""
    whole = (values % 1 == 0) | np.isclose(values - np.round(values - state), state, 1e-12, 0)
    return (np.isnan(values) | whole & (abs(values) < FINE_INTEGERS)).all(0)


class BlackBox(CountedField):
    """Its derivatives are the simulator's own where it gives them, and else central differences."""

    differentiable = False

    def _ask(self, question: str, rows: Tensor) -> Tensor:
        values = self.caller.ask(question, np.asarray(rows.detach().cpu(), float))
        return torch.from_numpy(values).to(rows)

    def _completed(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The simulator's values, followed by the known ones of the parameters and the time."""
        if self.dim == self.space.dim:
            return values
        duration = self.code.dt if self.steps and self.code.dt else 1
        change = np.multiply(self.space.known_rates, duration)
        return np.concatenate([values, self.steps * states[..., self.space.dim :] + change], -1)

    def at(self, u: np.ndarray) -> np.ndarray:
        return self._completed(u, self.caller.value(u, self.serial))

    def forward(self, u: Tensor) -> Tensor:
        rows = np.asarray(u.detach().cpu(), float).reshape(-1, u.shape[-1])
        values = self._completed(rows, self.caller.ask("value", rows))
        return torch.from_numpy(values).to(u).reshape(u.shape)

    @property
    def _forward_derivative(self) -> str | None:
        """The first of its own derivatives that gives J·w, if there is one and it is trusted."""
        return next((x for x in self.code.given if x != "adjoint" and self.trusted), None)

    @property
    def by_adjoint(self) -> bool:
        return self.trusted and self.code.given == ("adjoint",)

    def _source(self, k: int) -> str | None:
        """What gives k products J·w for the fewest calls. None is finite differences."""
        whole_is_cheaper = self.by_adjoint and self.space.dim <= 2 * k
        return "adjoint" if whole_is_cheaper else self._forward_derivative

    def jvp(self, z: Tensor) -> Tensor:
        if z.shape[1] > 1 and not self._source(z.shape[1] - 1):
            return self.differences(z[:, 0], z[:, 1:], with_values=True).to(z)
        u, w, values = z[:, 0], z[:, 1:], self.forward(z[:, :1])
        return torch.cat([values, self.actions(u, w)], 1) if w.shape[1] else values

    def _products(self, question: str, u: Tensor, w: Tensor) -> Tensor:
        """The simulator's own `"tangent"` or `"adjoint"`, for `[n, k, dim]` directions."""
        rows = torch.cat([u[:, None].expand(-1, w.shape[1], -1), w], 2)
        return self._ask(question, rows.flatten(0, 1)).unflatten(0, w.shape[:2])

    def _by(self, given: str, u: Tensor, w: Tensor) -> Tensor:
        """J·w from one of the simulator's own derivatives."""
        d = self.space.dim
        if given == "adjoint":
            rows = self._products(given, u, torch.eye(d).to(u).expand(len(u), d, d))
            actions = w[..., :d] @ rows.mT
        else:
            actions = self._applied(given, u, w[..., :d])
        actions = pad(actions, (0, w.shape[2] - d))
        if self.space.parameters:  # the user's derivatives are in the state alone
            actions = actions + self.differences(u, pad(w[..., d:], (d, 0))).to(u)
        return actions

    def actions(self, u: Tensor, w: Tensor) -> Tensor:
        source = self._source(w.shape[1])
        return self._by(source, u, w) if source else self.differences(u, w).to(u)

    def reactions(self, u: Tensor, w: Tensor) -> Tensor:
        space, found = self.space, [self._products("adjoint", u, w)]
        if space.parameters:
            along = torch.eye(space.full).to(u)[space.varied].expand(len(u), -1, -1)
            found.append(w @ self.differences(u, along).to(u)[..., : space.dim].mT)
        return pad(torch.cat(found, 2), (0, space.forced))

    def calls_per_jvp(self, k: int) -> int:
        by_differences, source = 2 * k, self._source(k)
        in_state = {"jac": 1, "tangent": k, "adjoint": self.space.dim}
        in_parameters = by_differences if self.space.parameters else 0
        return in_state[source] + in_parameters if source else by_differences

    def derivatives(self, u: Tensor, order: int) -> list[Tensor]:
        found = super().derivatives(u, 1)
        if order == 2:
            share = 1e-3 if self.rounding == DOUBLE else 0.05
            found.append(hessian_by_differences(self, u, share * self.scale.to(u.device)))
        return found

    def _applied(self, given: str, u: Tensor, w: Tensor) -> Tensor:
        """One of its own derivatives times `[n, k, dim]` directions, whatever it claims to be."""
        if given == "jac":
            return w @ self._ask("jac", u).unflatten(1, 2 * w.shape[2:]).mT
        return self._products(given, u, w)

    def _errors(self, given: str, as_adjoint: bool, u: Tensor, w: Tensor, true: Tensor) -> Tensor:
        """Of one of its own derivatives, in scales, if it is read as Jᵀw or else as J·w.

        The directions `w` and the `true` J·w are `[n, k, dim]`.
        """
        d = self.space.dim
        scale = self.scale[:d]
        if not as_adjoint:
            return (self._applied(given, u, w) - true) / scale
        if d <= WHOLE_UP_TO:
            rows = self._applied(given, u, torch.eye(d).to(u).expand(len(u), d, d))
            return (w @ rows.mT - true) / scale
        # The dot-product test. With random signs, it has the size of the error of J·w.
        weights = w.roll(1, 0).sign() / scale
        return (self._applied(given, u, weights) * w - weights * true).sum(2)

    def _is_exact(self, given: str, u: Tensor, w: Tensor, true: Tensor) -> bool:
        """`check_derivatives` for one of them. The other arguments are those of `_errors`."""
        scale, is_adjoint = self.scale[: self.space.dim], given == "adjoint"
        errors = self._errors(given, is_adjoint, u, w, true)
        error = median_ratio(errors, true / scale)
        if error <= AGREEMENT * (1 if self.rounding == DOUBLE else 20):
            return True
        differs = f"system.{given} differs from finite differences of {self.key} by {error:.2g}"
        transposed = median_ratio(self._errors(given, not is_adjoint, u, w, true), true / scale)
        if transposed < min(error, PLAINLY_WRONG) / CLEARLY:
            raise UserError(
                f"{differs} (relative), and its transpose by {transposed:.2g}, so it is "
                f"transposed. {TRANSPOSED[given]}"
            )
        # A short step's Jacobian is near the identity, and so is that of any wrong one.
        of_change = median_ratio(errors, (true - self.steps * w) / scale)
        if not (error <= PLAINLY_WRONG and of_change <= PLAINLY_WRONG):
            raise UserError(
                f"{differs} (relative). Row i of the Jacobian must hold the derivatives of "
                f"component i. Mend it, or leave system.{given} out."
            )
        notice(
            f"{differs} (relative), so it is approximate. A model that matched it would share "
            "that error, so it is set aside, unless system.derivatives=given."
        )
        return False

    def check_derivatives(self, u: Tensor, w: Tensor) -> bool:
        if not self.code.given:
            return True
        d = self.space.dim  # its derivatives are in the state alone
        true = self.differences(u, pad(w[..., :d], (0, w.shape[2] - d)))[..., :d]
        inexact = [x for x in self.code.given if not self._is_exact(x, u, w[..., :d], true)]
        return not inexact

    def inspect(self, start: np.ndarray, dt: float) -> None:
        """Make the first few calls: whether they work, how they round, and whether t matters.

        Args:
            start: The user's start, as a full state.
            dt: The length of a step, which sets the times that are tried.
        """
        first, d = self._first_value(start), self.space.dim
        if self.code.stochastic:
            return self._inspect_noise(start)
        for given in self.code.given:
            row = np.append(start, np.ones(d)) if given in DIRECTED else start
            self._try(f"system.{given}", given, row)
        state = generic_state(start, self.space)
        state[:d] = state[:d].astype(np.float32)
        beside = state * (1 + 1e-10 * (np.arange(len(state)) < d))
        with self.timing():
            here, there = self.caller.ask("value", np.stack([state, beside]))
        if not np.isfinite(here + there).all():
            state = start
        else:
            self._require_no_memory(self._completed(beside, there))
            self._require_fractions(state, here)
            if first.dtype.kind in "fc" and np.finfo(first.dtype).eps > DOUBLE:
                self.rounding = SINGLE
            else:
                self._inspect_rounding(state, (beside - state)[:d], here, there)
            if self.code.external:
                self._inspect_output(state, np.stack([here, there]))
        if self.code.batch_axis is not None:
            self._require_rows_apart(np.stack([start, state]), self.code.layout.flat(first))
        self.check_time(state, dt)

    def _require_no_memory(self, latest: np.ndarray) -> None:
        """A multistep method goes on from its `latest` result, and restarts from any other state.

        So the second of two calls at that state gives another value, and a third repeats this.
        """
        if not self.steps:
            return
        going_on, restarted = self.caller.check("value", np.stack([latest, latest]))
        motion = abs(restarted - latest[: self.space.dim]).max()
        slack = MEMORY_SHARE * motion + 100 * SINGLE * abs(restarted) * _is_single(restarted)
        if not (abs(going_on - restarted) > slack).any():
            return
        if (abs(self.caller.check("value", latest[None])[0] - restarted) <= slack).all():
            raise UserError(
                f"{self.key} has memory: it gives one value when it goes on from its last result, "
                "as a multistep method does, and another for the same state when it does not. A "
                "surrogate needs a deterministic step. Restart the method at each call, or put its "
                "history into the state."
            )

    def _require_fractions(self, state: np.ndarray, here: np.ndarray) -> None:
        """Values that were put into an array of integers form a staircase, which has no slope."""
        if (here % 1).any() or abs(here).max() > FINE_INTEGERS:
            return
        moves = np.outer([0.37, 1.13, -2.71], 1 + abs(state))
        moves[:, self.space.dim :] = 0
        values = np.vstack([here, self.caller.check("value", state + moves)])
        values = values[np.isfinite(values).all(1)]
        if not (values % 1).any() and len(np.unique(values, axis=0)) > 2:
            raise UserError(
                f"{self.key} returns whole numbers at every state that was tried, as "
                f"{here[:4].astype(int).tolist()}. Its result is probably put into an array of "
                "integers, as np.array([0, 0, 0]) is. Make that an array of floats."
            )

    def _inspect_noise(self, start: np.ndarray) -> None:
        """The other checks compare values, which a stochastic simulator never repeats."""
        state, d = generic_state(start, self.space), self.space.dim
        with self.timing():
            values = self.caller.ask("value", np.stack([state] * 2))
        repeats = (values[0] == values[1]).all()
        if not repeats and not _may_be_counts(values, state[:d]).any():
            return
        values = self.caller.check("value", np.tile(start, (MORE_DRAWS, 1)))
        values = values[np.isfinite(values).all(1)]
        varying = (values != values[:1]).any(0)
        self.counts = tuple(np.flatnonzero(varying & _may_be_counts(values, start[:d])).tolist())
        if repeats and len(values) > 1 and not varying.any():
            notice(
                f"{self.key} gave the same value {len(values)} times, so it seems to draw no "
                "noise. If it seeds its generator at each call, seed it once instead."
            )

    def _inspect_rounding(
        self, state: np.ndarray, move: np.ndarray, here: np.ndarray, there: np.ndarray
    ) -> None:
        """A function that rounds to float32 somewhere does not feel a move of 1e-10."""
        change = abs(there - here - self.steps * move)
        if (change <= 4 * DOUBLE * abs(here)).all() or _is_single(here):
            self.rounding = SINGLE
        elif (change > 1e-7 * abs(here)).any():
            again = self.caller.value(state)
            if (abs(again - here) > 1e-9 * abs(here)).any():
                raise UserError(
                    f"{self.key} gives different values for one state, and a surrogate needs a "
                    "deterministic simulator. Switch off its noise, and any memory of past calls. "
                    "To learn the noise of a stepper too, add system.stochastic=true."
                )

    def _inspect_output(self, state: np.ndarray, near: np.ndarray) -> None:
        """Whether a program's output follows its input, and how many digits it has.

        Args:
            state: A full state.
            near: The values there, and just beside it.
        """
        d = self.space.dim
        unchanged = self.steps and np.allclose(near[0], state[:d], rtol=1e-5, atol=0)
        if not unchanged and (near[0] != near[1]).any() and Printing.of(near) is None:
            return
        # A start may be small or round, so states of other sizes are tried too.
        moves = np.outer([0.0137, 0.0291, 0.371], np.where(abs(state) < 1, 1, state))
        moves[:, d:] = 0
        values = self.caller.ask("value", state + moves)
        if (values == near[0]).all():
            raise UserError(
                f"{self.key} gives the same output, {near[0, :4].tolist()}, for every state, so "
                "that is stale. It must read each state anew, and write its answer anew."
            )
        if unchanged and np.allclose(values, (state + moves)[:, :d], rtol=1e-5, atol=0):
            raise UserError(
                f"{self.key} gives each state back unchanged, so its output is stale. It must "
                "write the state one system.dt later."
            )
        self.printing = Printing.of(np.vstack([near, values]))
        if self.printing is not None:
            self.rounding = max(self.printing.rounding(), SINGLE)
            if self.printing.digits < HELPFUL_DIGITS:
                notice(self.printing.advice(self.key))

    def _require_rows_apart(self, states: np.ndarray, first: np.ndarray) -> None:
        """A batch must give its first state the value that this had alone."""
        self.call_count.spend(2)
        try:
            together, cause = self.code.layout.flat(self.code.raw("value", states), (2,))[0], ""
        except Exception as error:
            together, cause = np.nan * first, f"\n{describe(error)}"
        if not np.allclose(together, first, rtol=1e-4, atol=1e-6 * abs(first).max()):
            form = "a column, [..., n]" if self.code.batch_axis else "a row, [n, ...]"
            raise UserError(
                f"With system.vectorized=true, {self.key} must take one state {form}, and treat "
                f"each on its own. It does not: use system.vectorized=false.{cause}"
            )

    def _try(self, key: str, question: str, row: np.ndarray) -> np.ndarray:
        """What one of the user's functions returns, which must be numbers in the right shape."""
        self.call_count.spend(1)
        try:
            with np.errstate(all="ignore"):
                value = dense(self.code.raw(question, row))
        except NoRoom:
            raise
        except Exception as error:
            message = f"{key} failed at system.u0.{self.code.hint()}\n{describe(error)}"
            raise UserError(message) from None
        shape = self.code.layout.shape
        size = int(np.prod(shape))
        wanted = (size, size) if question == "jac" else shape
        if value.dtype.kind not in "biufc":
            raise UserError(f"{key} returned {value!s:.60}, not numbers. Return an array.")
        flat = value.ndim <= 1 and value.size == np.prod(wanted) and question != "jac"
        if value.shape not in (wanted, shape + shape) and not flat and not value.size == 1 == size:
            raise UserError(
                f"{key} returned shape {list(value.shape)}, and system.u0 calls for "
                f"{list(wanted)}. Check system.u0 and what the function returns.{self.code.hint()}"
            )
        return value

    def _first_value(self, start: np.ndarray) -> np.ndarray:
        try:
            value = self._try(self.key, "value", start)
        except UserError as failure:
            if self.code.external:
                raise
            if not is_mishap(failure):  # compiled code may take nothing but float32
                self.code.layout = self.code.layout.in_single_precision()
            try:
                value = self._try(self.key, "value", start)
            except UserError:
                raise failure from None
        if value.dtype.kind == "c" and np.isnan(self.code.layout.flat(value)).any():
            raise UserError(
                f"{self.key} returned complex values for a real system.u0. If the state is "
                'complex, start it so, as system.u0=["0.5+0j"].'
            )
        return value

"""Simulators that are Python functions on NumPy arrays: a field, a step and a map."""

import copy
import dataclasses
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.simulators.base import DIRECTED, Simulator
from dynlearn.systems.simulators.code import load_function
from dynlearn.systems.simulators.fingerprint import fingerprint_of
from dynlearn.systems.simulators.signature import Arguments, Call, Given


@dataclass(eq=False)
class NumPyFunction(Simulator):
    """What the three share. Each function is a callable, or its name as `file.py:name`.

    Attributes:
        jac: Gives the Jacobian, from the same arguments as the main function.
        tangent: Gives the Jacobian times a direction, which follows the state.
        adjoint: Gives the Jacobian's transpose times a direction, likewise.
        vectorized: The main function takes many states: a field's in columns, a step's in rows.
        args: Further arguments, as a list or by name.
    """

    jac: Any = None
    tangent: Any = None
    vectorized: bool = False
    args: Any = None
    adjoint: Any = dataclasses.field(default=None, kw_only=True)

    def load(self, function: Any, tfirst: bool | None = None) -> None:
        """Find the user's functions, and work out how each is called."""
        if self.vectorized not in (True, False):
            raise UserError(f"system.vectorized={self.vectorized}: use true or false.")
        arguments = Arguments(self.args, tfirst, self.varied)
        calls = {"value": self._bind(arguments, self.key, load_function(self.key, function))}
        self.given = tuple(x for x in ("jac", *DIRECTED) if getattr(self, x) is not None)
        for name in self.given:
            key, directed = f"system.{name}", name in DIRECTED
            derivative = load_function(key, getattr(self, name))
            try:
                calls[name] = self._bind(arguments, key, derivative, directed)
            except UserError:  # it may not need the further arguments
                calls[name] = self._bind(replace(arguments, args=None), key, derivative, directed)
        self.calls = {name: for_numpy(call) for name, call in calls.items()}
        self.takes_time = calls["value"].takes_time
        self.batch_axis = (0 if self.steps else -1) if self.vectorized else None

    def _bind(self, arguments: Arguments, key: str, function: Any, directed: bool = False) -> Call:
        if not self.steps:
            return arguments.of_field(key, function, directed)
        return arguments.of_step(key, function, None if self.whole_times else self.dt, directed)

    def value(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        return self.calls["value"](t, u, None, parameters)

    def jacobian(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        return self.calls["jac"](t, u, None, parameters)

    def jvp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> Any:
        return self.calls["tangent"](t, u, w, parameters)

    def vjp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> Any:
        return self.calls["adjoint"](t, u, w, parameters)

    def fingerprint(self) -> str:
        calls = [(x.function, x.positional, x.keywords) for x in self.calls.values()]
        return fingerprint_of(calls, self.layout.shape, self.layout.dtype.str, self.period)

    def hint(self) -> str:
        if self.vectorized:
            return " If it takes one state at a time, use system.vectorized=false."
        if self.calls["value"].positional[:1] == (Given.TIME,) and not self.steps:
            return " It was called as f(t, u), with NumPy. For f(u, t), add system.tfirst=false."
        return ""


@dataclass(eq=False)
class NumPyField(NumPyFunction):
    """`field(t, u)` as `solve_ivp` takes it or, if `tfirst` is false, as `odeint` does."""

    field: Any = None
    tfirst: bool | None = None

    key = "system.field"

    def __post_init__(self) -> None:
        self.load(self.field, self.tfirst)


@dataclass(eq=False)
class NumPyStep(NumPyFunction):
    """`step(u)`, `step(u, dt)` or `step(u, t, dt)`, which advances a state by `dt`."""

    step: Any = None

    key, steps = "system.step", True

    def __post_init__(self) -> None:
        self.load(self.step)


class NumPyMap(NumPyStep):
    """`step(u)` of a discrete map."""

    whole_times = True


def for_numpy(call: Call) -> Call:
    """If the function is a PyTorch module, a call that gives it tensors and returns an array."""
    torch: Any = sys.modules.get("torch")  # whoever has a module has imported it
    if torch is None or not isinstance(call.function, torch.nn.Module):
        return call
    module = copy.deepcopy(call.function).cpu()
    dtype = next((weight.dtype for weight in module.parameters()), None)

    @torch.no_grad()
    def function(*values: Any, **keywords: Any) -> np.ndarray:
        tensors = (
            torch.as_tensor(np.asarray(x), dtype=dtype) if type(slot) is Given else x
            for slot, x in zip(call.positional, values, strict=True)
        )
        return np.asarray(module(*tensors, **keywords))

    return replace(call, function=function)

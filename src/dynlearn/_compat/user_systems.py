"""The constructors and helpers that `dynlearn.simulators` and `systems.user` had in release 0.2."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from dynlearn.numerics.fields import Field
from dynlearn.numerics.space import Space
from dynlearn.simulators import pool, states, store
from dynlearn.simulators.base import Simulator
from dynlearn.simulators.call_count import CallCount
from dynlearn.simulators.caller import Caller
from dynlearn.simulators.code import load_function
from dynlearn.simulators.counted import CountedField
from dynlearn.simulators.numpy_code import NumPyFunction
from dynlearn.simulators.signature import Arguments, Call, Given, Varied
from dynlearn.simulators.states import Layout
from dynlearn.simulators.torch_code import TorchField, TorchFunction
from dynlearn.systems.user import UserSystem, user_space

# The order in which each kind of system took its keys.
ORDERS = {
    "custom": "field u0 known names max_calls dt args tfirst period angles vary",
    "field": "field u0 jac tangent known vectorized names max_calls dt args tfirst period angles "
    "vary",
    "step": "step u0 dt jac tangent vectorized names max_calls args period angles vary",
}


def _plain(dim: int) -> Layout:
    return Layout((dim,), np.dtype(float))


class Code(NumPyFunction):
    """A simulator of functions that are bound already. `parameters` counts the varied ones."""

    def __init__(
        self,
        calls: dict[str, Call],
        layout: Layout,
        parameters: int = 0,
        period: float | None = None,
        steps: bool = False,
        whole_times: bool = False,
        vectorized: bool = False,
    ) -> None:
        super().__init__(layout, None, ("",) * parameters, period, vectorized=vectorized)
        self.calls, self.parameters = calls, parameters
        self.steps, self.whole_times = steps, whole_times
        self.given = tuple(name for name in ("jac", "tangent") if name in calls)
        self.takes_time = calls["value"].takes_time
        self.batch_axis = (0 if steps else -1) if vectorized else None


class UserFunction(Field):
    """A `TorchFunction` as a field whose calls are not counted."""

    def __init__(self, key: str, call: Call, space: Space, layout: Layout | None = None) -> None:
        super().__init__()
        self.key, self.space, self.layout = key, space, layout or _plain(space.dim)
        self.code = TorchFunction(self.layout, None, tuple(space.parameters), space.period, call)
        self.code.key = key

    def raw(self, rows: Tensor, t: Any = None) -> Any:
        if t is None:
            return self.code.on_tensors(rows)
        call = self.code._call_for(rows)
        slots = (Given.STATE, *map(Varied, range(len(self.space.parameters))))
        at_time = Call(lambda u, *values: call(t, u, None, values), slots, {})
        return UserFunction(self.key, at_time, self.space, self.layout).raw(rows)

    def attempt(self, function: Callable[[Tensor], Any], rows: Tensor) -> Any:
        return self.code.attempt(function, rows)

    def apply_to(self, rows: Tensor) -> Tensor:
        return self.forward(rows)[:, : self.space.dim]

    def forward(self, u: Tensor) -> Tensor:
        return self.code.forward(u)

    def check(self, start: Tensor) -> int:
        return self.code.check(start, self.space)


class _Unseen(Simulator):
    """Stands for the code of a `CountedField` subclass that has a `forward` of its own."""

    takes_time = False

    def value(self, t: float, u: np.ndarray, parameters: list[float]) -> Any:
        raise NotImplementedError


def _of_a_size(
    dim: int,
    max_calls: int | None = None,
    key: str = "system.field",
    space: Space | None = None,
    ledger: CallCount | None = None,
) -> tuple[Caller, Space]:
    space = space or Space.of(dim)
    code = _Unseen(_plain(space.dim), None, tuple(space.parameters), space.period)
    code.key = key
    return Caller(code, ledger or CallCount(max_calls)), space


def _of_numpy(
    key: str, simulator: Caller, space: Space, dt: float | None = None
) -> tuple[Caller, Space]:
    simulator.simulator.key, simulator.simulator.dt = key, dt
    return simulator, space


def _of_torch(function: UserFunction, ledger: CallCount) -> tuple[Caller, Space]:
    return Caller(function.code, ledger), function.space


def counted_field(init: Any, field: CountedField, *given: Any, **named: Any) -> None:
    """`CountedField(dim, …)`, `BlackBox(key, simulator, …)`, `TorchSimulator(function, …)`."""
    if isinstance(given[0] if given else named.get("caller"), Caller):
        return init(field, *given, **named)
    old: Any = _of_a_size if field.differentiable else _of_numpy
    init(field, *(_of_torch if isinstance(field, TorchField) else old)(*given, **named))


def spend(self: CountedField, calls: int) -> None:
    self.call_count.spend(calls)


max_calls = property(lambda field: field.call_count.max_calls)
given = property(lambda field: list(field.code.given))
numpy_function = property(lambda field: field.code.calls["value"].function)


@property  # type: ignore[misc]
def torch_function(field: TorchField) -> UserFunction:
    function = UserFunction(field.key, field.code.versions[None], field.space, field.code.layout)
    function.code = field.code
    return function


def torch_simulator(
    spec: Any, arguments: Arguments, space: Space, layout: Layout, ledger: CallCount
) -> TorchField:
    call = arguments.of_tensors("system.field", load_function("system.field", spec))
    return TorchField(*_of_torch(UserFunction("system.field", call, space, layout), ledger))


def _of_a_field(
    system: UserSystem,
    field: CountedField,
    u0: Tensor,
    known: Any = None,
    names: Any = None,
    layout: Layout | None = None,
) -> None:
    system._set_up(field, u0, known, layout or _plain(field.space.dim))
    if names is not None:
        system.space = replace(system.space, names=user_space(system.dim, names).names)


def user_system(init: Any, system: UserSystem, *given: Any, **named: Any) -> None:
    """`UserSystem(field, u0, …)` of a `CountedField`, and its subclasses' keys by position."""
    if not hasattr(system, "simulator_class"):
        return _of_a_field(system, *given, **named)
    kind = "step" if system.simulator_class.steps else "field"
    order = ORDERS["custom" if system.field_class is TorchField else kind].split()
    init(system, **dict(zip(order[: len(given)], given, strict=True)), **named)


def start_state(u0: Any) -> Tensor:
    """The flat state alone."""
    return torch.from_numpy(states.start_state(u0)[0])


def read_answers(folder: Path) -> dict[str, list[np.ndarray]]:
    """The arrays of a store, by question."""
    found = defaultdict(list)
    for file in store.read_samples(folder):
        found[file.question].append(file.rows)
    return found


def isolated(packed: pool.Packed, question: str, rows: np.ndarray, timeout: float) -> pool.Reply:
    """`in_own_process`, for a pickled object whose `evaluate` is named `answer`."""
    files, content = packed

    @dataclass
    class Renamed:
        content: bytes

        def evaluate(self, question: str, rows: np.ndarray) -> Any:
            code = cloudpickle.loads(self.content)
            return (getattr(code, "evaluate", None) or code.answer)(question, rows)

    return pool.in_own_process(
        (files, cloudpickle.dumps(Renamed(content))), question, rows, timeout
    )

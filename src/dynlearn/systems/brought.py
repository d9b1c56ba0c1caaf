"""The forms in which users bring a simulator."""

from typing import Any

import torch

from dynlearn.errors import UserError
from dynlearn.numerics.integrator import Integrator
from dynlearn.simulators.black_box import BlackBox
from dynlearn.simulators.call_count import CallCount
from dynlearn.simulators.calling import Code
from dynlearn.simulators.code import load_function
from dynlearn.simulators.signature import Arguments, Call
from dynlearn.simulators.simulator import Simulator
from dynlearn.simulators.states import start_state
from dynlearn.simulators.torch_code import for_numpy, torch_simulator
from dynlearn.systems.family import ranges_of
from dynlearn.systems.user import UserSystem, full_start, require_step, user_space

ASSUMED_STEP = 0.01  # sets the times that are tried, where no step is given


class Custom(UserSystem):
    """`field(u)` or `field(t, u)` in PyTorch."""

    def __init__(
        self,
        field: Any = None,
        u0: Any = None,
        known: Any = None,
        names: Any = None,
        max_calls: int | None = None,
        dt: Any = None,
        args: Any = None,
        tfirst: bool | None = None,
        period: Any = None,
        angles: Any = None,
        vary: Any = None,
    ) -> None:
        function, (flat, layout) = load_function("system.field", field), start_state(u0)
        space = user_space(layout.dim, names or layout.names(), angles, period, vary)
        arguments, start = Arguments(args, tfirst, tuple(space.parameters)), full_start(flat, space)
        simulator = torch_simulator(function, arguments, space, layout, CallCount(max_calls))
        simulator.inspect(start, ASSUMED_STEP if dt is None else require_step(dt))
        super().__init__(simulator, torch.from_numpy(start), known, layout=layout)
        self.integrator = None if dt is None else Integrator(self.solver, dt)


class NumPySystem(UserSystem):
    """A black box, whose subclasses say how its functions are called."""

    key = "system.field"
    steps = whole_times = False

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
        dt: Any = None,
        args: Any = None,
        tfirst: bool | None = None,
        period: Any = None,
        angles: Any = None,
        vary: Any = None,
    ) -> None:
        arguments = Arguments(args, tfirst, tuple(ranges_of(vary)))
        dt = None if dt is None and not self.steps else require_step(dt)
        if vectorized not in (True, False):
            raise UserError(f"system.vectorized={vectorized}: use true or false.")
        calls = {"value": self._bind(self.key, load_function(self.key, field), arguments, dt)}
        for name, spec in {"jac": jac, "tangent": tangent}.items():
            if spec is not None:
                key, directed = f"system.{name}", name == "tangent"
                derivative = load_function(key, spec)
                try:
                    calls[name] = self._bind(key, derivative, arguments, dt, directed)
                except UserError:  # it may not need the further arguments
                    bare = Arguments(None, arguments.tfirst, arguments.varied)
                    calls[name] = self._bind(key, derivative, bare, dt, directed)
        flat, layout = start_state(u0)
        space = user_space(layout.dim, names or layout.names(), angles, period, vary)
        code = Code(
            calls,
            layout,
            len(space.parameters),
            space.period,
            self.steps,
            self.whole_times,
            vectorized,
        )
        box = BlackBox(
            self.key, Simulator(code, CallCount(max_calls)), space, dt if self.steps else None
        )
        start = full_start(flat, space)
        box.inspect(start, dt or ASSUMED_STEP)
        super().__init__(box, torch.from_numpy(start), known, layout=layout)
        self.stepped = self.steps
        if dt is not None:
            self.integrator = Integrator("iterate" if self.steps else self.solver, dt)

    def _bind(
        self, key: str, function: Any, arguments: Arguments, dt: Any, directed: bool = False
    ) -> Call:
        if self.steps:
            step = None if self.whole_times else dt
            return for_numpy(arguments.of_step(key, function, step, directed))
        return for_numpy(arguments.of_field(key, function, directed))


class Scipy(NumPySystem):
    """`field(t, u)`, as `scipy.integrate.solve_ivp` takes it."""


class Stepper(NumPySystem):
    """`step(u)`, `step(u, dt)` or `step(u, t, dt)`, which advances a state by `dt`."""

    key, steps = "system.step", True

    def __init__(
        self,
        step: Any = None,
        u0: Any = None,
        dt: Any = None,
        jac: Any = None,
        tangent: Any = None,
        vectorized: bool = False,
        names: Any = None,
        max_calls: int | None = None,
        args: Any = None,
        period: Any = None,
        angles: Any = None,
        vary: Any = None,
    ) -> None:
        if self.whole_times and dt not in (None, 1):
            raise UserError(
                f"system.dt={dt}: a map's step is 1. For a time step, use system=stepper."
            )
        if self.whole_times and isinstance(period, float) and not period.is_integer():
            raise UserError(f"system.period={period}: a map's period is a whole number of steps.")
        dt = 1 if self.whole_times else dt
        meaning = {"names": names, "period": period, "angles": angles, "vary": vary}
        calling = {"vectorized": vectorized, "max_calls": max_calls, "dt": dt, "args": args}
        super().__init__(step, u0, jac, tangent, **meaning, **calling)


class Map(Stepper):
    """`step(u)` of a discrete map, whose time counts iterations."""

    whole_times = True

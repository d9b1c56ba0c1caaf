"""Attributes that a `System` had while set-up still changed it in place."""

from dataclasses import replace
from typing import Any

from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.stepping import FieldStepping, MapStepping
from dynlearn.systems.problem import Problem


def adopt(system: Any, problem: Problem) -> None:
    """Change a `system` into the `problem`'s reference, as the released functions did."""
    reference = problem.reference
    for name in ("space", "stepping", "integrator", "calibrated", "known"):
        setattr(system, name, getattr(reference, name))
    if problem.known is None:
        system.target = system.whole
    if problem.simulator is not None:
        system.simulator.scale = problem.simulator.scale
        system.simulator.serial = problem.simulator.serial


def steps_by(self: Any, integrator: Integrator) -> None:
    adopt(self, Problem.of(self).advanced_by(integrator))


def embed(self: Any, delays: int | None) -> None:
    vars(self).update(vars(self.with_delays(delays)))


def _set_stepped(dynamics: Any, value: bool) -> None:
    dynamics.stepping = MapStepping() if value else FieldStepping()


def _of_the_problem(name: str) -> property:
    return property(lambda system: getattr(Problem.of(system), name))


def _of_the_space(fact: str, kind: Any = lambda x: x) -> property:
    def assign(system: Any, value: Any) -> None:
        change: Any = {fact: tuple(value) if kind is list else value}
        system.space = replace(system.space, **change)

    return property(lambda system: kind(getattr(system.space, fact)), assign)


def construct(initialise: Any, system: Any, *arguments: Any, **keywords: Any) -> None:
    """A subclass may say `lattice = True` in its body."""
    initialise(system, *arguments, **keywords)
    if any(vars(kind).get("lattice") is True for kind in type(system).__mro__):
        system.space = replace(system.space, lattice=True)


stepped = property(lambda dynamics: dynamics.stepping.discrete, _set_stepped)
called_elsewhere = property(lambda x: x.simulator is not None and x.simulator.called_elsewhere)
names, size = _of_the_space("names", list), _of_the_space("compared")
lattice, basis = _of_the_space("lattice"), _of_the_space("basis")

# With these, a system serves where a released function takes a problem.
reference = property(lambda system: system)
calls_left, calls_asked = _of_the_problem("calls_left"), _of_the_problem("calls_asked")
max_calls, solves_steps = _of_the_problem("max_calls"), _of_the_problem("solves_steps")
in_double_precision = _of_the_problem("in_double_precision")

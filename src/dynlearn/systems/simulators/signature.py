"""Which argument of the user's function is the state, the time, the step, or one of their own."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

from dynlearn.errors import UserError

TIME_NAMES = ("t", "time")
STEPPER_TIME = re.compile(r"_?(t|time)_?(0|n|k|i|now|start)?")  # as in step(x0, t0, dt)
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Given(Enum):
    """What changes from call to call, by its place among the arguments of a `Call`."""

    TIME, STATE, DIRECTION = range(3)


@dataclass(frozen=True)
class Varied:
    """A parameter that changes from call to call."""

    index: int


@dataclass(frozen=True)
class Call:
    """The user's function as `call(t, u, w, parameters)`, whatever its own signature.

    Each entry of `positional` and `keywords` is a `Given`, a `Varied`, or a constant argument.
    """

    function: Callable[..., Any]
    positional: tuple[Any, ...]
    keywords: Mapping[str, Any]

    @property
    def takes_time(self) -> bool:
        return any(x is Given.TIME for x in (*self.positional, *self.keywords.values()))

    @cached_property
    def _places(self) -> tuple[list[Any], list[int], dict[str, int]]:
        """The constants, and each argument's index in `(t, u, w, *constants, *parameters)`."""
        slots = [*self.positional, *self.keywords.values()]
        places = [
            x.value if type(x) is Given else 3 + (len(slots) + x.index if type(x) is Varied else i)
            for i, x in enumerate(slots)
        ]
        count = len(self.positional)
        return slots, places[:count], dict(zip(self.keywords, places[count:], strict=True))

    def __call__(self, t: Any, u: Any, w: Any = None, parameters: Sequence[Any] = ()) -> Any:
        constants, positional, keywords = self._places
        values = (t, u, w, *constants, *parameters)
        named = {name: values[i] for name, i in keywords.items()}
        return self.function(*[values[i] for i in positional], **named)


def signature_of(function: Callable[..., Any]) -> inspect.Signature | None:
    """The signature of a function or of a module's `forward`. A compiled one may have None."""
    try:
        return inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return None


def parameter_names(function: Callable[..., Any]) -> list[str]:
    """The names of the parameters that can be given by position."""
    signature = signature_of(function)
    found = signature.parameters.values() if signature else ()
    return [x.name for x in found if x.kind in POSITIONAL]


def accepts(function: Callable[..., Any], *values: Any, **keywords: Any) -> bool:
    """Whether the function can be called so, as far as can be told."""
    try:
        if (signature := signature_of(function)) is not None:
            signature.bind(*values, **keywords)
    except TypeError:
        return False
    return True


@dataclass(frozen=True)
class Arguments:
    """Fits `system.args`, `system.tfirst` and the names in `system.vary` to a user's function.

    Each `of_…` method returns a `Call`, or raises a `UserError` in which `key` names the function.
    """

    args: Any = None
    tfirst: bool | None = None
    varied: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.tfirst not in (None, True, False):
            raise UserError(f"system.tfirst={self.tfirst}: use true, false or null.")

    @property
    def listed(self) -> list[Any]:
        if self.args is None or isinstance(self.args, Mapping):
            return []
        return list(self.args) if isinstance(self.args, list | tuple) else [self.args]

    @property
    def named(self) -> dict[str, Any]:
        named = dict(self.args) if isinstance(self.args, Mapping) else {}
        return named | {name: Varied(i) for i, name in enumerate(self.varied)}

    def of_field(self, key: str, function: Callable[..., Any], directed: bool = False) -> Call:
        """`f(t, u, *args)` or `f(u, t, *args)`; if `directed`, a direction follows the two."""
        second = parameter_names(function)[1:2]
        tfirst = not set(second) & set(TIME_NAMES) if self.tfirst is None else self.tfirst
        leading = [Given.TIME, Given.STATE][:: 1 if tfirst else -1] + [Given.DIRECTION] * directed
        form = "(t, u, w)" if directed else "(t, u)"
        hint = "For a PyTorch field(u), use system=custom; for a step, system=stepper or map."
        return self._finish(key, function, leading, {}, f"must take {form}. {hint}")

    def of_tensors(self, key: str, function: Callable[..., Any]) -> Call:
        """A PyTorch `f(u, *args)`, or one that takes the time as torchdiffeq's do."""
        names = parameter_names(function)
        timed = set(names[:2]) & set(TIME_NAMES) or self.tfirst is not None
        alone = accepts(function, 0, *self.listed, **self.named) or (self.varied and self.listed)
        if timed or (not alone and accepts(function, 0, 0, *self.listed, **self.named)):
            return self.of_field(key, function)
        return self._finish(key, function, [Given.STATE], {}, "must take (u) or (t, u).")

    def of_step(
        self, key: str, function: Callable[..., Any], dt: float | None, directed: bool = False
    ) -> Call:
        """`step(u)`, `step(u, dt)` or `step(u, t, dt)`. For a map, `dt` is None.

        Parameters named `t` and `dt` get those values. Spare ones get them by position.
        """
        signature = signature_of(function)
        parameters = signature.parameters if signature else {}
        times = filter(STEPPER_TIME.fullmatch, parameters if dt is not None else TIME_NAMES)
        by_name = dict.fromkeys(times, Given.TIME) | {"dt": 1 if dt is None else dt}
        by_name = {k: x for k, x in by_name.items() if k in parameters and k not in self.named}
        names = parameter_names(function)
        free = [name for name in names if name not in by_name and name not in self.named]
        waiting: list[Any] = [Given.STATE, Given.DIRECTION][: 1 + directed]
        required = sum(parameters[name].default is inspect.Parameter.empty for name in free)
        spare = required - len(waiting) - len(self.listed)
        unnamed = [x for x in (Given.TIME, dt) if not any(x is y for y in by_name.values())]
        if dt is not None and 0 < spare <= len(unnamed) and "dt" not in by_name:
            waiting += unnamed[-spare:]
        waiting += self.listed
        leading = []
        for name in names:
            if name in by_name and waiting:
                leading.append(by_name.pop(name))
            elif waiting:
                leading.append(waiting.pop(0))
        form = "(u)" if dt is None else "(u), (u, dt) or (u, t, dt)"
        rest = Arguments(self.args if isinstance(self.args, Mapping) else None, None, self.varied)
        return rest._finish(key, function, leading + waiting, by_name, f"must take {form}.")

    def _finish(
        self,
        key: str,
        function: Callable[..., Any],
        leading: list[Any],
        keywords: dict[str, Any],
        form: str,
    ) -> Call:
        positional, keywords = leading + self.listed, keywords | self.named
        for place, name in enumerate(parameter_names(function)[: len(positional)]):
            if name in self.varied and type(positional[place]) is not Given:
                positional[place] = keywords.pop(name)
        if accepts(function, *positional, **keywords):
            return Call(function, tuple(positional), keywords)
        signature = signature_of(function)
        assert signature is not None
        takes = f"{key} takes ({', '.join(signature.parameters)})"
        unknown = [name for name in keywords if name not in signature.parameters]
        if unknown:
            owner = "system.vary" if unknown[0] in self.varied else "system.args"
            raise UserError(f"{takes}, and {owner} names {unknown[0]}. Use those names.")
        missing = [
            x.name
            for x in list(signature.parameters.values())[len(positional) :]
            if x.default is x.empty and x.name not in keywords and "VAR" not in x.kind.name
        ]
        if missing:
            example = ",".join(f"{name}:VALUE" for name in missing)
            raise UserError(
                f"{takes}, and has no value for {', '.join(missing)}. Give further arguments as "
                f"system.args={{{example}}}, or as a list."
            )
        if self.args is not None:
            raise UserError(f"{takes}, which system.args={self.args} does not fit. It {form}")
        raise UserError(f"{takes}, and {form}")

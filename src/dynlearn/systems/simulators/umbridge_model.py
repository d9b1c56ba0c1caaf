"""A simulator that is a model on a UM-Bridge server."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.simulators.base import Simulator
from dynlearn.systems.simulators.code import CallFailed
from dynlearn.systems.simulators.external import External, too_late
from dynlearn.systems.simulators.fingerprint import UNKNOWN
from dynlearn.systems.simulators.program_formats import from_numbers, to_numbers
from dynlearn.systems.simulators.server_queue import ServerQueue

CONNECT_SECONDS = 10


@dataclass(eq=False)
class UMBridgeModel(External):
    """Its inputs, joined, are the state, which the varied parameters may follow.

    Its outputs, joined, are the value. Its `config` holds `args`, the varied parameters, `dt`, and
    `t` if there is a period. If it offers `ApplyJacobian`, that gives its derivatives.

    Attributes:
        url: The server's address.
        name: The model's name there.
    """

    url: Any = None
    name: str = "forward"

    key = "system.url"
    ranges: ClassVar[Mapping[str, Any]] = {}  # of the varied parameters

    @classmethod
    def case(cls, keys: Mapping[str, Any]) -> type[Simulator]:
        kind = super().case(keys)
        return type(cls.__name__, (kind,), {"ranges": keys["vary"]}) if keys.get("vary") else kind

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.url, str) and self.url.startswith(("http://", "https://"))):
            what = " is missing" if self.url is None else f"={self.url} is no address"
            raise UserError(
                f"system.url{what}. Give the server's, as system.url=http://127.0.0.1:4242."
            )
        try:
            self.args = json.loads(json.dumps(self.args, default=lambda x: x.tolist()))
        except (AttributeError, TypeError):
            raise UserError(f"system.args={self.args}: a server takes only JSON.") from None
        self.url, self.name = self.url.rstrip("/"), str(self.name)
        self.takes_time = self.period is not None
        self._queue = ServerQueue()
        self._model, self._inputs, outputs = self._connect()
        d, total = self.layout.dim, sum(self._inputs)
        if total not in (d, d + len(self.varied)) or sum(outputs) != d:
            raise UserError(
                f"system.name={self.name} takes inputs of sizes {self._inputs} and gives outputs "
                f"of sizes {outputs}, and system.u0 has {d} numbers. It must map a state to the "
                "next. Further inputs are the parameters in system.vary."
            )
        whole = self._inputs[0] == outputs[0] == d
        self.given = ("tangent",) if whole and self._model.supports_apply_jacobian() else ()

    def _connect(self) -> tuple[Any, list[int], list[int]]:
        try:
            import umbridge
        except ImportError:
            raise UserError(
                'system=umbridge needs an optional extra. In the checkout, run: pip install ".['
                'umbridge]"'
            ) from None

        def connect() -> tuple[Any, list[int], list[int]]:
            if self.name not in (names := umbridge.supported_models(self.url)):
                raise UserError(
                    f"system.name={self.name}: the server has no such model. Choose from: "
                    f"{', '.join(map(str, names))}."
                )
            model = umbridge.HTTPModel(self.url, self.name)
            middles = [float(np.mean(self.ranges.get(name, 0))) for name in self.varied]
            config = self._config(self.named(0, middles))  # the sizes may depend on any of it
            return model, model.get_input_sizes(config), model.get_output_sizes(config)

        try:
            return self._within(connect, self.timeout or CONNECT_SECONDS)
        except CallFailed as error:
            raise UserError(
                f"system.url={self.url}: no UM-Bridge server answers there. Start it, or check "
                f"the address.\n{error}"
            ) from None

    def _config(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: x for name, x in values.items() if name != "t" or self.takes_time}

    def _vectors(self, u: np.ndarray, values: dict[str, Any]) -> list[list[float]]:
        numbers = np.append(to_numbers(u), [values[name] for name in self.varied])
        return [x.tolist() for x in np.split(numbers, np.cumsum(self._inputs))[:-1]]

    def call(self, u: np.ndarray, values: dict[str, Any], seconds: float) -> np.ndarray:
        request = partial(self._model, self._vectors(u, values), self._config(values))
        return from_numbers(np.concatenate(self._within(request, seconds)), self.layout)

    def jvp(self, t: float, u: np.ndarray, w: np.ndarray, parameters: list[float]) -> np.ndarray:
        values = self.named(t, parameters)
        asked = 0, 0, self._vectors(u, values), to_numbers(w).tolist(), self._config(values)
        product = self.in_time(partial(self._within, partial(self._model.apply_jacobian, *asked)))
        return from_numbers(product, self.layout)

    def fingerprint(self) -> str:
        return UNKNOWN  # a server does not show its code, so a store is always checked widely

    def _within(self, request: Callable[[], Any], seconds: float) -> Any:
        """The `umbridge` package has no timeout, so a request that hangs is left behind."""
        reply = self._queue.send(request, seconds)
        if not reply.done():
            raise CallFailed(f"The server {too_late(seconds)}")
        error = reply.exception()
        if error is None or isinstance(error, UserError):
            return reply.result()
        if hasattr(error, "doc"):  # the reply is no JSON, as when the model raised or gave NaN
            raise CallFailed(f"The server replied {error.doc[:200]!r}. Its own log may say why.")
        while (cause := error.__cause__ or error.__context__) is not None:
            error = cause
        raise CallFailed(f"The request failed: {str(error)[:300]}")

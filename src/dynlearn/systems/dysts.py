"""Flows from the dysts catalogue (Gilpin 2021), treated as black boxes."""

import difflib
import json
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.family import ranges_of
from dynlearn.systems.simulators.states import start_state
from dynlearn.systems.user_defined import Scipy

UNSUITABLE = {
    "delay": "is a delay equation",
    "nonautonomous": "is not autonomous",
    "unbounded_indices": "has a coordinate that grows without bound",
}


def _catalogue() -> dict[str, dict[str, Any]]:
    try:
        from dysts.base import DATAPATH_CONTINUOUS
    except ImportError:
        raise UserError(
            'system=dysts needs an optional extra. In the checkout, run: pip install ".[dysts]"'
        ) from None
    entries = json.loads(Path(DATAPATH_CONTINUOUS).read_text(encoding="utf-8"))
    entries.get("Torus", {})["nonautonomous"] = True  # its field is a function of t alone
    return entries


def flow_names() -> list[str]:
    """The names of the catalogue's autonomous, bounded flows."""
    entries = _catalogue().items()
    return sorted(name for name, entry in entries if not any(map(entry.get, UNSUITABLE)))


class Dysts(Scipy):
    """The flow of this `name`, from the catalogue's start unless `u0` is given."""

    def __init__(
        self, name: str = "Chua", u0: Any = None, max_calls: int | None = None, vary: Any = None
    ) -> None:
        entry = _catalogue().get(str(name))
        if entry is None:
            close = difflib.get_close_matches(str(name), flow_names(), cutoff=0.3)
            raise UserError(f"system.name={name} is not in dysts. Near it: {', '.join(close)}.")
        for key, reason in UNSUITABLE.items():
            if entry.get(key):
                raise UserError(f"system.name={name} {reason}. Choose an autonomous, bounded flow.")
        from dysts import flows

        flow = getattr(flows, name)()
        start = start_state(flow.ic if u0 is None else u0)[0]
        if len(start) != len(flow.ic):
            raise UserError(f"system.u0={u0}: {name} has {len(flow.ic)} coordinates.")
        # The formula as plain NumPy needs no compiling, and most take many states at once.
        formula = getattr(flow._rhs, "py_func", flow._rhs)

        usual = dict(sorted(flow.params.items()))  # in the order that the formula takes them
        numbers = [key for key, x in usual.items() if np.ndim(x) == 0]
        if unknown := [key for key in ranges_of(vary) if key not in numbers]:
            raise UserError(
                f"system.vary names {unknown[0]}, and {name} can vary: {', '.join(numbers)}."
            )

        def one(t: float, u: np.ndarray, **values: Any) -> Any:
            return flow._rhs(*u, t, *(usual | values).values()) if values else flow.rhs(u, t)

        def many(t: float, u: np.ndarray, **values: Any) -> Any:
            given = (usual | values).values()
            if u.shape[1] == 1:  # scalars are several times quicker than arrays of one
                return np.array(formula(*u[:, 0], t, *given))[:, None]
            return np.broadcast_arrays(*formula(*u, t, *given))

        states = start * np.linspace(0.8, 1.2, 2 * len(start) + 1)[:, None]
        try:
            vectorized = np.allclose(np.transpose(many(0, states.T)), [one(0, u) for u in states])
        except Exception:
            vectorized = False
        rhs = many if vectorized else one
        super().__init__(field=rhs, u0=start, vectorized=vectorized, max_calls=max_calls, vary=vary)
        self.fixed = {key: float(usual[key]) for key in self.space.parameters}

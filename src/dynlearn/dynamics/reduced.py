"""A model of the coefficients of some modes, as its users see it: by whole states."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn.dynamics.fields import Field, as_states
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.memory import as_served
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.shaped import flattened, unflattened
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError


class Projected(Field):
    """The mean rate of a whole state over one step of the `core`, which steps its coefficients."""

    def __init__(self, core: Surrogate, modes: Modes) -> None:
        super().__init__()
        self.core, self.modes = core, modes

    @property
    def learned(self) -> Field:
        return self.core.learned

    def forward(self, u: Tensor) -> Tensor:
        return self.jvp(u.reshape(-1, 1, u.shape[-1])).reshape(u.shape)

    def jvp(self, z: Tensor) -> Tensor:
        modes, d = self.modes, self.modes.dim
        basis, weights = (torch.from_numpy(x).to(z) for x in (modes.basis, modes.weights))
        seen = torch.cat([modes.encode(z[:, :1, :d]), (z[:, 1:, :d] * weights) @ basis.T], 1)
        rows = torch.cat([seen, z[..., d:]], 2)
        flow = self.core.flow_over(None, rows[:, 0])
        ends, extras = flow.advance(rows).tensor_split([modes.count], 2)
        whole = torch.cat([modes.decode(ends[:, :1]), ends[:, 1:] @ basis], 1)
        return (torch.cat([whole, extras], 2) - z) / flow.dt


class ReducedModel(Surrogate):
    """Takes and gives the simulator's own states. A step leaves out what the modes do not hold.

    Args:
        core: The model of the coefficients.
        modes: Whose coefficients they are.
    """

    part: Projected
    modes: Modes

    def __init__(self, core: Surrogate, modes: Modes) -> None:
        own, shape = core.space, (2,) * modes.is_complex + modes.shape
        space = Space.of(modes.dim, shape=shape, period=own.period, parameters=own.parameters)
        super().__init__(None, Projected(core, modes), space)
        assert core.dt is not None
        self.integrator, self.stepping = Integrator("increment", core.dt), MapStepping()
        self.modes, self.fixed, self.labels = modes, core.fixed, core.labels

    @property
    def reduced(self) -> Surrogate:
        """The model of the coefficients alone, which is far quicker."""
        core = self.part.core
        if core.fixed != self.fixed:
            core.fixed = self.fixed
        return core

    def encode(self, u: Any) -> Any:
        """The coefficients of states.

        Args:
            u: One state or several, flat or shaped, as a NumPy array or a tensor.

        Returns:
            `[..., modes]`, in the kind of `u`.
        """
        flat = flattened(self.modes, u)[0]
        return self.modes.encode(_numbers(flat, "the state"))

    def decode(self, z: Any) -> Any:
        """The states that coefficients stand for.

        Args:
            z: `[..., modes]`, as a NumPy array or a tensor.

        Returns:
            `[..., *shape]` states as the simulator takes them, in the kind of `z`.
        """
        z = _numbers(z, "z")
        if z.shape[-1:] != (self.modes.count,):
            raise UserError(f"decode takes [..., {self.modes.count}], not {list(z.shape)}.")
        return unflattened(self.modes, self.modes.decode(z))

    def step(self, u: Any, t: float = 0.0, dt: float | None = None) -> Any:
        flat, restored = flattened(self.modes, u)
        z = self.modes.encode(_numbers(flat, "the state"))
        return restored(self.modes.decode(self.reduced.step(z, t, dt)))

    def step_jacobian(self, u: Any, t: float = 0.0, dt: float | None = None) -> Any:
        inner = self.reduced.step_jacobian(self.encode(u), t, dt)
        basis, dual = self.modes.basis, self.modes.basis * self.modes.weights
        if isinstance(inner, Tensor):
            return inner.new_tensor(basis).T @ inner @ inner.new_tensor(dual)
        return (basis.T @ inner @ dual).astype(inner.dtype)


def _numbers(values: Any, name: str) -> Any:
    """A tensor stays one, and all else becomes an array, of float32 or float64."""
    if type(values) is np.ndarray and values.dtype in (np.float32, np.float64):
        return values
    tensor = as_states(values, name)
    return tensor if isinstance(values, Tensor) else tensor.numpy()


def by_whole_states(model: Surrogate) -> Surrogate:
    """A trained `model` as `fit` and `load` return it."""
    served = as_served(model)
    return served if model.modes is None else ReducedModel(served, model.modes)

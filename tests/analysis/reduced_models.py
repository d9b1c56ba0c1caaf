"""Small reduced models, built directly."""

import numpy as np
import torch

from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.modes import Modes
from dynlearn.dynamics.reduced import by_whole_states
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.stepping import MapStepping
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.models import make_model
from dynlearn.models.products import OPEN


def modes_of(count, shape=(2, 70), masked=(), is_complex=False):
    """Random ones. With a greater `count`, the first stay the same."""
    dim = np.prod(shape) * (1 + is_complex)
    random = np.random.default_rng(0)
    mean, weights = random.normal(size=dim), random.uniform(0.5, 1.5, dim) / dim
    columns = random.normal(size=(count, dim)).T
    columns[list(masked)] = 0
    basis = np.linalg.qr(columns)[0].T / weights**0.5
    mean[list(masked)], weights[list(masked)], basis[:, list(masked)] = np.nan, 0, 0
    return Modes(shape, is_complex, 1, False, mean, basis, weights, np.ones(1), np.empty((0, 2)))


def reduced(core, modes):
    """The `core` as `load` would give it, if it were trained on the coefficients of `modes`."""
    core.modes, core.stepping = modes, MapStepping()
    return by_whole_states(core)


def oscillator(modes, dt=0.1):
    """x' = μx − y − xz, y' = x + μy − yz, z' = x² + y² − z, for the coefficients of three `modes`.

    On its cycle, of period 2π, x² + y² = z = μ. The other two exponents are −1/2 if μ > 1/8.
    """
    one, x, y, z, mu = np.eye(5)
    space = Space.of(3, parameters={"mu": (0.5, 1.5)})
    learned = make_model(space, "products", width=4).double().requires_grad_(False)
    part = learned.inner
    part.forms[:] = torch.tensor(np.array([[x, y, x, y], [mu - z, mu - z, x, y], [OPEN * one] * 4]))
    part.weights[:] = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]])
    part.matrix[:] = torch.tensor(np.array([-y, x, -z]))
    core = Surrogate(None, learned, space)
    core.integrator, core.fixed = Integrator("rk4", dt), {"mu": 1.0}
    return reduced(core, modes)

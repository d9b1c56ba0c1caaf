"""Released functions and classes of the models and the compiled engine."""

from typing import Any

import numpy as np
from torch import Tensor

from dynlearn.models import Model, model_class
from dynlearn.models.embedded import Features
from dynlearn.numerics.fields import Field
from dynlearn.numerics.flow import Flow
from dynlearn.numerics.integrator import Integrator
from dynlearn.numerics.jit import Kernel
from dynlearn.numerics.runge_kutta import Tableau, in_place
from dynlearn.numerics.space import Space
from dynlearn.numerics.tangents import Orbits


def stencil_for(
    space: Space, features: Features | None, width: int, depth: int, radius: int, **_: Any
) -> Model:
    keys = {"space": space, "features": features, "width": width, "depth": depth, "radius": radius}
    return model_class("stencil").build(space.read, space.compared, **keys)


def spectral_for(
    space: Space,
    features: Features | None,
    width: int,
    depth: int,
    radius: int,
    keeps_mean: bool,
    **_: Any,
) -> Model:
    keys = {"space": space, "features": features, "width": width, "depth": depth, "radius": radius}
    return model_class("spectral").build(space.read, space.compared, keeps_mean=keeps_mean, **keys)


class InPlaceStep:
    def __init__(self, tableau: Tableau, kernel: Kernel, z: np.ndarray, h: float) -> None:
        self.kernel, self.z, self._advance = kernel, z, in_place(tableau, kernel, z, h)

    def __call__(self) -> None:
        self._advance()


class TangentFlow(Orbits):
    """`Orbits` of a field and a solver."""

    def __init__(
        self, field: Field, u0: Tensor, integrator: Integrator, k: int, scale: Tensor | None = None
    ) -> None:
        super().__init__(Flow.plain(field, integrator, u0.shape[1]), u0, k, scale)

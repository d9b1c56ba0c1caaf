"""Learned fields, by name."""

from collections.abc import Callable
from typing import Any

from dynlearn.models.base import Model
from dynlearn.models.custom import UsersModel
from dynlearn.models.delayed import Delayed
from dynlearn.models.embedded import Embedded, Features
from dynlearn.models.mlp import MLP
from dynlearn.models.quadratic import Quadratic
from dynlearn.models.spectral import Spectral, spectral_for
from dynlearn.models.stencil import StencilNetwork, stencil_for
from dynlearn.numerics.space import Space


def _inputs(space: Space, features: Features | None) -> int:
    return space.read if features is None else len(features)


def _mlp_for(
    space: Space,
    features: Features | None,
    width: int,
    depth: int,
    delays: int | None = None,
    dt: float = 1.0,
    **_: Any,
) -> Model:
    if delays:
        return Delayed(space.dim // delays, delays, width, depth, dt)
    return MLP(_inputs(space, features), width, depth, space.compared)


def _quadratic_for(
    space: Space, features: Features | None, width: int, depth: int, **_: Any
) -> Model:
    return Quadratic(_inputs(space, features), width, depth, space.compared)


def _custom_for(
    space: Space, features: Features | None, factory: Any, seed: int, **_: Any
) -> Model:
    return UsersModel(factory, _inputs(space, features), space.compared, seed)


# Each takes the space, its features if it is not plain, and the keys of `model`.
MODELS: dict[str, Callable[..., Model]] = {
    "mlp": _mlp_for,
    "stencil": stencil_for,
    "quadratic": _quadratic_for,
    "spectral": spectral_for,
    "custom": _custom_for,
}


def model_class(name: str) -> type[Model]:
    """The class that states the traits of this option of the `model` group."""
    classes: dict[str, type[Model]] = {
        "mlp": MLP,
        "stencil": StencilNetwork,
        "quadratic": Quadratic,
        "spectral": Spectral,
        "custom": UsersModel,
    }
    return classes[name]


def make_model(space: Space, name: str, **keys: Any) -> Model:
    """An untrained model of the coordinates that the space says are learned."""
    if space.full == space.dim and not space.angles:
        return MODELS[name](space, None, **keys)
    features = Features(space)
    return Embedded(features, MODELS[name](space, features, **keys), space)

"""The registry of models. A new one is a subclass of `Model` and one entry in `MODELS`."""

from typing import Any

from dynlearn.dynamics.space import Space
from dynlearn.errors import UserError
from dynlearn.models.base import Model
from dynlearn.models.conv import Conv
from dynlearn.models.custom import UsersModel
from dynlearn.models.embedded import Embedded, Features
from dynlearn.models.lim import LinearInverse
from dynlearn.models.mlp import MLP
from dynlearn.models.products import Products
from dynlearn.models.quadratic import Quadratic, Semilinear
from dynlearn.models.spectral import Spectral
from dynlearn.models.stencil import StencilNetwork

MODELS: dict[str, type[Model]] = {
    "mlp": MLP,
    "stencil": StencilNetwork,
    "quadratic": Quadratic,
    "semilinear": Semilinear,
    "products": Products,
    "lim": LinearInverse,
    "spectral": Spectral,
    "conv": Conv,  # type: ignore[type-abstract]  # `build` gives one of its cases
    "custom": UsersModel,
}


def model_class(name: str) -> type[Model]:
    """The class registered under this name, whose attributes state the model's traits."""
    if name not in MODELS:
        raise UserError(
            f"model.name={name!r} is unknown. "
            f"Choose from {', '.join(MODELS)}, "
            "or add the file that registers it, as plugins=[FILE.py]."
        )
    return MODELS[name]


def _require_possible(
    kinks: list[list[float]], space: Space, name: str, delays: int | None
) -> None:
    if not model_class(name).takes_kinks or delays or space.compared < space.dim:
        raise UserError(
            "model.kinks needs model=mlp for the whole state, with no delays. Use that, or leave "
            "model.kinks out."
        )
    for coordinate, _ in kinks:
        if coordinate not in range(space.dim) or coordinate in space.angles:
            raise UserError(
                f"model.kinks names the coordinate {coordinate:g}. Give each kink as "
                f"[coordinate,value], with a coordinate from 0 to {space.dim - 1} that is no angle."
            )


def make_model(space: Space, name: str, **keys: Any) -> Model:
    """An untrained model of the coordinates that the space says are learned.

    Args:
        space: With angles, a forcing or varied parameters, the model reads their features. So it
            does with `kinks` among the keys.
        name: A key of `MODELS`.
        **keys: Those of the `model` group, for `Model.build`.
    """
    if kinks := keys.get("kinks") or []:
        _require_possible(kinks, space, name, keys.get("delays"))
    taken = space.compared + len(space.parameters) * model_class(name).reads_parameters
    plain = space.read in (space.compared, taken) and not space.angles and not kinks
    features = None if plain else Features(space, kinks, model_class(name).harmonics)
    inputs = space.read if features is None else len(features)
    model = model_class(name).build(inputs, space.compared, space=space, features=features, **keys)
    model.dim = inputs
    return model if features is None else Embedded(features, model, space)

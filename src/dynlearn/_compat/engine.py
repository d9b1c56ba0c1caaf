"""Released functions and classes of the models and the compiled engine."""

from typing import Any

from dynlearn.models import Model, model_class
from dynlearn.models.embedded import Features
from dynlearn.numerics.space import Space


def _built(name: str, space: Space, features: Features | None, **keys: Any) -> Model:
    kind = model_class(name)
    return kind.build(space.read, space.compared, space=space, features=features, **keys)


def stencil_for(
    space: Space, features: Features | None, width: int, depth: int, radius: int, **_: Any
) -> Model:
    return _built("stencil", space, features, width=width, depth=depth, radius=radius)


def spectral_for(
    space: Space,
    features: Features | None,
    width: int,
    depth: int,
    radius: int,
    keeps_mean: bool,
    **_: Any,
) -> Model:
    keys = {"width": width, "depth": depth, "radius": radius, "keeps_mean": keeps_mean}
    return _built("spectral", space, features, **keys)

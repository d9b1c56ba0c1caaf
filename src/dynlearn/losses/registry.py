"""The registry of loss terms, and building one from its keys."""

import dataclasses
import json
from typing import Any, get_type_hints

from pydantic import TypeAdapter, ValidationError

from dynlearn.errors import UserError
from dynlearn.losses.paper import PAPER
from dynlearn.losses.rivals import RIVALS
from dynlearn.losses.term import BRANCHES, ORDERS, LossTerm, named
from dynlearn.systems.simulators.code import describe

# By the NAME in `method.terms.NAME`.
LOSSES: dict[str, type[LossTerm]] = PAPER | RIVALS
TAKEN = (*PAPER, "total", "lr", "grad_norm")  # these are logged as `train/NAME` already


def term_class(name: str) -> type[LossTerm]:
    """The registered class of the term that `method.terms` lists under this `name`."""
    if name in TAKEN:
        weighted = name in PAPER and name != "data"
        remedy = f"Set method.alpha_{name} for the paper's term, or give" if weighted else "Give"
        raise UserError(f"method.terms.{name}: that name is taken. {remedy} yours another name.")
    if name not in LOSSES:
        registered = ", ".join(x for x in LOSSES if x not in TAKEN)
        raise UserError(
            f"method.terms.{name}: no such term is registered. There are: {registered}. Name the "
            f'file that sets dynlearn.LOSSES["{name}"], as plugins=[terms.py].'
        )
    kind = LOSSES[name]
    if not (isinstance(kind, type) and issubclass(kind, LossTerm)):
        raise UserError(f'LOSSES["{name}"] is {kind!r:.80}. Enter a subclass of dynlearn.LossTerm.')
    if kind.loss is LossTerm.loss and kind.residual is LossTerm.residual:
        raise UserError(f"{named(name, kind)} needs a method loss(model, batch), or residual.")
    return kind


def _default(field: dataclasses.Field[Any]) -> Any:
    return (
        field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    )


def make_term(name: str, keys: dict[str, Any]) -> tuple[LossTerm, dict[str, Any]]:
    """Build a registered term.

    Args:
        name: Under which it is registered.
        keys: Values for its fields, as a configuration holds them.

    Returns:
        The term, and the keys with the defaults of its other fields.

    Raises:
        UserError: For an unknown name or field, a bad value, or a class that is not a proper term.
    """
    kind = term_class(name)
    declared: Any = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    fields = {field.name: field for field in declared if field.init}
    if "weight" in fields:
        raise UserError(f"{named(name, kind)} has a field weight. Drop it: dynlearn applies that.")
    if unknown := keys.keys() - fields.keys():
        known = ", ".join(["weight", *fields]) if fields else "weight alone. Is it a @dataclass?"
        raise UserError(f"{named(name, kind)} has no key {min(unknown)}. It has: {known}")
    values, recorded = {}, {}
    for key, field in fields.items():
        dotted, value = f"method.terms.{name}.{key}", keys.get(key, _default(field))
        if value is dataclasses.MISSING:
            raise UserError(f"{dotted} is missing. Set it, as +{dotted}=VALUE.")
        try:
            adapter = TypeAdapter(get_type_hints(kind, include_extras=True)[key])
            # Through JSON, so that a list may stand for a tuple, and a text for a path.
            text = adapter.dump_json(value, warnings=False)
            values[key], recorded[key] = adapter.validate_json(text, strict=True), json.loads(text)
        except ValidationError as error:
            remedy = error.errors()[0]["msg"].replace("Input should be", "use a value that is")
            raise UserError(f"{dotted}={value}: {remedy}.") from None
        except (NameError, TypeError, ValueError):
            raise UserError(
                f"{named(name, kind)}: a configuration cannot hold its field {key}. Use numbers, "
                "text or lists, or make the value in __post_init__."
            ) from None
    try:
        term = kind(**values)
    except Exception as error:
        raise UserError(f"{named(name, kind)} cannot be built: {describe(error)}") from None
    if term.branch not in BRANCHES or term.order not in ORDERS:
        raise UserError(
            f"{named(name, kind)} has branch={term.branch!r} and order={term.order!r}. These say "
            "what it needs of the source: use 'nominal' or 'perturbed', and 0, 1 or 2."
        )
    return term, recorded

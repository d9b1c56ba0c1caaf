"""The system that a record is: columns, fields on a grid, or the leading modes of other fields."""

from typing import Any, cast

from dynlearn.config.from_data import NOT_ON_GRIDS
from dynlearn.config.implied import PATH_KEYS
from dynlearn.config.schema import Settings
from dynlearn.config.tree import flatten
from dynlearn.errors import UserError
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded
from dynlearn.systems.registry import make_system
from dynlearn.systems.replayed import Replayed


def build_record(settings: Settings, keys: dict[str, Any]) -> System:
    """The system of some `settings` with `system=data`. `keys` are the arguments of `Recorded`."""
    section = settings.system
    if settings.data.sampler == "path" or section.grid is not None:
        system: System = _on_grid(settings, keys)
    else:
        system = make_system(section.kind, **keys)
        system = system.with_delays(section.delays) if section.delays else system
    if section.dim not in (None, system.dim):
        raise UserError(f"The run has {section.dim} coordinates, and these data have {system.dim}.")
    return system


def _on_grid(settings: Settings, keys: dict[str, Any]) -> Replayed:
    from dynlearn.systems.records.field_record import FieldRecord, read_fields
    from dynlearn.systems.records.regular import field_choice

    kinds, flat = settings.system.grid, flatten(settings.tree)
    if kinds is None:
        raise UserError(
            f"model={settings.model.name} needs a regular grid, and none was found in system.path. "
            "Say which axes are space, as system.grid=[periodic,bounded], or leave model= out."
        )
    others = [x for x in (*NOT_ON_GRIDS, *PATH_KEYS) if x not in ("system.grid", "system.columns")]
    obstacles = {key: flat.get(key) not in (None, False, "auto") for key in others}
    obstacles[f"model={settings.model.name}"] = flat["model.name"] not in ("auto", "conv")
    obstacles[f"model.noise={settings.model.noise}"] = settings.model.noise in ("white", "red")
    if obstacle := next(filter(obstacles.get, obstacles), None):
        raise UserError(
            f"With system=data, a model of fields on a grid cannot have {obstacle}. Leave that "
            "out, or set system.grid=null to learn their leading modes."
        )
    if choice := field_choice(keys, len(kinds)):
        return Replayed(read_fields(keys["path"], choice, keys.get("dt")), kinds)
    table = cast(Recorded, make_system(settings.system.kind, **keys | {"screen": False}))
    return Replayed(FieldRecord.of([x.numpy() for x in table.pieces], table.interval), kinds)

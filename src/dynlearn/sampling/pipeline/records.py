"""The system that a record is: columns, fields on a grid, or the leading modes of other fields."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from dynlearn.config.from_data import NOT_ON_GRIDS, OF_COLUMNS, OF_MODES, first_set
from dynlearn.config.implied import PATH_KEYS
from dynlearn.config.run_folder.folder import RunFolder, damaged
from dynlearn.config.run_folder.weights import read_model
from dynlearn.config.schema import Settings
from dynlearn.config.tree import AUTO, flatten
from dynlearn.dynamics.labels import Labels
from dynlearn.dynamics.modes import Modes
from dynlearn.errors import UserError
from dynlearn.models import model_class
from dynlearn.optimizers.shooting.choice import MOST_COLUMNS
from dynlearn.sampling.pipeline.reducing import LARGE
from dynlearn.systems.base import System
from dynlearn.systems.data import Recorded
from dynlearn.systems.records import Trajectories, read_trajectories
from dynlearn.systems.records.as_columns import column_names
from dynlearn.systems.records.field_record import FieldRecord, read_fields
from dynlearn.systems.records.labelling import cell_weights, nodes_of
from dynlearn.systems.records.options import Options
from dynlearn.systems.records.regular import field_choice, numbers_in
from dynlearn.systems.reduction import SKETCH_NUMBERS, SPARE, find_modes
from dynlearn.systems.registry import build
from dynlearn.systems.replayed import Replayed
from dynlearn.systems.simulators.states import Layout

ROWS_A_MODE = 16  # with fewer, even a linear model of the coefficients fits much that is chance
Keys = dict[str, Any]  # the arguments of `Recorded`


def build_record(settings: Settings, keys: Keys) -> System:
    """The system of some `settings` with `system=data`. `keys` are the arguments of `Recorded`."""
    section = settings.system
    if keys.get("path") is None:
        raise UserError("system.path is missing. Name your file, as system.path=run.csv.")
    if settings.data.sampler == "path" or section.grid is not None:
        system: System = _on_grid(settings, keys)
    else:
        system = _of_rows(settings, keys)
        system = system.with_delays(section.delays) if section.delays else system
    if section.dim not in (None, system.dim):
        raise UserError(f"The run has {section.dim} coordinates, and these data have {system.dim}.")
    return system


def _table(keys: Keys) -> Trajectories:
    table = read_trajectories(keys["path"], **vars(Options.of(keys)))
    if table.dt is None:
        path = keys["path"] if isinstance(keys["path"], str | list) else "system.path"
        raise UserError(f"{path} has no time column. Give the interval, as system.dt=0.01.")
    return table


def _on_grid(settings: Settings, keys: Keys) -> Replayed:
    kinds, flat, model = settings.system.grid, flatten(settings.tree), settings.model
    if kinds is None:
        asking = "model=conv" if model.name == "conv" else "data.sampler=path"
        raise UserError(
            f"{asking} needs a regular grid, and the data show none. Say which axes are space, as "
            "system.grid=[periodic,bounded], or leave that out."
        )
    served = ("system.grid", "system.columns")
    others = tuple(key for key in (*NOT_ON_GRIDS, *PATH_KEYS) if key not in served)
    obstacles = {
        first_set(flat, others): True,
        f"model={model.name}": flat["model.name"] != AUTO and not model_class(model.name).on_grids,
        f"model.noise={model.noise}": model.noise in ("white", "red"),
    }
    if obstacle := next((key for key, holds in obstacles.items() if key and holds), None):
        raise UserError(f"A model of stored fields on a grid cannot have {obstacle}. Leave it out.")
    if choice := None if keys.get("columns") else field_choice(keys, len(kinds)):
        return Replayed(read_fields(keys["path"], choice, keys.get("dt")), kinds)
    return Replayed(FieldRecord.of(_table(keys)), kinds)


def _most_unreduced(settings: Settings) -> tuple[float, float]:
    """The most numbers in a state of fields, and the most columns of a table, that stay whole."""
    flat = flatten(settings.tree)
    if flat.get("system.reduce") is None:
        return math.inf, math.inf
    if asking := first_set(flat, OF_MODES):
        if other := first_set(flat, OF_COLUMNS[:2]):
            raise UserError(f"{asking} cannot go with {other}. Leave one of them out.")
        return 0, 0
    if first_set(flat, OF_COLUMNS):
        return math.inf, math.inf
    if flat["model.name"] == AUTO:
        return MOST_COLUMNS, LARGE
    # A model that the user has chosen for the whole state is given it.
    return LARGE, LARGE if model_class(settings.model.name).noisy_map else math.inf


def _of_rows(settings: Settings, keys: Keys) -> Recorded:
    """Columns as they are, or the coefficients of the modes of many."""
    most_numbers, most_columns = _most_unreduced(settings)
    widest = most_columns if keys.get("dt") else math.inf  # or else a column may be the time
    choice = None if keys.get("columns") else field_choice(keys, widest=widest)
    if choice is None:
        table = _table(keys)
        if len(table.names) > most_columns:
            return _reduced(FieldRecord.of(table), settings, keys)
        return _columns(table, keys, Labels([], dates=table.dates, start=table.start or 0))
    insisting = first_set(flatten(settings.tree), OF_COLUMNS) or "system.reduce=null"
    remedy = f"Leave out {insisting}, and their leading modes are learned."
    if most_numbers == math.inf and numbers_in(keys, choice) > LARGE:
        raise UserError(f"The stored fields are too large to be columns. {remedy}")
    record = read_fields(keys["path"], choice, keys.get("dt"))
    if record.land.any() or record.runs[0].is_complex or record.labels.size > most_numbers:
        if most_numbers == math.inf:
            raise UserError(f"Stored fields with land, or complex ones, are no columns. {remedy}")
        return _reduced(record, settings, keys)
    table = record.table([run[:] for run in record.runs], column_names(record.runs[0]))
    return _columns(table, keys, record.labels)


def _columns(table: Trajectories, keys: Keys, labels: Labels) -> Recorded:
    system = cast(Recorded, build(Recorded, keys | {"path": table}))
    names = system.column_names
    as_named = not labels.variables and len(set(names)) == len(names)
    system.labels = replace(labels, variables=names) if as_named else labels
    return system


def _reduced(record: FieldRecord, settings: Settings, keys: Keys) -> Recorded:
    if settings.source is None:
        modes, coefficients = _find_modes(record, settings)
    else:
        modes = _stored_modes(RunFolder(settings.source.run), record)
        blocks = ([modes.encode(run[rows]) for rows in run.blocks()] for run in record.runs)
        coefficients = [np.concatenate(x) for x in blocks]
    table = record.table(coefficients, [f"z{i + 1}" for i in range(modes.count)])
    system = _columns(table, keys | {"screen": False}, record.labels)
    system.modes = modes
    return system


def _find_modes(record: FieldRecord, settings: Settings) -> tuple[Modes, list[np.ndarray]]:
    section, first, labels = settings.system, record.runs[0], record.labels
    layout = Layout(record.shape, np.dtype(complex if first.is_complex else float))
    weights = cell_weights(first, labels, section.weights) if first.fields else section.weights
    if weights is None and len(labels.variables) > 1:  # which shows where each field ends
        weights = np.ones(labels.shape)
    nodes = nodes_of(labels) if section.nodes is None else section.nodes
    count = None if "system.reduce" in settings.automatic else section.reduce
    # Within the second bound a resumed run, which knows the count, finds the very same modes.
    most = min(record.rows // ROWS_A_MODE, SKETCH_NUMBERS // layout.dim - SPARE)
    return find_modes(record.runs, layout, count, weights, nodes, max(most, 1))


def _stored_modes(folder: RunFolder, record: FieldRecord) -> Modes:
    """Those of the model in a `folder`, which is to be evaluated on a `record`."""
    try:
        modes = Modes.among(read_model(folder))
    except RuntimeError as error:
        raise damaged(folder.model, error) from None
    if modes.dim != len(record.land) or (record.land & ~modes.mask).any():
        raise UserError(
            f"The run's states have shape {list(modes.shape)} and {modes.mask.sum()} points of "
            f"land, and these data {list(record.shape)} and {record.land.sum()}. Give data like "
            "those that it learned from."
        )
    return modes

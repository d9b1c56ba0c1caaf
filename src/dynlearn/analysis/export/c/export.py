"""A run's model as C and Fortran files, checked against PyTorch before they are written."""

from pathlib import Path

from dynlearn.analysis.export.c.grid_source import write_grid_source
from dynlearn.analysis.export.c.library import Library, differences, find_compiler
from dynlearn.analysis.export.c.method import with_fixed_steps
from dynlearn.analysis.export.c.names import require_identifier
from dynlearn.analysis.export.c.source import write_source
from dynlearn.analysis.export.typical import typical_states
from dynlearn.analysis.export.whole import as_trained
from dynlearn.analysis.load import load
from dynlearn.config.run_folder.atomic import write_atomically
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.dynamics.corrected import Corrected
from dynlearn.errors import RunFailed, notice
from dynlearn.models.conv import Conv

# Rounding gives about 1e-15, which offsets that dwarf a coordinate's spread can magnify.
TOLERANCE = 1e-8
SMALL_STACK = 2**19  # bytes: what macOS gives a thread; Windows gives twice as much
CHECKED_STATES = 8


def export_c(folder: RunFolder, to: Path, name: str = "surrogate") -> float | None:
    """Write `NAME.c`, `NAME.h`, `NAME_mod.f90` and its copy `NAME.f90` into the folder `to`.

    Returns:
        The greatest relative difference from PyTorch, or None if that could not be measured.

    Raises:
        UserError: If the model cannot be written out, or `name` is no identifier.
        RunFailed: If the compiled source does not agree with PyTorch. Nothing is written then.
    """
    require_identifier(name)
    loaded = load(folder.path)
    model = (
        loaded.part.correction if isinstance(loaded, Corrected) else as_trained(loaded)
    ).double()
    if corrects := isinstance(loaded, Corrected):
        model.noise = None  # it belongs to the whole step
    assert model.integrator is not None
    states = typical_states(model, folder)
    integrator = with_fixed_steps(model, model.integrator, states)
    on_grid, found = isinstance(model.learned, Conv), {}
    source = (
        write_grid_source(model, name)
        if on_grid
        else write_source(model, integrator, name, corrects)
    )
    if (compiler := find_compiler()) is None:
        notice("No C compiler was found, so the source was not checked. CC can name one.")
    else:
        try:
            library = Library(source, [*compiler, "-std=c99", "-O1"])
        except OSError as error:
            notice(f"The compiled source cannot run here, so it was not checked: {error}")
        else:
            found = differences(library, model, integrator, states[:CHECKED_STATES])
            if not found:
                notice("The model's steps overflow, so the source was not checked.")
    for function, difference in found.items():
        if not difference <= TOLERANCE:
            raise RunFailed(
                f"{name}_{function} differs from PyTorch by {difference:.1e}, so nothing was "
                "written. Try another compiler in CC, or use format=onnx."
            )
    if 8 * source.work > SMALL_STACK and not on_grid:
        notice(
            f"A call takes {8e-6 * source.work:.1f} MB of stack, more than some threads have. "
            f"{name}_step_work and its like use an array of yours instead."
        )
    for file, text in source.files.items():
        write_atomically(to / file, text)
    return max(found.values(), default=None)

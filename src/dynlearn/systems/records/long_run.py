"""A stored long run of fields: NetCDF or HDF5 through xarray, or one NumPy array."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import UserError

KEY = "system.reference"


@dataclass(frozen=True)
class LongRun:
    """Arrays with time first, which are read as they are sliced.

    Attributes:
        arrays: One for each variable.
        times: Of the rows, if the file gives them as numbers.
    """

    arrays: list[Any]
    times: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.arrays[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one state, with the variables first if there are several."""
        return (len(self.arrays),) * (len(self.arrays) > 1) + tuple(self.arrays[0].shape[1:])

    def states(self, rows: slice) -> np.ndarray:
        """These `rows`, as `[n, *shape]`."""
        return np.stack([np.asarray(x[rows]) for x in self.arrays], 1).reshape(-1, *self.shape)


def _picked(dataset: Any, path: Path, variables: Sequence[str] | None) -> LongRun:
    fields = {str(name): x for name, x in dataset.data_vars.items() if x.ndim > 1}
    offered = f"It has: {', '.join(fields) or 'none with time first and then space'}."
    if missing := [name for name in variables or () if name not in fields]:
        raise UserError(f"system.variables names {missing[0]}, which {path} lacks. {offered}")
    if not variables and len(fields) != 1:
        raise UserError(
            f"Say which variables of {path} are the fields, in order, as system.variables=[u,v]. "
            f"{offered}"
        )
    arrays = [fields[name] for name in variables or fields]
    if len({x.shape for x in arrays}) > 1:
        raise UserError(
            f"system.variables: those of {path} differ in shape. Pick ones on one grid."
        )
    names = [x for x in (arrays[0].dims[0], "time", "t") if x in dataset.variables]
    times = dataset[names[0]].values if names else np.empty(0)
    usable = times.shape == (len(arrays[0]),) and times.dtype.kind in "iuf"
    return LongRun(arrays, times if usable else None)


@contextmanager
def open_long_run(name: str, variables: Sequence[str] | None) -> Iterator[LongRun]:
    """Open the file of this `name`, with these `variables` as its fields."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise UserError(f"{KEY}={name}: there is no such file. Give a .nc, .h5 or .npy file.")
    if path.suffix.lower() == ".npy":
        if variables:
            raise UserError(f"{path} holds one array, with no names. Leave system.variables out.")
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            if array.ndim < 2 or array.dtype.kind not in "iufc":
                raise ValueError("it holds no states in time")
        except Exception as error:
            raise UserError(
                f"{KEY}={name} cannot be read ({error!s:.100}). Write it with numpy.save."
            ) from None
        yield LongRun([array])
        return
    try:
        import netCDF4  # noqa: F401
        import xarray
    except ImportError:
        raise UserError(
            f'{KEY} needs an optional extra. In the checkout, run: pip install ".[netcdf]"'
        ) from None
    try:
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
        dataset = xarray.open_dataset(
            path.resolve(), engine="netcdf4", auto_complex=True, **options
        )
    except Exception as error:
        raise UserError(
            f"{KEY}={name} cannot be read ({error!s:.100}). Give a NetCDF, HDF5 or .npy file."
        ) from None
    with dataset:
        yield _picked(dataset, path, variables)

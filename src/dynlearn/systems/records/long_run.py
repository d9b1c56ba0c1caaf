"""A stored long run of fields: NetCDF or HDF5, or one NumPy array."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.records.netcdf import read_fields

KEY = "system.reference"


@dataclass(frozen=True)
class LongRun:
    """Arrays with time first, which are read as they are sliced.

    Attributes:
        arrays: One for each variable.
        times: Of the rows, if the file gives them as numbers.
        unit: The seconds in one unit of the times, if the file says.
    """

    arrays: list[Any]
    times: np.ndarray | None = None
    unit: float | None = None

    def __len__(self) -> int:
        return len(self.arrays[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one state, with the variables first if there are several."""
        return (len(self.arrays),) * (len(self.arrays) > 1) + tuple(self.arrays[0].shape[1:])

    def states(self, rows: slice) -> np.ndarray:
        """These `rows`, as `[n, *shape]`."""
        return np.stack([np.asarray(x[rows]) for x in self.arrays], 1).reshape(-1, *self.shape)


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
        import netCDF4
    except ImportError:
        raise UserError(
            f'{KEY} needs an optional extra. In the checkout, run: pip install ".[netcdf]"'
        ) from None
    try:
        dataset = netCDF4.Dataset(path.resolve(), auto_complex=True)
    except Exception as error:
        raise UserError(
            f"{KEY}={name} cannot be read ({error!s:.100}). Give a NetCDF, HDF5 or .npy file."
        ) from None
    with dataset:
        yield LongRun(*read_fields(dataset, str(path), variables))

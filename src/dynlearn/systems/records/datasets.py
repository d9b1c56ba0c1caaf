"""Open NetCDF, HDF5, Zarr, .npy or an xarray object, as variables that are read when sliced."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import UserError
from dynlearn.systems.packing import unpacked

UNNAMED = "phony_dim_"  # begins the name of an axis that has none, as the NetCDF library has it
EXTRA = 'an optional extra. In the checkout, run: pip install ".[netcdf]"'

_ARRAY = "u"  # the name of an array that has none


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file.

    Attributes:
        path: Its name, after those of any groups, as "ocean/u".
        dims: The names of its axes.
        shape: Their lengths.
        dtype: Of its values as they are stored.
        load: Gives the stored values at a tuple of slices and indices.
        attrs: Its attributes, such as `units`.
        is_coordinate: Whether it says where or when other variables are.
        unlimited: The dimensions along which its file can grow.
    """

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[tuple], np.ndarray]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    unlimited: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def text(self, attribute: str) -> str:
        """An attribute as text, which is empty if there is none."""
        return str(self.attrs.get(attribute, ""))

    def read(self, key: tuple = ()) -> np.ndarray:
        """The values at `key`, unpacked, and with NaN where the file has none."""
        return unpacked(self.load(key), self.attrs)


Variables = dict[str, Variable]  # by their paths


def is_xarray(data: Any) -> bool:
    """Whether this is a `DataArray` or a `Dataset`. It imports nothing."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def source_name(source: Any) -> str:
    """A file or an xarray object, as messages name it."""
    return f"the {type(source).__name__}" if is_xarray(source) else str(source)


def open_variables(source: Any, kind: str, time_axis: int = 0) -> Variables:
    """The variables of a `source`: a path or an xarray object, whose `file_format` is `kind`.

    A .npy file has one, whose axes have no names but for its `time_axis`.
    """
    if kind == "npy":
        return {_ARRAY: _array_file(source, time_axis)}
    if is_xarray(source):
        if not hasattr(source, "data_vars"):
            source = source.to_dataset(name=_ARRAY if source.name is None else source.name)
        return {x.path: x for x in _variables(source, "", source_name(source), closes=False)}
    with _reading(str(source)):
        import xarray

        raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "cache": False}
        raw |= {"decode_timedelta": False, "engine": kind.replace("netcdf", "netcdf4")}
        raw |= {"auto_complex": True} if kind == "netcdf" else {}
        groups = xarray.open_groups(source.resolve(), **raw)
        found = {
            x.path: x
            for group, dataset in groups.items()
            for x in _variables(dataset, group, str(source), closes=True)
        }
        for dataset in groups.values():
            dataset.close()
    if kind == "netcdf":
        _require_whole(source, found)
    return found


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Turns the many errors of the libraries into one, and keeps their warnings to themselves."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ImportError:
        raise UserError(f"Reading {source} needs {EXTRA}") from None
    except MemoryError:
        raise
    except Exception as error:
        if "unrecognized engine" in str(error):
            raise UserError(f"Reading {source} needs {EXTRA}") from None
        raise UserError(
            f"{source} cannot be read, and may be damaged or cut short ({error!s:.150}). Save or "
            "copy it again."
        ) from None


def _variables(dataset: Any, group: str, source: str, closes: bool) -> Iterator[Variable]:
    def loader(variable: Any) -> Callable[[tuple], np.ndarray]:
        def load(key: tuple) -> np.ndarray:
            with _reading(source):
                values = np.asarray(variable[key].values)
            if closes:  # xarray opens it again, so no file is held while a model trains
                dataset.close()
            return values

        return load

    unlimited = tuple(dataset.encoding.get("unlimited_dims", ()))
    for name, x in dataset.variables.items():
        attrs = dict(x.attrs)
        if {"scale_factor", "add_offset"} & x.encoding.keys():  # its limits are of packed values
            attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
        dims = [str(dim) + "_" * x.dims[:i].count(dim) for i, dim in enumerate(x.dims)]
        path, serves = f"{group}/{name}".lstrip("/"), name in dataset.coords
        yield Variable(path, tuple(dims), x.shape, x.dtype, loader(x), attrs, serves, unlimited)


def _require_whole(path: Path, variables: Variables) -> None:
    """The library reads zeros past the end of a file in the classic formats."""
    from scipy.io import netcdf_file

    with path.open("rb") as file, _reading(str(path)):
        start = file.read(4)
        data = sum(math.prod(x.shape) * x.dtype.itemsize for x in variables.values())
        if start == b"CDF\x05" and path.stat().st_size < data:  # which SciPy does not know
            raise ValueError(f"its variables take {data:,} bytes")
        if start in (b"CDF\x01", b"CDF\x02"):
            netcdf_file(path, mmap=True).close()  # it fails to map what is not there


def _array_file(path: Path, time_axis: int) -> Variable:
    def load(key: tuple) -> np.ndarray:
        # Mapped anew for each block, since the pages of a map count as memory while it lasts.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[key])

    with _reading(str(path)):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.dtype.kind not in "iufc":
        raise UserError(f"{path} holds no states in time. Save numbers, shaped [time, ...].")
    dims = tuple("time" if i == time_axis else f"{UNNAMED}{i}" for i in range(array.ndim))
    return Variable(_ARRAY, dims, array.shape, array.dtype, load)

"""Load the arrays of a .npy, .npz or .mat file, within the size limit and without unpickling."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from dynlearn.errors import UserError
from dynlearn.systems.records.files import check_size

Arrays = dict[str, NDArray[Any] | None]  # None for Python objects, cell arrays and the like

_MAT_COMPRESSED = 15
_MAT_NOT_DENSE = (5, 17)  # the classes of sparse matrices and of opaque objects


def load_arrays(path: Path, kind: str) -> Arrays:
    """Return the arrays of a file by name. `kind` is "npy", whose array is "", "npz" or "mat"."""
    try:
        with path.open("rb") as file:
            if kind == "mat":
                return _load_mat(path, file)
            if kind == "npy":
                return _load_numpy(path, {"": file})
            archive = zipfile.ZipFile(file)
            members = [x for x in archive.namelist() if x.endswith(".npy")]
            return _load_numpy(path, {x.removesuffix(".npy"): archive.open(x) for x in members})
    except (UserError, MemoryError):
        raise
    except Exception as error:  # NumPy, zipfile and SciPy raise a dozen types for a damaged file
        raise UserError(
            f"{path} is damaged or cut short ({error}). Save or copy it again."
        ) from error


def _load_numpy(path: Path, files: Mapping[str, IO[bytes]]) -> Arrays:
    """Read open .npy files, once their headers have shown that they fit in memory."""
    sizes = {name: _npy_size(file) for name, file in files.items()}
    check_size(path, sum(size or 0 for size in sizes.values()), "expands to")
    return {
        name: None if sizes[name] is None else npy.read_array(file, allow_pickle=False)
        for name, file in files.items()
    }


def _npy_size(file: IO[bytes]) -> int | None:
    """Return the bytes that an array takes as float64, or None if it is a pickle."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    file.seek(0)
    return None if dtype.hasobject else math.prod(shape) * max(dtype.itemsize, 8)


def _load_mat(path: Path, file: IO[bytes]) -> Arrays:
    from scipy.io import matlab  # slow to import, and few files need it

    version, _ = matlab.matfile_version(file)
    if version == 2:
        raise UserError(
            f"{path} is a MATLAB v7.3 file, which is HDF5 and is not read. "
            "Save it again in MATLAB with save(filename, '-v7')."
        )
    if version == 1:
        check_size(path, _mat_size(file), "expands to")
    else:
        shapes = [shape for _, shape, kind in matlab.whosmat(file) if kind != "sparse"]
        check_size(path, 8 * sum(map(math.prod, shapes)), "expands to")
    with warnings.catch_warnings():
        # SciPy calls every string, datetime or table "None", and does not decode it.
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
        content = matlab.loadmat(file, simplify_cells=True)
    if isinstance(content.get("None"), matlab.MatlabOpaque):
        del content["None"]
    return _flatten({name: value for name, value in content.items() if not name.startswith("__")})


def _mat_size(file: IO[bytes]) -> int:
    """Add up the variables' unpacked sizes, which also covers what structs and cells hold.

    SciPy's `whosmat` raises at a variable that has no shape, such as a string or a table.
    """
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    tag, total = struct.Struct(f"{order}II"), 0
    while len(head := file.read(tag.size)) == tag.size:
        kind, size = tag.unpack(head)
        end = file.tell() + size
        start = file.read(4096)
        if kind == _MAT_COMPRESSED:
            start = zlib.decompressobj().decompress(start, 4096)
            size, start = tag.unpack_from(start)[1], start[tag.size :]
        flags, _, _, shape_bytes = struct.unpack_from(f"{order}4I", start, tag.size)
        if flags & 0xFF not in _MAT_NOT_DENSE:
            # MATLAB stores doubles that are whole numbers in as little as one byte each.
            shape = struct.unpack_from(f"{order}{shape_bytes // 4}i", start, 3 * tag.size)
            size = max(size, 8 * math.prod(shape))
        total += size
        file.seek(end)
    return total


def _flatten(fields: dict[str, Any], prefix: str = "") -> Arrays:
    arrays: Arrays = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            arrays |= _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float | str):
            array = np.asarray(value)
            arrays[prefix + name] = None if array.dtype.hasobject else array
        else:
            arrays[prefix + name] = None
    return arrays

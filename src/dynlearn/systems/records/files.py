"""Which files a `path` means, what format each has, and how large one may be."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dynlearn.errors import UserError
from dynlearn.systems.records.datasets import is_xarray

PathLike = str | os.PathLike[str]

MAX_BYTES = 2 * 1024**3
SUFFIXES: tuple[str, ...] = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".npy", ".npz", ".mat")
SUFFIXES += (".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".hdf", ".zarr")
LABELLED = ("netcdf", "zarr", "xarray")  # the formats whose arrays and axes have names
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")

_FOREIGN_STARTS = {
    b"\x1f\x8b": "compressed with gzip",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"PAR1": "a Parquet file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PK\x03\x04": "a workbook or a zip archive",
    **{bytes([0x80, protocol]): "a pickle, which could run code" for protocol in (2, 3, 4, 5)},
}


def find_files(path: Any) -> list[Any]:
    """Return the files that a file, a folder, a glob pattern or a list of these means.

    An xarray object stands for itself.
    """
    several = isinstance(path, Iterable) and not isinstance(path, str) and not is_xarray(path)
    found = [file for entry in (path if several else [path]) for file in _expand(entry)]
    if not found:
        raise UserError("`path` is an empty list. Give at least one data file.")
    # A file read twice could end up in both the training and the held-out data.
    return list({id(x) if is_xarray(x) else x.resolve(): x for x in found}.values())


def check_size(path: Path, size: int, verb: str) -> None:
    """Refuse a file that takes, or expands to (the `verb`), too large a `size` in bytes."""
    if size > MAX_BYTES:
        raise UserError(
            f"{path} {verb} {size / 1024**3:.2f} GiB, above the limit of "
            f"{MAX_BYTES / 1024**3:g} GiB a file. Keep fewer rows, or split it into several files."
        )


def file_format(path: Any) -> str:
    """Return "npy", "npz", "mat", "text" or one of `LABELLED`.

    The first bytes count for more than the suffix.
    """
    if is_xarray(path):
        return "xarray"
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        start = file.read(128)
    suffix = path.suffix.lower()
    if not start:
        raise UserError(f"{path} is empty. Save the data again.")
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK") and suffix in (".npz", ".npy"):
        return "npz"
    if re.match(rb"MATLAB \d\.\d MAT-file", start):
        return "mat"
    if re.match(rb"\x89HDF|CDF[\x01\x02\x05]", start):
        return "netcdf"
    for magic, what in _FOREIGN_STARTS.items():
        if start.startswith(magic):
            raise UserError(f"{path} is {what}. Save the data as plain CSV, .npy, .npz or .mat.")
    if suffix == ".mat" and b"\0" in start:  # version 4 has no signature; `save -ascii` is text
        return "mat"
    if suffix in (".npy", ".npz"):
        raise UserError(f"{path} is not a NumPy file. Write it with numpy.save or numpy.savez.")
    if suffix in (".h5", ".hdf5", ".nc", ".nc4"):  # HDF5 may begin with a block of its user's
        return "netcdf"
    return "text"


def _expand(entry: object) -> list[Any]:
    if is_xarray(entry):
        return [entry]
    if not isinstance(entry, str | os.PathLike) or entry == "":
        raise UserError(f"`path` has {entry!r}. Give a file, a folder, a pattern or a list.")
    if entry in ("<Dataset>", "<DataArray>"):  # as a run folder records one
        raise UserError("The run's data were in memory. Save them, and name the file in `path`.")
    path = Path(os.path.expanduser(entry))
    if _is_source(path):
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if _is_data(file)]
        problem = f"The folder {path} has no file ending in {', '.join(SUFFIXES)}"
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
        found = [file for file in found if _is_source(file)]
        problem = f"No file matches {path} (the working folder is {Path.cwd()})"
    if not found:
        raise UserError(f"{problem}. Set `path` to your data files.")
    return sorted(found, key=_natural_order)


def _is_data(file: Path) -> bool:
    aside = file.name.lower().startswith((".", "~", "readme", "license"))
    return file.suffix.lower() in SUFFIXES and not aside and _is_source(file)


def _is_source(path: Path) -> bool:
    return path.is_file() or any((path / mark).is_file() for mark in _ZARR_MARKS)


def _natural_order(file: Path) -> list[str]:
    """Put run2 before run10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(file))]

"""Named arrays in one file, with no pickles."""

import io
import zipfile
from pathlib import Path

import numpy as np

from dynlearn.runs.atomic import write_atomically

Arrays = dict[str, np.ndarray]


def write_arrays(path: Path, arrays: Arrays) -> None:
    """Write an `.npz` file atomically. An array of objects is refused."""
    buffer = io.BytesIO()
    # Before NumPy 2.2, `savez` has no `allow_pickle`, and would store it as one more array.
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path) -> Arrays:
    """Read an `.npz` file whole, and unpickle nothing."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        # Files that `savez` wrote under NumPy 2.0 or 2.1 hold that stray array.
        return {name: stored[name] for name in stored if name != "allow_pickle"}

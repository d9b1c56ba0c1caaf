"""A MATLAB string, datetime or table is an opaque object, which `savemat` cannot write."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from dynlearn.errors import UserError
from dynlearn.systems.records import files, read_trajectories

U = np.random.default_rng(0).normal(size=(60, 3))
INT8, INT32, UINT32, MATRIX, COMPRESSED = 1, 5, 6, 14, 15


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(array_class, *parts):
    return element(MATRIX, element(UINT32, struct.pack("<II", array_class, 0)) + b"".join(parts))


def opaque(name, matlab_class):
    handle = element(UINT32, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    contents = matrix(13, element(INT32, struct.pack("<ii", 6, 1)), element(INT8, b""), handle)
    return matrix(17, *(element(INT8, x) for x in (name, b"MCOS", matlab_class)), contents)


def save(arrays, compress=False):
    savemat("run.mat", arrays, do_compression=compress)
    with Path("run.mat").open("ab") as file:
        for name, kind in [(b"label", b"string"), (b"when", b"datetime"), (b"log", b"table")]:
            plain = opaque(name, kind)
            packed = zlib.compress(plain)
            file.write(struct.pack("<II", COMPRESSED, len(packed)) + packed if compress else plain)
    return "run.mat"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compress", [False, True])
def test_arrays_are_read_from_beside_objects(compress):
    data = read_trajectories(save({"t": 0.5 * np.arange(60), "u": U}, compress))
    assert np.array_equal(data.states[0], U) and data.dt == 0.5


def test_a_file_of_objects_alone_is_not_called_damaged():
    with pytest.raises(UserError) as refusal:
        read_trajectories(save({}))
    assert "damaged" not in str(refusal.value) and "run.mat" in str(refusal.value)


def test_small_integers_beside_objects_count_at_their_full_size(monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 20_000)
    with pytest.raises(UserError, match="expands to"):
        read_trajectories(save({"u": np.ones((1000, 3), np.uint8)}))

"""Array files under an old NumPy, and folders on a file system without locks."""

import errno
import fcntl
import os
from pathlib import Path

import numpy as np
import pytest

from dynlearn.config.run_folder.arrays import read_arrays, write_arrays
from dynlearn.config.run_folder.cache import CacheEntry
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.errors import Notice


def test_arrays_come_back_under_any_name_and_objects_are_refused():
    write_arrays(Path("a.npz"), {"file": np.arange(3), "w1/sites": np.array(["x"])})
    read = {key: x.tolist() for key, x in read_arrays(Path("a.npz")).items()}
    assert read == {"file": [0, 1, 2], "w1/sites": ["x"]}
    with pytest.raises(ValueError, match="pickle"):
        write_arrays(Path("b.npz"), {"objects": np.array([{}])})


def test_the_stray_array_that_an_old_numpy_stored_is_dropped():
    write_arrays(Path("a.npz"), {"allow_pickle": np.array(False), "mean": np.ones(2)})
    assert list(read_arrays(Path("a.npz"))) == ["mean"]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_work_goes_on_and_leaves_nothing_to_go_stale(code, monkeypatch, tmp_path):
    def unsupported(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setenv("DYNLEARN_CACHE", str(tmp_path))
    with pytest.warns(Notice, match="without locks"), RunFolder(tmp_path).locked():
        assert not list(tmp_path.iterdir())
    with CacheEntry("key").claimed():
        assert not list(tmp_path.iterdir())

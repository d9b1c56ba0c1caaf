"""Files under an old NumPy, damage, a full disk, and a file system without locks."""

import errno
import fcntl
import os
import resource
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

from dynlearn.config.run_folder.arrays import Rows, read_arrays, write_arrays
from dynlearn.config.run_folder.cache import CacheEntry
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.run_folder.weights import read_checkpoint, write_checkpoint, write_model
from dynlearn.errors import Notice, RunFailed, UserError
from dynlearn.systems.simulators.program import Program
from dynlearn.systems.simulators.states import start_state
from dynlearn.systems.simulators.store import Store, read_samples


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


NUMBERS = np.arange(1.0, 4001).reshape(-1, 2)


@pytest.mark.parametrize("at", [0, 8192, -4096])
def test_a_block_of_zeros_in_arrays_or_a_checkpoint_is_named(at):
    folder = RunFolder("run")
    write_arrays(folder.survey, {"states": NUMBERS})
    write_checkpoint(folder, {"weights": torch.tensor(NUMBERS)})
    for path, read in (
        (folder.survey, lambda: read_arrays(folder.survey)),
        (folder.checkpoint, lambda: read_checkpoint(folder)),
    ):
        content = bytearray(path.read_bytes())
        content[at : at + 4096 or None] = bytes(4096)
        path.write_bytes(content)
        with pytest.raises(UserError, match=f"{path.name} is .*damaged"):
            read()


@contextmanager
def room_for(size):
    """The system refuses to write past this size of a file, as it does when a disk is full."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def store_samples(folder):
    store = Store(folder.answers)
    try:
        for row in NUMBERS[:, None]:
            store.add("value", row[:, :1], row[:, 1:])
    finally:
        store.close()


def keep_rows(folder):
    rows = Rows()
    for row in NUMBERS[:, None]:
        rows.append(row)


def call_a_program(folder):
    program = Program(start_state(NUMBERS.ravel())[1], 1, command=["cat", "{input}"])
    program.evaluate("value", NUMBERS.reshape(1, -1))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("size", [100, 5001])
@pytest.mark.parametrize(
    "write",
    [
        store_samples,
        keep_rows,
        call_a_program,
        lambda folder: write_arrays(folder.arrays, {"a": NUMBERS}),
        lambda folder: write_model(folder, {"a": torch.tensor(NUMBERS)}),
        lambda folder: write_checkpoint(folder, {"a": torch.tensor(NUMBERS)}),
        lambda folder: (folder.path / "a logger's").write_bytes(NUMBERS.tobytes()),
    ],
)
def test_a_full_disk_is_one_line_and_leaves_nothing_half_written(write, size, monkeypatch):
    monkeypatch.setattr("dynlearn.config.run_folder.arrays.MAPPED_BYTES", 50)
    (folder := RunFolder("run")).path.mkdir()
    one_line = pytest.raises(RunFailed, match="^Cannot .*Free some space.*$")
    with room_for(size), one_line, folder.locked():
        write(folder)
    assert not [x for x in folder.path.rglob("*") if x.suffix in (".tmp", ".new", ".npz", ".ckpt")]
    stored = [file.rows for file in read_samples(folder.answers)]
    assert len(stored) == (write is store_samples and size > 100)
    assert all(len(rows) > 290 and (rows == NUMBERS[: len(rows)]).all() for rows in stored)

"""NumPy and MATLAB files, several files at once, and the size limit."""

import numpy as np
import pytest
from scipy.io import savemat

from dynlearn.errors import Notice, UserError
from dynlearn.systems.records import files, read_trajectories

T = np.arange(60) * 0.05
RUNS = np.random.default_rng(0).normal(size=(2, 60, 3))
U = RUNS[0]


def save(path, arrays):
    if path.suffix == ".mat":
        savemat(path, arrays, do_compression=True)
    else:
        np.savez_compressed(path, **arrays)
    return path


@pytest.fixture(params=["npz", "mat"])
def archive(request, tmp_path):
    return tmp_path / f"run.{request.param}"


@pytest.mark.parametrize(
    ("array", "expected"),
    [(U, [U]), (RUNS, RUNS), (U[:, 0], [U[:, :1]]), (U.astype(">f4"), [U.astype("f4")])],
)
def test_npy(tmp_path, array, expected):
    np.save(tmp_path / "run.npy", array)
    data = read_trajectories(tmp_path / "run.npy")
    np.testing.assert_array_equal(data.states, expected)
    assert data.dt is None
    assert data.states[0].dtype == np.float64


def test_npy_with_time(tmp_path):
    np.save(tmp_path / "run.npy", np.column_stack([T, U]))
    with pytest.warns(Notice, match="read as time"):
        data = read_trajectories(tmp_path / "run.npy")
    np.testing.assert_array_equal(data.states, [U])
    assert data.dt == 0.05


def test_record_array(tmp_path):
    np.save(tmp_path / "run.npy", np.rec.fromarrays([T, *U.T], names="t,a,b,c"))
    data = read_trajectories(tmp_path / "run.npy")
    np.testing.assert_array_equal(data.states, [U])
    assert (data.dt, data.names) == (0.05, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("arrays", "options", "expected"),
    [
        ({"t": T, "u": U, "A": np.eye(3), "rho": 28}, {}, [U]),
        ({"t": T, "y": U.T}, {}, [U]),
        ({"time": T, "u": RUNS.swapaxes(0, 1)}, {}, RUNS),
        ({"dt": 0.05, "u": RUNS}, {}, RUNS),
        ({"t": T, "x": U[:, 0], "y": U[:, 1], "z": U[:, 2]}, {}, [U]),
        ({"s": T, "a": -U, "b": U}, {"variable": "b", "time_column": "s"}, [U]),
    ],
)
def test_archive(archive, arrays, options, expected):
    data = read_trajectories(save(archive, arrays), **options)
    np.testing.assert_array_equal(data.states, expected)
    assert data.dt == 0.05


def test_matlab_struct(tmp_path):
    data = read_trajectories(save(tmp_path / "run.mat", {"sol": {"t": T, "y": U}}))
    np.testing.assert_array_equal(data.states, [U])
    assert data.dt == 0.05


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": U, "b": U}, {}, "'a', 'b'.*`variable`"),
        ({"a": U}, {"variable": "b"}, "no array 'b'"),
        ({"t": T[:50], "u": U}, {}, "50 times"),
        ({"u": U.T}, {}, "transpose"),
        ({"u": U * 1j}, {}, "complex"),
        ({"u": np.ones((2, 2, 2, 2))}, {}, "shape"),
        ({"u": np.array([U, U[:9]], dtype=object)}, {}, "never unpickled"),
    ],
)
def test_bad_archive(archive, arrays, options, message):
    with pytest.raises(UserError, match=message):
        read_trajectories(save(archive, arrays), **options)


def test_object_npy(tmp_path):
    np.save(tmp_path / "run.npy", np.array([{}], dtype=object))
    with pytest.raises(UserError, match="never unpickled"):
        read_trajectories(tmp_path / "run.npy")


def test_cut_off_archive(archive):
    archive.write_bytes(save(archive, {"u": U}).read_bytes()[:400])
    with pytest.raises(UserError, match="damaged"):
        read_trajectories(archive)


def test_matlab_v73(tmp_path):
    (tmp_path / "run.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    with pytest.raises(UserError, match=r"v7\.3.*-v7"):
        read_trajectories(tmp_path / "run.mat")


def test_size_limit(archive, monkeypatch):
    save(archive, {"u": np.zeros((10_000, 3))})
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    with pytest.raises(UserError, match=r"expands to.*limit"):
        read_trajectories(archive)
    monkeypatch.setattr(files, "MAX_BYTES", 100)
    with pytest.raises(UserError, match=r"takes.*limit"):
        read_trajectories(archive)


def write_csv(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


def test_several_files(tmp_path):
    first = write_csv(tmp_path / "run2.csv", "t,x,y,z", T, RUNS[0])
    second = write_csv(tmp_path / "run10.csv", "z,y,x,t", RUNS[1][:, ::-1], T)
    (tmp_path / "README.txt").write_text("Two runs.")
    for path in (tmp_path, str(tmp_path / "run*.csv"), [first, str(second), first]):
        data = read_trajectories(path)
        np.testing.assert_array_equal(data.states, RUNS)
        assert (data.dt, data.names) == (0.05, ["x", "y", "z"])


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [("t,x,y,w", T, "has the coordinates"), ("t,x,y,z", 2 * T, "sampled every")],
)
def test_files_that_disagree(tmp_path, header, times, message):
    write_csv(tmp_path / "a.csv", "t,x,y,z", T, U)
    write_csv(tmp_path / "b.csv", header, times, U)
    with pytest.raises(UserError, match=message):
        read_trajectories(tmp_path)


def test_nothing_to_read(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv", [], None):
        with pytest.raises(UserError, match="`path`"):
            read_trajectories(path)

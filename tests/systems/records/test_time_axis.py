"""The sampling interval, timestamps, and where trajectories are split."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from dynlearn.errors import Notice, UserError
from dynlearn.systems.records import read_trajectories


@pytest.fixture
def read(tmp_path):
    def read(times, header="t,x", values=None, **options):
        values = np.sin(np.arange(len(times))) if values is None else values
        lines = [header, *(f"{time},{x}" for time, x in zip(times, values, strict=True))]
        path = tmp_path / "run.csv"
        path.write_text("\n".join(lines))
        return read_trajectories(path, **options)

    return read


def lengths(data):
    return [len(piece) for piece in data.states]


@pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice")
@pytest.mark.parametrize(
    ("dt", "start", "pattern", "tolerance"),
    [
        (1 / 3, 0, "%.3f", 0),
        (1 / 60, 0, "%.2f", 0),
        (0.0125, 0, "%.2f", 0),
        (0.025, 7, "%.2f", 0),
        (0.01, 1.7e9, "%.6f", 0),
        (2e-9, 0, "%.4e", 0),
        (np.pi / 100, 0, "%.3f", 1e-6),
        (np.pi / 10, -50, "%g", 1e-6),
        (np.pi / 10, 0, "%.3e", 1e-5),
    ],
)
def test_rounded_times(read, dt, start, pattern, tolerance):
    data = read([pattern % time for time in start + dt * np.arange(2000)])
    assert lengths(data) == [2000]
    assert data.dt == pytest.approx(dt, rel=tolerance, abs=0)


def test_single_precision_times(read):
    assert read((1000 + np.arange(2000) / 300).astype(np.float32)).dt == pytest.approx(1 / 300)
    summed = np.cumsum(np.full(5000, 0.01, dtype=np.float32))
    assert read(summed).dt == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("lost", [[50], [20, 21, 22], [10, 13, 40, 44, 70, 91]])
def test_gaps_split(read, lost):
    kept = np.delete(np.arange(100), lost)
    with pytest.warns(Notice, match=f"line {lost[0] + 2}, column 't': time has a gap"):
        data = read(kept / 100, values=kept)
    assert data.dt == 0.01
    expected = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    assert [piece[:, 0].tolist() for piece in data.states] == [e.tolist() for e in expected]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", " NA ", "#DIV/0!", "inf"])
def test_missing_values_split(read, cell):
    with pytest.warns(Notice, match="line 5, column 'x'"):
        data = read(range(7), values=[3, 1, 4, cell, 5, 9, 2])
    assert [piece[:, 0].tolist() for piece in data.states] == [[3, 1, 4], [5, 9, 2]]


def test_empty_row_without_times_splits(read):
    with pytest.warns(Notice, match="line 5"):
        assert lengths(read([3, 1, 4, "", 5, 9], "x,y", [2, 7, 1, "", 8, 2])) == [3, 2]


def test_gap_in_index_splits(read):
    with pytest.warns(Notice, match="row count has a gap"):
        assert lengths(read([0, 1, 2, 3, 7, 8, 9], ",x", dt=0.5)) == [4, 3]


def test_restart_splits(read):
    with pytest.warns(Notice, match="starts again"):
        assert lengths(read([0, 1, 2, 3, 0, 1, 2])) == [4, 3]


def test_interleaved_ids(read):
    data = read([f"{run},{time}" for time in range(3) for run in "ba"], "run,t,x", range(6))
    assert [piece[:, 0].tolist() for piece in data.states] == [[0, 2, 4], [1, 3, 5]]
    assert data.names == ["x"]


def test_id_column_option(read):
    times = [f"{cell},{time}" for cell in (7, 3) for time in range(4)]
    assert lengths(read(times, "cell,t,x", id_column="cell")) == [4, 4]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y %H:%M",
        "%H:%M:%S",
    ],
)
def test_timestamps(read, pattern):
    data = read(pd.date_range("2024-03-01 23:00", periods=9, freq="15min").strftime(pattern))
    assert (data.dt, lengths(data)) == (900, [9])


@pytest.mark.parametrize("start", [900, 1600, 1700, 2190])
@pytest.mark.parametrize("pattern", ["{0.year:04}-{0:%m-%d}", "{0:%d.%m}.{0.year:04} 12:00"])
def test_dates_of_any_century(read, start, pattern):
    days = [date(start, 1, 20) + timedelta(days=400 * i) for i in range(300)]
    data = read([pattern.format(day) for day in days])
    assert (data.dt, lengths(data)) == (400 * 86_400, [300])


@pytest.mark.parametrize("unit", ["D", "s", "us", "ns"])
def test_stored_dates_in_any_unit(unit):
    days = np.datetime64("1700-01-01") + 400 * np.arange(300)
    np.savez("run.npz", t=days.astype(f"M8[{unit}]"), x=np.sin(np.arange(300)))
    assert read_trajectories("run.npz").dt == 400 * 86_400


@pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice")
def test_date_and_time_in_two_columns(read):
    moments = pd.date_range("2024-03-01 23:59:59", periods=9, freq="250ms")
    data = read(moments.strftime("%d/%m/%Y,%H:%M:%S.%f"), "Date,Time,x")
    assert (data.dt, lengths(data), data.names) == (0.25, [9], ["x"])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.geomspace(1, 50, 40), "uneven"),
        ([0, 0.1, 0.3, 0.4, 0.7, 0.8, 1.2], "uneven"),
        ([0, 0.1, 0.2, 0.3, 0.43, 0.5, 0.6], "line 6, column 't': the sampling is uneven"),
        ([*range(100), *range(100, 130, 2)], "uneven"),
        ([*range(0, 500, 10), *range(500, 1000, 11)], "uneven"),
        ([0, 1, 2, 2, 3], "line 5.*same as in the row before"),
        ([4, 3, 2, 1, 0], "line 3.*goes back"),
        (["2024-01-01", "2024-01-02", "soon", "2024-01-04"], "line 4.*'soon'"),
    ],
)
def test_bad_times(read, times, message):
    with pytest.raises(UserError, match=message):
        read(times)


def test_uneven_first_column_without_header(read):
    with pytest.raises(UserError, match=r"looks like time.*uneven"):
        read(np.geomspace(1, 50, 60), header="")

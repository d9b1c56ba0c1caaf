"""Records of fields, in each format, and what is worked out from them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

import dynlearn
from dynlearn.errors import Notice, UserError
from dynlearn.systems.records.field_record import read_fields
from dynlearn.systems.records.labelling import area_weights
from dynlearn.systems.records.regular import field_choice, find_kinds
from dynlearn.systems.records.variables import Choice

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice", "ignore:.*Zarr format 3")
MONTH = 365.2425 / 12 * 86_400


def smooth(*shape, modes="wrap", seed=0):
    """Random fields that are smooth along each axis, the first of which is time."""
    modes = ["reflect", *([modes] * (len(shape) - 1) if isinstance(modes, str) else modes)]
    return gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2, mode=modes)


U, V = smooth(60, 12, 16), smooth(60, 12, 16, seed=1)
TIMES, BOTH = 0.5 * np.arange(60), np.stack([U, V], 1).reshape(60, -1)


def dataset(time=TIMES):
    fields = {
        "u": (("time", "y", "x"), U, {"units": "m/s"}),
        "v": (("x", "time", "y"), V.transpose(2, 0, 1)),
    }
    return xr.Dataset(fields, {"time": time, "y": np.arange(12.0), "x": np.arange(16) / 4})


def read(path, dt=None, **choice):
    record = read_fields(path, Choice(**choice), dt)
    return record, [run[:] for run in record.runs]


@pytest.mark.parametrize("name", ["run.nc", "classic.nc", "run.zarr", None])
def test_each_format_gives_the_same_record(name):
    data = dataset().assign(energy=("time", U.std((1, 2))), depth=(("y", "x"), V[0]))
    if name and name.endswith(".zarr"):
        pytest.importorskip("zarr")
        data[["u", "energy"]].to_zarr(name)
        data[["v"]].to_zarr(name, mode="a")
    elif name:
        data.to_netcdf(name, format="NETCDF3_CLASSIC" if "classic" in name else None)
    record, (rows,) = read(name or data, variables=["u", "v"] if name == "run.zarr" else None)
    np.testing.assert_array_equal(rows, BOTH)
    assert (record.dt, record.starts, record.shape) == (0.5, [0], (2, 12, 16))
    assert record.labels.dims == ["y", "x"] and record.labels.attrs["u"] == {"units": "m/s"}
    np.testing.assert_array_equal(record.runs[0][7:50:9], BOTH[7:50:9])


def test_axes_without_names_go_by_the_length_of_the_times():
    """As the NetCDF library names those of plain HDF5, here `[run, time, x]`."""
    dims = [f"phony_dim_{i}" for i in range(3)]
    data = xr.Dataset({"tensor": (dims, U.swapaxes(0, 1)), "t-coordinate": (dims[1], TIMES)})
    record, runs = read(data)
    np.testing.assert_array_equal(runs, U.swapaxes(0, 1))
    assert record.dt == 0.5 and record.labels.dims == ["x"]


def test_files_that_continue_each_other_are_one_run():
    data = dataset(pd.date_range("2001-03-01", periods=60, freq="6h"))
    for name, rows in {"c": slice(25), "a": slice(25, 26), "b": slice(26, 60)}.items():
        data.isel(time=rows).transpose(..., "x" if name == "c" else "y").to_netcdf(f"{name}.nc")
    record, (rows,) = read("*.nc")
    np.testing.assert_array_equal(rows, np.stack([U, V], 1).swapaxes(2, 3).reshape(60, -1))
    np.testing.assert_array_equal(record.runs[0][3:58:7], rows[3:58:7])
    assert record.dt == 21_600 and record.starts == [pd.Timestamp("2001-03-01").timestamp()]
    assert read("*.nc", dt=0.25)[0].labels.dates.day == 1


def test_a_file_for_each_snapshot_or_for_each_variable():
    for i in range(12):
        dataset().isel(time=i).to_netcdf(f"snapshot{i}.nc")
    np.testing.assert_array_equal(read("snapshot*.nc")[1], [BOTH[:12]])
    for name in "uv":
        for part in range(2):
            dataset()[[name]].isel(time=slice(30 * part, 30 * part + 30)).to_netcdf(
                f"{name}{part}.nc"
            )
    np.testing.assert_array_equal(read("[uv]?.nc")[1], [BOTH])
    np.testing.assert_array_equal(
        read("[uv]?.nc", variables=["v"])[1], [V.swapaxes(1, 2).reshape(60, -1)]
    )


@pytest.mark.parametrize("later", [0, 30])
def test_other_runs_are_not_joined(later):
    """Not even if their times happen to follow each other."""
    first = dataset().u
    second = first.copy(data=V).assign_coords(time=first.time + later)
    members = xr.concat([first, first.copy(data=V)], "member").transpose("y", "member", ...)
    for source in ([first, second], members):
        np.testing.assert_array_equal(read(source)[1], [U.reshape(60, -1), V.reshape(60, -1)])


def test_a_gap_and_an_unwritten_record_split_a_run():
    data = dataset().u.copy().drop_isel(time=[20, 21])
    data[40] = 9.969209968386869e36
    with pytest.warns(Notice) as notices:
        record, runs = read(data)
    assert [len(x) for x in runs] == [20, 20, 17] and record.starts == [0, 11, 21.5]
    assert "row 40" in str(notices[0].message) and "gap" in str(notices[1].message)


@pytest.mark.parametrize(
    ("fill", "encoding", "codes"),
    [
        (np.nan, {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -9999}, None),
        (1e20, {}, None),
        (-999.0, {}, [-999]),
    ],
)
def test_land_is_found_under_any_fill_value(fill, encoding, codes):
    land = V[0] > np.median(V[0])
    dataset().u.where(~land, fill).to_netcdf("run.nc", encoding={"u": encoding})
    record, (rows,) = read("run.nc", missing=codes)
    np.testing.assert_array_equal(record.land, land.ravel())
    np.testing.assert_allclose(rows, np.where(land, np.nan, U).reshape(60, -1), atol=1e-4)
    assert find_kinds({"path": "run.nc", "missing": codes}) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.where(x > -0.05), "not come and go"),
        (lambda x: x * np.nan, "holds no values"),
        (lambda x: x.drop_vars("time"), "system.dt=0.01"),
        (lambda x: x.assign_coords(time=np.arange(60) ** 1.5), "at a fixed interval"),
        (lambda x: [x, x[:, :8]], r"shape \[8, 16\]"),
        (lambda x: x[:0], "has no rows"),
    ],
)
def test_bad_records_are_refused(change, message):
    with pytest.raises(UserError, match=message):
        read(change(dataset().u))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("lost", [64, 40_000])
def test_a_file_that_is_cut_short_is_refused(format, lost):
    dataset().transpose("time", ...).to_netcdf("run.nc", format=format, unlimited_dims=["time"])
    Path("run.nc").write_bytes(Path("run.nc").read_bytes()[:-lost])
    with pytest.raises(UserError, match="cut short"):
        read("run.nc")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("saved", [False, True])
def test_variables_of_time_alone_are_columns_with_dates(calendar, saved):
    months = xr.date_range("1850-03-01", periods=2400, freq="MS", calendar=calendar)
    waves = np.sin(np.arange(2400)[:, None] * [0.3, 0.7])
    data = xr.Dataset({"a": ("time", waves[:, 0]), "b": ("time", waves[:, 1])}, {"time": months})
    data.to_netcdf("run.nc")
    found = dynlearn.read_trajectories("run.nc" if saved else data)
    assert found.names == ["a", "b"] and found.dt == MONTH
    np.testing.assert_array_equal(found.states, [waves])
    dates = found.dates.at(found.start + MONTH * np.array([0, 2399]), found.dt, found.start)
    assert list(dates) == [np.datetime64("1850-03-01"), np.datetime64("2050-02-01")]
    assert dynlearn.read_trajectories(data, dt=1).dates.year == pytest.approx(12)


def test_days_of_a_model_calendar_keep_its_year():
    days = xr.date_range("0001-02-27", periods=60, calendar="noleap", use_cftime=True)
    dataset(days).to_netcdf("run.nc")
    record = read("run.nc", dt=1)[0]
    assert record.labels.dates.year == 365 and record.starts[0] % 365 == 31 + 26
    assert list(record.labels.dates.at(record.starts[0] + np.arange(60))) == list(days)


@pytest.mark.parametrize("written", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_a_table_keeps_the_date_of_each_piece(written):
    days = pd.date_range("1999-12-20", periods=40).delete([20, 21])
    pd.DataFrame({"date": days.strftime(written), "x": U[:38, 0, 0]}).to_csv("run.csv", index=False)
    found = dynlearn.read_trajectories("run.csv")
    assert list(found.dates.at(found.starts)) == list(days[[0, 20]])


@pytest.mark.parametrize("modes", [("wrap", "reflect"), ("mirror", "wrap"), ("constant",) * 2])
def test_the_axes_that_wrap_round_are_found(modes):
    fields = xr.DataArray(smooth(60, 16, 24, modes=modes), dims=("time", "y", "x"))
    assert find_kinds({"path": fields}) == ["periodic" if x == "wrap" else "bounded" for x in modes]


def test_walls_that_hold_both_ends_at_zero_are_no_seam():
    x = np.linspace(0, np.pi, 32)
    fields = smooth(80, 3) @ np.sin(np.outer([1, 2, 3], x))
    assert find_kinds({"path": xr.DataArray(fields, {"x": x}, ("time", "x"))}) == ["bounded"]


def test_what_is_no_regular_grid():
    line = smooth(60, 40)
    unrelated = np.random.default_rng(0).standard_normal((60, 12, 16))
    others = [
        xr.DataArray(line, dims=("time", "node")),
        xr.DataArray(line, {"x": np.arange(40.0) ** 2}, ("time", "x")),
        dataset().u.copy(data=unrelated),
    ]
    assert [find_kinds({"path": x}) for x in others] == [None] * 3
    assert find_kinds({"path": xr.DataArray(line, dims=("time", "x"))}) == ["periodic"]


def test_the_first_axis_of_an_array_is_time_if_it_joins_like_states():
    np.save("fields.npy", U)
    np.save("runs.npy", np.stack([smooth(60, 16, seed=i) for i in range(10)]))
    assert find_kinds({"path": "fields.npy"}) == ["periodic"] * 2
    assert field_choice({"path": "runs.npy"}) is None  # trajectories of columns
    record = read_fields("runs.npy", field_choice({"path": "runs.npy"}, axes=1), 1)
    np.testing.assert_array_equal([run[:] for run in record.runs], np.load("runs.npy"))


def test_the_weights_of_latitudes_are_the_areas_of_their_bands():
    edges = np.radians(np.linspace(90, -90, 13))
    data = dataset().rename(y="lat").assign_coords(lat=np.linspace(82.5, -82.5, 12))
    weights = area_weights(read(data)[0].labels)
    areas = -np.diff(np.sin(edges))
    np.testing.assert_allclose(weights[:, 3] / weights[:, 0].sum(), areas / 2)
    assert area_weights(read(dataset())[0].labels) is None

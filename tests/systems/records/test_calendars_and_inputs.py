"""Dates in other spellings, rows at uneven times, inputs, and redundant columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmarks.measured import henon, lorenz63
from dynlearn.errors import Notice, UserError
from dynlearn.systems.records import read_trajectories
from dynlearn.systems.records.redundancy import redundant_columns

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice")
MONTH, DAY = 365.2425 / 12 * 86_400, 86_400
X = np.sin(np.arange(70.0)).round(4)


def read(header, times, footer="", **options):
    rows = [f"{time},{x}" for time, x in zip(times, X, strict=False)]
    with open("run.csv", "w") as file:
        file.write("\n".join([f"{header},x", *rows, footer]))
    return read_trajectories("run.csv", **options)


@pytest.mark.parametrize(
    ("header", "pattern", "frequency", "dt"),
    [
        *(("date", x, "MS", MONTH) for x in ("%Y-%m-%d", "%Y-%m", "%Y/%m", "%m/%Y", "%b %Y")),
        ("date", "%d/%m/%Y", "MS", MONTH),
        ("date", "%m/%d/%Y", "MS", MONTH),
        ("date", "%Y-%m-%d", pd.offsets.MonthEnd(), MONTH),
        ("date", "%Y-%m-%d", "QS", 3 * MONTH),
        ("date", "%Y-%m-%d", "30D", 30 * DAY),
        ("date", "%Y%m", "MS", MONTH),
        ("date", "%Y%m%d", "MS", MONTH),
        ("date", "%Y%m%d", "D", DAY),
        ("when", "%Y%m%d", "D", DAY),
        ("time", "%Y%m%d%H%M", "90min", 5400),
        ("year,month", "%Y,%m", "MS", MONTH),
        ("year,month,day", "%Y,%m,%d", "D", DAY),
        ("Day,Month,Year,Hour", "%d,%m,%Y,%H", "12h", DAY / 2),
    ],
)
def test_dates_give_one_unbroken_trajectory(header, pattern, frequency, dt):
    data = read(header, pd.date_range("2019-12-30", periods=70, freq=frequency).strftime(pattern))
    assert data.names == ["x"] and data.dt == pytest.approx(dt, rel=1e-9)
    assert [x[:, 0].tolist() for x in data.states] == [X.tolist()]


def test_a_spreadsheets_spellings_of_dates_are_read():
    months, days = (pd.date_range("2020-01-01", periods=70, freq=x) for x in ("MS", "D"))
    assert read("date", (months - pd.Timestamp("1899-12-30")).days).dt == pytest.approx(MONTH)
    assert read("date", [f'"{int(x):,}"' for x in days.strftime("%Y%m%d")]).dt == DAY


def test_a_missing_month_is_a_gap():
    months = pd.date_range("2020-01-01", periods=71, freq="MS").delete(30)
    assert [len(x) for x in read("date", months.strftime("%Y-%m")).states] == [30, 40]


def test_a_count_that_begins_like_a_date_is_none():
    assert read("t", 20_200_101 + 2 * np.arange(70)).dt == 2


def test_hours_and_minutes_are_said_to_be():
    with pytest.warns(Notice, match="hours and minutes"):
        assert read("time", [f"{i // 60:02}:{i % 60:02}" for i in range(70)]).dt == 60


@pytest.mark.parametrize("footer", ["Total,3.5", "Mean:,0.1\nStd dev,0.7"])
@pytest.mark.parametrize("times", [range(70), pd.date_range("2020-01-01", periods=70).date])
def test_summary_rows_are_skipped(times, footer):
    with pytest.warns(Notice, match="line 72 on"):
        assert read("t", times, footer).states[0][:, 0].tolist() == X.tolist()


@pytest.mark.parametrize("header", ["t,x,v", ""])
def test_an_adaptive_solvers_rows_are_interpolated_on_request(header):
    def field(t, u):
        return [u[1], 3 * (1 - u[0] ** 2) * u[1] - u[0]]

    found = solve_ivp(field, (0, 30), [2, 0], rtol=1e-8, atol=1e-10, dense_output=True)
    np.savetxt("run.csv", np.c_[found.t, found.y.T], delimiter=",", header=header)
    with pytest.raises(UserError, match="`uneven`"):
        read_trajectories("run.csv")
    with pytest.warns(Notice, match="interpolated"):
        data = read_trajectories(["run.csv"], uneven="interpolate")
    (states,) = data.states
    np.testing.assert_allclose(states, found.sol(data.dt * np.arange(len(states))).T, atol=1e-4)
    assert read_trajectories("run.csv", uneven="interpolate", dt=0.1).dt == 0.1


def test_unrelated_rows_at_uneven_times_are_refused():
    random = np.random.default_rng(0)
    rows = np.c_[random.uniform(0.5, 2, 200).cumsum(), random.normal(size=200)]
    np.savetxt("run.csv", rows, delimiter=",", header="t,x")
    with pytest.raises(UserError, match="too far apart"):
        read_trajectories("run.csv", uneven="interpolate")


def test_inputs_are_kept_apart_and_a_held_column_is_suggested_as_one():
    drive = np.repeat([1.0, -2, 0.5, 3, 0, 1, 2], 10)
    times = [f"{t},{d}" for t, d in enumerate(drive)]
    with pytest.warns(Notice, match="'drive' hardly changes.*`inputs`"):
        assert read("t,drive", times).names == ["drive", "x"]
    data = read("t,drive", times, inputs="drive")
    assert (data.names, data.input_names) == (["x"], ["drive"])
    assert np.array_equal(np.c_[data.states[0], data.inputs[0]], np.c_[X, drive])
    with pytest.raises(UserError, match="besides time, id and `inputs`"):
        read("t,drive", times, inputs=["drive", "x"])
    with pytest.raises(UserError, match="no column 'force', which `inputs`"):
        read("t,drive", times, inputs=["force"])


def test_a_column_that_the_others_determine_is_redundant():
    clean, noisy = (lorenz63(0, noise, rows=3000).rows for noise in (0, 0.01))
    blur = 0.1 * np.random.default_rng(1).standard_normal(3000)
    for total in (noisy.sum(1), noisy.sum(1).round(2), clean.sum(1) + blur):
        assert redundant_columns([np.c_[noisy, 100 - total]]) == [3]
    for rows in (clean, noisy, henon(0).rows, np.c_[clean[:-1, 0], clean[1:, 0]]):
        assert redundant_columns([rows]) == []

"""Files in the layouts of agencies and instruments. The values are made up."""

import calendar
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dynlearn.errors import Notice, UserError
from dynlearn.systems.records import read_trajectories

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice")
MONTH = 365.2425 / 12 * 86_400
X, Y = np.sin(0.7 * np.arange(62)).round(2), np.cos(0.4 * np.arange(62)).round(2)
BOTH = np.c_[X, Y]
MONTHS = list(calendar.month_abbr[1:])
DATES = pd.date_range("1749-01", periods=62, freq="MS")
YEARS = DATES.year + (DATES.dayofyear - 1 + DATES.days_in_month / 2) / (365 + DATES.is_leap_year)


def read(text, **options):
    Path("run.txt").write_text(text)
    return read_trajectories("run.txt", **options)


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def by_year(mark=" ", code="-99.99", width=7, mean=False, values=X):
    """Five years and two months."""
    cells = np.array([f"{x:.2f}" for x in values] + [code] * 10).reshape(6, 12).tolist()
    means = [[f"{x:.2f}"] * mean for x in values[:60].reshape(5, 12).mean(1)] + [[code] * mean]
    table = [[f"{x:>{width}}" for x in a + b] for a, b in zip(cells, means, strict=True)]
    return "".join(mark.join([str(1950 + i), *x]).rstrip() + "\n" for i, x in enumerate(table))


HEADER = f"YEAR {'  '.join(MONTHS).upper()}\n"
TWO_TABLES = (
    f"PRESSURE\n ANOMALY\n\n{HEADER}{by_year(values=Y)}\n STANDARDIZED\n{HEADER}{by_year()}"
)
MONTHLY = {
    "bare": by_year(),
    "span and trailer": f" 1950 1955\n{by_year(code='-9.90')} -9.9\n SST, 1981-2010 base\n 5N 5S\n",
    "own code": f" 1950 1955\n{by_year(code='-5.00')}  -5\n An index\n",
    "annual mean": by_year(mean=True),
    "run together": HEADER + by_year("", "-999.9", 6),
    "year in progress": " ".join(MONTHS) + "\n" + by_year(code=""),
    "Year last": f"Since 1950\n\n {' '.join(MONTHS)} YEAR\n\n{by_year(code='-99.9', mean=True)}",
    "stars": f"Land-Ocean: Means\nYear,{','.join(MONTHS)},J-D\n{by_year(',', '***', 0, True)}",
    "seasons": f"Year DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ\n{by_year(code='-999.00')}",
    "numbered": f"Year;{';'.join(map(str, range(1, 13)))}\n{by_year(';', '', 0).replace('.', ',')}",
    "newest first": HEADER + "".join(reversed(by_year().splitlines(keepends=True))),
    "blanks": f"year {' '.join(MONTHS)} win\n{by_year(code='', mean=True)[:-1]}{5.5:88}\n",
}


@pytest.mark.parametrize("layout", MONTHLY)
def test_years_by_months_are_one_series(layout):
    data = read(MONTHLY[layout])
    assert data.dt == 1 / 12 and [x.tolist() for x in data.states] == [X[:, None].tolist()]


def test_one_of_several_monthly_tables_must_be_chosen():
    with pytest.raises(UserError, match=r"2 tables\. Set `variable`"):
        read(TWO_TABLES)
    assert read(TWO_TABLES, variable="standardized").states[0][:, 0] == pytest.approx(X)
    assert read(TWO_TABLES, variable="first", dt=1).states[0][:, 0] == pytest.approx(Y)


def test_twelve_coordinates_stay_coordinates():
    table = np.c_[1900 + np.arange(62), np.resize(X, (62, 12))]
    text = rows(" ".join(["{:g}"] * 13), *table.T)
    assert read("t a b c d e f g h i j k l\n" + text).states[0].shape == (62, 12)
    assert read(text, time_column=0).states[0].shape == (62, 12)
    table[:, 0] -= 1900
    assert read(rows(" ".join(["{:g}"] * 13), *table.T)).states[0].shape == (62, 12)


def test_days_by_months_are_refused():
    table = np.c_[1900 + np.arange(62) // 31, 1 + np.arange(62) % 31, np.resize(X, (62, 12))]
    with pytest.raises(UserError, match="a row for each day of the month"):
        read(rows(" ".join(["{:g}"] * 14), *table.T))


def test_months_out_of_turn_are_refused():
    with pytest.raises(UserError, match="not January to December.*`columns`"):
        read(f"Year {' '.join(MONTHS[9:] + MONTHS[:9])}\n{by_year()}")


def test_a_bad_month_is_named():
    with pytest.raises(UserError, match=r"line 3.*'0\.8x' is not a number"):
        read(HEADER + by_year().replace(f"{X[12]:.2f}", "0.8x"))
    with pytest.raises(UserError, match="line 2 has 11 months"):
        read(HEADER + by_year().replace("   0.00", "", 1))


N, T = range(62), 2e-6 * np.arange(62) - 1e-5
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2020/01/31\nTime\t10:11:12.5\n"
    "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t62\t62\t\nX_Dimension\tTime\tTime\t\n"
    "X0\t0.0E+0\t0.0E+0\t\nDelta_X\t2.000000E-6\t2.000000E-6\t\n***End_of_Header***\t\t\t\n"
    "X_Value\tCH1\tCH2\tComment\n"
)
BESIDE = ["Record Length,62", "Sample Interval,2e-6", "Source,CH1", *[","] * 59]
INSTRUMENTS = {
    "increment": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-5,2.0e-06,\n"
    + rows("{},{},{},", N, X, Y),
    "tInc": "CH1,CH2,t0 =-1e-05s, tInc = 2e-06,\n" + rows("{},{},,", X, Y),
    "seconds": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{:e},{},{},", T, X, Y),
    "quoted": '"X","CH1","CH2",\n"Second","Volt","Volt",\n' + rows("{:e},{},{},", T, X, Y),
    "source": "Record Length,Analog:62\nSample Interval,CH1:2E-06 CH2:2E-06\nModel Number,S1\n"
    "Source,CH1,CH2\nSecond,Volt,Volt\n" + rows("{:e},{},{}", T, X, Y),
    "times too": "Model,M3\nFirmware Version,1.2\n\nSample Interval,2e-06,\nLabel,,\nTIME,CH1,CH2\n"
    + rows("{:e},{},{}", T, X, Y),
    "above": "Model,M3\nSample Interval,2e-6\nRecord Length,62\nCH1,CH2\n" + rows("{},{}", X, Y),
    "unit": "Time interval :,2.00000uS\nindex,CH1,CH2\n" + rows("{},{},{}", N, X, Y),
    "unit first": "Delta X (ms);0,002\nCH1;CH2\n" + rows("{};{}", X, Y).replace(".", ","),
    "rate": "#Device: D2\n#Sample rate: 500 kHz\n\nCH1,CH2\n" + rows("{},{}", X, Y),
    "comment": "# dt = 2e-6\n# CH1 CH2\n" + rows("{} {}", X, Y),
    "labview": LABVIEW + rows("\t{}\t{}", X, Y).replace("\n", "\tfirst run\n", 1),
    "labview with times": (LABVIEW + rows("{:f}\t{}\t{}", T, X, Y)).replace(".", ","),
}


@pytest.mark.parametrize("layout", INSTRUMENTS)
def test_the_interval_and_the_channels_of_an_instrument(layout):
    data = read(INSTRUMENTS[layout])
    assert data.dt == pytest.approx(2e-6, rel=1e-12) and data.names == ["CH1", "CH2"]
    assert data.states[0] == pytest.approx(BOTH)


@pytest.mark.parametrize(
    "text",
    [
        rows("{},,{:e},{},", BESIDE, T, X),
        "Memory Length,62,\nSampling Period,2e-6,\nTime, ,\nWaveform Data,\n" + rows("{},", X),
        "Model,M3\nSample Interval,2e-6\n" + rows("{}", X),
        "Sample Interval,2e-6,,\nSample Rate,1e9\n" + rows("{},{}", N, X),
        "x-axis,1\nsecond,Volt\n" + rows("{:+E},{:+E}", T, X),
    ],
    ids=["beside", "one column", "no names", "counted", "numbered"],
)
def test_the_interval_of_one_channel(text):
    data = read(text)
    assert data.dt == pytest.approx(2e-6) and data.states[0] == pytest.approx(X[:, None])


def test_a_doubtful_interval_is_not_taken():
    with pytest.warns(Notice, match="states intervals from 1 to 2.*`dt`"):
        assert read("Delta X\t1\t2\na\tb\n" + rows("{}\t{}", X, Y)).dt is None
    for setting in ("Scopes, Inc 2020", "Sample Rate: 1,000 Hz", "Sample Interval: 00:01:00"):
        assert read(f"# {setting}\n" + rows("{},{}", X, Y)).dt is None
    assert read(INSTRUMENTS["comment"], dt=0.1).dt == 0.1  # which may be the solver's step
    with pytest.raises(UserError, match="sampled every 2e-06"):
        read(INSTRUMENTS["increment"], dt=0.1)


@pytest.mark.parametrize(
    ("header", "pattern", "dt"),
    [
        ("", "{2:.3f} {3}", 1 / 12),
        ("time,x\n", "{2:.2f},{3}", 1 / 12),
        ("Decimal Year,x\n", "{2:.4f},{3}", 1 / 12),
        ("", "{0};{1:02};{2:.3f};{3}", 1 / 12),
        ("year,month,decimal date,x\n", "{0},{1},{2:.4f},{3}", 1 / 12),
        ("", "{0} {1} {3}", MONTH),
        ("SEAS YR x\n", "{4} {0} {3}", MONTH),
    ],
)
@pytest.mark.parametrize("uneven", ["refuse", "interpolate"])
def test_calendar_months_are_even(header, pattern, dt, uneven):
    text = header + rows(pattern, DATES.year, DATES.month, YEARS, X, DATES.strftime("%b"))
    data = read(text, uneven=uneven)
    assert data.dt == dt and data.states[0] == pytest.approx(X[:, None])


def test_days_beside_decimal_years_and_provisional_rows():
    days = pd.date_range("1999-12-01", periods=62)
    years, stars = days.year + (days.dayofyear - 0.5) / 365.25, [""] * 40 + [" *"] * 22
    data = read(
        rows("{} {} {} {:.3f} {} {}{}", days.year, days.month, days.day, years, X, Y, stars),
        columns=[4],
    )
    assert data.dt == 86_400 and data.states[0] == pytest.approx(X[:, None])


@pytest.mark.parametrize("labels", [(1, 2), (7, 3), ("a", "b")])
def test_a_trial_number_before_a_time_that_restarts(labels):
    data = read(rows("{},{:.1f},{},{}", np.repeat(labels, 31), np.arange(62) % 31 / 10, X, Y))
    assert data.dt == 0.1 and np.array(data.states) == pytest.approx(BOTH.reshape(2, 31, 2))


@pytest.mark.parametrize("code", [-99.99, -99.9, -9.99, -999, -9999, 999.9, 9.96921e36, 1e20])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_usual_codes_are_found(code, dtype):
    np.save("run.npy", np.r_[X[:30], code, X[31:]].astype(dtype))
    with pytest.warns(Notice, match="row 30.*was read as a missing value.*`missing`"):
        assert [len(x) for x in read_trajectories("run.npy").states] == [30, 31]
    assert len(read_trajectories("run.npy", missing=[]).states[0]) == 62


@pytest.mark.parametrize(
    "values",
    [
        np.r_[98 * X, -99.9],
        np.r_[2000 * X, -999],
        np.logspace(10, 30, 62),
        np.r_[(X + 1) ** 6, 99.9],
        np.sign(X + 0.001),
    ],
)
def test_plausible_values_are_data(values):
    np.save("run.npy", values)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*missing")
        assert read_trajectories("run.npy").states[0][:, 0] == pytest.approx(values)


def test_minus_one_among_amounts():
    amounts = np.r_[[-1] * 4, 100 * (X + 1) + 0.5]
    assert len(read(rows("{}", amounts)).states[0]) == 62
    with pytest.warns(Notice, match=r"-1 was read as data.*set `missing` to \[-1\]"):
        assert len(read(rows("{:.0f}", amounts)).states[0]) == 66
    assert len(read(rows("{:.0f}", amounts), missing=[-1]).states[0]) == 62
    with pytest.raises(UserError, match="`missing` is"):
        read(rows("{}", amounts), missing=["none"])
    assert len(read(rows("{}", [9.96921e36, *X]), missing=[9.97e36]).states[0]) == 62

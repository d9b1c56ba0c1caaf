"""A table reads the same however it was saved."""

import numpy as np
import pandas as pd
import pytest

from dynlearn.errors import Notice, UserError
from dynlearn.systems.records import read_trajectories

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice")

TIMES = np.arange(12) / 100
STATES = np.random.default_rng(0).normal(size=(12, 3)) * [1, 10, 5000]
TABLE = np.column_stack([TIMES, STATES])


def rows(separator=",", spell=repr):
    return "".join(separator.join(map(spell, row)) + "\n" for row in TABLE.tolist())


def comma(value):
    return repr(value).replace(".", ",")


def grouped(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


CLEAN = "t,x,y,z\n" + rows()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trajectories(path, **options)

    return read


def assert_clean(data, names=("x", "y", "z")):
    assert (len(data.states), data.dt, data.names) == (1, 0.01, list(names))
    assert data.states[0].dtype == np.float64
    np.testing.assert_array_equal(data.states[0], STATES)


FORMS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n"),
    "spaces": CLEAN.replace(",", " , "),
    "tabs": CLEAN.replace(",", "\t"),
    "tab after comma": CLEAN.replace(",", ",\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "  t  x  y  z\n" + rows(" ", lambda value: f"{value!r:>25}"),
    "tabs and spaces": "t x y z\n" + rows(" ").replace(" ", "\t", 20),
    "decimal commas": "t;x;y;z\n" + rows(";", comma),
    "decimal commas and spaces": "t x y z\n" + rows(" ", comma),
    "decimal commas in quotes": "t,x,y,z\n" + rows(",", lambda value: f'"{comma(value)}"'),
    "thousands": "t;x;y;z\n" + rows(";", grouped),
    "fortran": "t x y z\n" + rows(" ", lambda value: f"{value:.17E}".replace("E", "D")),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "title": "Lorenz run, 3 March\n\n" + CLEAN,
    "padded title": "Lorenz,,,,\nrun,t,x,y,z\n"
    + "".join(f"a,{row}\n" for row in rows().splitlines()),
    "metadata": "sigma,10\nrho,28\n,,,\n" + CLEAN,
    "comments": "# a b c d\n% more\n" + CLEAN.replace("\n", "  # note\n# aside\n", 3),
    "numpy header": "# Lorenz, rho = 28\n# t x y z\n" + rows(" "),
    "numpy header over commas": "# t x y z\n" + rows(),
    "numpy header with commas": "# t, x, y, z\n" + rows(" "),
    "unit in spaced header": "time (s) x y z\n" + rows(" "),
    "units row": "Time,x,y,z\ns,V,A,K\n" + rows(),
    "separator at line end": CLEAN.replace("\n", ",\n") + ",,,,\n",
    "empty row": CLEAN.replace("\n0.05", "\n,,,\n0.05"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "footer": CLEAN + "End of data\n",
    "repeated header": CLEAN.replace("\n0.05", "\nt,x,y,z\n0.05"),
    "pandas index": pd.DataFrame(TABLE, columns=list("txyz")).to_csv(),
    "index last": "t,x,y,z,\n"
    + "".join(f"{row},{i}\n" for i, row in enumerate(rows().splitlines())),
    "pandas index, spaces": pd.DataFrame(TABLE, columns=list("txyz")).to_csv(sep=" "),
    "pandas time index": pd.DataFrame(STATES, TIMES, list("xyz")).to_csv(),
    "r row names": '"t" "x" "y" "z"\n'
    + "".join(f'"{i}" {row}\n' for i, row in enumerate(rows(" ").splitlines(), 1)),
    "notes": "t,x,y,z,note\n" + rows().replace("\n", ',"fine,\nreally"\n'),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["crlf", "title", "decimal commas", "fortran", "pandas index"])
def test_ordinary_forms_need_no_notice(read, form):
    read(FORMS[form])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((utf, "θ") for utf in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("cp1252", "Température (°C)"),
        ("cp1251", "Температура воздуха"),
        ("cp932", "おんどのへんか"),
    ],
)
def test_encoding(read, encoding, name):
    assert_clean(read(CLEAN.replace("x", name).encode(encoding)), [name, "y", "z"])


def test_time_name_settles_code_page(read):
    assert_clean(read(("时间,温度,y,z\n" + rows()).encode("gbk")), ["温度", "y", "z"])


def test_encoding_option(read):
    assert_clean(read(CLEAN.replace("x", "θ").encode("cp737"), encoding="cp737"), "θyz")


@pytest.mark.parametrize("name", ["Time", "T", "time (s)", "t [ms]", "time_s", "Zeit", "tau"])
def test_time_names(read, name):
    assert_clean(read(f"{name},x,y,z\n" + rows()))


def test_temperature_is_not_time(read):
    assert_clean(read("t,T,y,z\n" + rows()), "Tyz")


@pytest.mark.parametrize(
    "content", [rows(), "Lorenz 63 run 1\n" + rows(" "), rows(";", comma), "0,1,2,3\n" + rows()]
)
def test_no_header(read, content):
    with pytest.warns(Notice, match="read as time"):
        assert_clean(read(content), ["x0", "x1", "x2"])


def test_no_time(read):
    content = pd.DataFrame(STATES).to_csv()
    assert read(content).dt is None
    assert_clean(read(content, dt=0.01), "012")


def test_first_column_as_coordinate(read):
    np.testing.assert_array_equal(read(rows(), time_column=False).states[0], TABLE)


def test_columns(read):
    data = read(CLEAN, columns=["Z", 1])
    assert data.names == ["z", "x"]
    np.testing.assert_array_equal(data.states[0], STATES[:, [2, 0]])


def test_decimal_option(read):
    content = "x\ty\n1,234\t2,500\n5,678\t1,000\n3,141\t7,250\n"
    with pytest.raises(UserError, match=r"line 2, column 0.*`decimal`"):
        read(content)
    assert read(content, decimal=",").states[0][0].tolist() == [1.234, 2.5]
    assert read(content, decimal=".").states[0][0].tolist() == [1234, 2500]


def test_one_column(read):
    assert read("x\n1,5\n2,5\n0,5\n", decimal=",").states[0].tolist() == [[1.5], [2.5], [0.5]]


def test_fortran_exponent_without_letter(read):
    assert read("x y\n1.0D+00 2\n1.2345-100 1\n3.0d0 5\n").states[0][1, 0] == 1.2345e-100


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("t,x\n", {}, "no rows of numbers"),
        ("t,x\n0,1.5\n1,2.5\n", {}, "too few rows"),
        (CLEAN.replace("\n0.05,", "\n0.05,about "), {}, "line 7, column 'x': 'about"),
        (CLEAN.replace("\n0.0,", "\n0.0,about "), {}, "line 2, column 'x': 'about"),
        (CLEAN.replace("\n0.05,", "\n0.05,1,"), {}, "line 7 has 5 cells"),
        (CLEAN.replace("\n0.05,", "\n").replace(",", " "), {}, "line 7 has 3 cells"),
        (CLEAN.replace("\n0.05,", '\n0.05,"'), {}, "line 7: a quotation mark"),
        ("t,x,y\n" + rows(), {}, "line 1 has 3 name"),
        ("t;x\n0;1,5\n1;2.5\n2;3,5\n", {}, "mixes decimal marks: line 3"),
        ("t,time,y,z\n" + rows(), {}, "`time_column`"),
        ("(1.5),(2.5)\n1.5,2.5\n2.5,0.5\n0.5,1.5\n", {}, "line 1, column 0.*not a number"),
        ("t,é,è,à\n".encode() + b"# \xe9\n" + rows().encode(), {}, "line 2: this is not utf-8"),
        (bytes(range(256)) * 4, {}, "not text"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        (CLEAN, {"dt": 0.02}, "`dt` is 0.02.*every 0.01"),
        (CLEAN, {"dt": -1}, "positive"),
        (CLEAN, {"columns": ["w"]}, "no column 'w'.*'x', 'y'"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"decimal": ";"}, "`decimal`"),
    ],
    ids=lambda value: "" if not isinstance(value, str) else value[:20],
)
def test_bad_input(read, content, options, message):
    with pytest.raises(UserError, match=message):
        read(content, **options)

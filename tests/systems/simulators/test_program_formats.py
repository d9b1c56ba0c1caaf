"""Reading states as programs write them."""

import io
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynlearn.systems.simulators.printing import Printing
from dynlearn.systems.simulators.program_formats import FORMATS, Short, Unreadable
from dynlearn.systems.simulators.states import start_state


def read(data, format="text", like=(0.0, 0.0, 0.0)):
    data = data.encode() if isinstance(data, str) else data
    return FORMATS[format](start_state(np.array(like))[1]).read(data)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -0.25 1e-100",
        "  1.5D+00 -2.5d-1  0.1-099\n",
        " 0.15000E+01-0.25000E+00 1.000-100\n",
        "1.5,-.25,1.0E-100,\r\n",
        "\ufeff# x y z 2\r\n1.5\r\n\r\n-0.25 ! y, after 1 step\r\n% 3\r\n1e-100 // z\r\n",
        "Solver 1.2 is ready\n*****\nx;y;z\n+1.5;-0.25;1Q-100\nDone in 3 steps\n",
        "[1.5, -0.25, 1e-100]",
        "(1.5, -0.25, 1e-100)",
        '"1.5"\t"-0.25"\r1e-100\r',
        "0x1.8p+0 -0x1p-2 1e-100",
    ],
)
def test_numbers_as_programs_print_them(text):
    assert read(text).tolist() == [1.5, -0.25, 1e-100]


def test_repeats_complex_pairs_and_values_that_are_not_finite():
    assert read("2*0.5, 1.").tolist() == [0.5, 0.5, 1]
    assert read("(1.0,2.0) (3.0D0,-4.0)", like=[0j, 0j]).tolist() == [1 + 2j, 3 - 4j]
    np.testing.assert_equal(read("-nan(ind), +Infinity, -Inf"), [np.nan, np.inf, -np.inf])


@pytest.mark.parametrize(
    "text, words",
    [
        ("", "has 0 numbers"),
        ("1 2\n", "has 2 numbers, and system.u0 calls for 3"),
        ("u = 1 2 3", "Passed over: 'u = 1 2 3'"),
        ("1,5 2,5 3,5", "has 6 numbers.*decimal points"),
        ("1 ****** 3", "too wide"),
        ("****** 2 3", "too wide"),
        ("1 2 1.#INF", "'1.#INF' is not a number"),
        ("1 (2) 3", "is not a number"),
        ("1 2 3e", "is not a number"),
        ("1 2.02.5", "is not a number"),
    ],
)
def test_nothing_is_guessed(text, words):
    with pytest.raises(Unreadable, match=words):
        read(text)


@pytest.mark.parametrize("name", FORMATS)
@given(st.lists(st.floats(-1e30, 1e30), min_size=6, max_size=6), st.data())
def test_a_state_comes_back_exactly_in_whatever_pieces(name, numbers, draws):
    u = np.reshape(numbers, (2, 3))
    data, reader = FORMATS[name].write(u), FORMATS[name](start_state(u)[1])
    cut = draws.draw(st.integers(1, len(data) - 1))
    reader.feed(data[:cut])
    with pytest.raises(Short):
        reader.take()
    reader.feed(data[cut:])
    assert reader.take().tolist() == u.tolist() and not reader.begun


def saved(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "format, data, words",
    [
        ("raw", np.ones(6, "f").tobytes(), "not float32"),
        ("raw", bytes(56), 'access="stream"'),
        ("npy", saved(np.ones((3, 2))), r"shape \[3, 2\]"),
        ("npy", saved(np.array([None] * 6)), "not a whole .npy"),
        ("npy", b"1 2 3 4 5 6", "not a .npy"),
        ("netcdf", b"1 2 3 4 5 6", "not NetCDF"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_binary_mistake_is_named(format, data, words):
    with pytest.raises(Unreadable, match=words):
        read(data, format, np.ones((2, 3)))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_is_exchanged_with_its_own_library(kind):
    with netCDF4.Dataset("in", memory=FORMATS["netcdf"].write(np.array([1.0, 2, 3]))) as file:
        assert file["u"][:].tolist() == [1, 2, 3]
    with netCDF4.Dataset("out.nc", "w", format=kind) as file:
        file.createDimension("time", None), file.createDimension("x", 3)
        file.createVariable("x", "d", "x")[:] = [7, 8, 9]
        file.createVariable("state", "d", ("time", "x"))[0, :2] = [4, 5]
    np.testing.assert_equal(read(Path("out.nc").read_bytes(), "netcdf"), [4, 5, np.nan])
    with netCDF4.Dataset("out.nc", "a") as file:
        file.createVariable("other", "d", "x")[:] = 0
    with pytest.raises(Unreadable, match="state, other. Name the state's variable u"):
        read(Path("out.nc").read_bytes(), "netcdf")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize(
    "dtype, attributes, stored, expected",
    [
        ("i2", {"scale_factor": 0.01, "add_offset": 1.0}, [50, -200], [1.5, -1, np.nan]),
        ("i4", {}, [4, 5], [4, 5, np.nan]),
        ("f4", {"scale_factor": 2.0}, [4, 5], [8, 10, np.nan]),
        ("f8", {"missing_value": [-99.0, -9.0]}, [-9, 5, -99], [np.nan, 5, np.nan]),
        ("i2", {"missing_value": np.int16(-9)}, [-9, 5], [np.nan, 5, np.nan]),
        ("f8", {"valid_range": [0.0, 9.0]}, [-1, 5, 10], [np.nan, 5, np.nan]),
    ],
)
def test_what_netcdf_marks_as_missing_is_nan(kind, dtype, attributes, stored, expected):
    with netCDF4.Dataset("out.nc", "w", format=kind) as file:
        file.createDimension("x", 3)
        variable = file.createVariable("u", dtype, "x")
        variable[: len(stored)] = stored
        variable.setncatts(attributes)
    np.testing.assert_allclose(read(Path("out.nc").read_bytes(), "netcdf"), expected)


@pytest.mark.parametrize("kind", ["raw", "npy", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_binary_state_that_is_cut_inside_its_numbers_is_short(kind):
    u, format = np.array([1.1, 2.2, 3.3]), kind if kind in FORMATS else "netcdf"
    data = FORMATS[format].write(u)
    if kind not in FORMATS:
        with netCDF4.Dataset("out.nc", "w", format=kind) as file:
            file.createDimension("time", None), file.createDimension("x", 3)
            file.createVariable("u", "d", ("time", "x"))[0] = u
        data = Path("out.nc").read_bytes()
    for missing in (1, 4, 8, 24):
        with pytest.raises(Short):
            read(data[:-missing], format)


FORTRAN = """
double precision :: u(4) = [1d0 / 3, -2d-120 / 3, -4d200 / 3, 0d0]
write (*, *) u
write (*, '(2D25.17)') u
write (*, '(4ES23.16)') u
write (*, '(4(G0, :, ","))') u
write (*, *) cmplx(u(1), u(2), 8), cmplx(u(3), u(4), 8)
end
"""


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_what_fortran_really_prints():
    Path("print.f90").write_text(FORTRAN)
    subprocess.run(["gfortran", "print.f90"], check=True)
    printed = subprocess.run(["./a.out"], capture_output=True, check=True).stdout
    assert b"D+00" in printed and b"-121-1.3" in printed
    expected = np.tile([1 / 3, -2e-120 / 3, -4e200 / 3, 0], (5, 1))
    np.testing.assert_allclose(read(printed, like=np.ones((5, 4))), expected, rtol=1e-15)


def test_the_digits_of_each_kind_of_format():
    values = np.array([1 / 3, 200 / 7, -1e-3 / 3, 0.5, 0])
    printed = {x: Printing.of(np.array([float(x % v) for v in values])) for x in ("%g", "%f")}
    assert printed["%g"].digits == 6 and printed["%g"].rounding(1) == pytest.approx(1e-5)
    assert printed["%f"].rounding(1e-2) == pytest.approx(1e-4)
    assert Printing.of(values) is None

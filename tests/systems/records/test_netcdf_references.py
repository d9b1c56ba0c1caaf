"""A stored run in NetCDF or HDF5, as models write them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynlearn
from dynlearn.errors import Notice, UserError
from dynlearn.sampling.pipeline.reference import open_reference, read_reference, require_reference
from dynlearn.training.arguments import configure

netCDF4 = pytest.importorskip("netCDF4")
pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.errors.Notice")
U, V = np.random.default_rng(0).standard_normal((2, 70, 4, 4)).round(2)
RATES = np.array([0.05, 0.083, 0.031])
WAVES = np.sin(np.arange(3000)[:, None] * RATES)  # a row a step


def write(variables, **sizes):
    """Each variable is its dimensions, its values and its attributes."""
    with netCDF4.Dataset("run.nc", "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (dimensions, values, attributes) in variables.items():
            kind = attributes.get("kind", "f8")
            variable = file.createVariable(name, kind, dimensions.split())
            variable.setncatts(attributes)
            variable[: len(values)] = values


def fields(*variables):
    stored = open_reference("run.nc", variables)
    return stored.states(slice(None)), stored.times


def checked(dt, keys=None):
    given = {"system": "stepper", "system.u0": [1.0, 1, 1], "system.dt": dt}
    keys = {"system.reference": "run.nc"} | (keys or {})
    step = (lambda u, t, dt: u / 2 + np.cos(np.pi * t)) if len(keys) > 1 else (lambda u: u / 2)
    settings, system = configure(step, given, keys)
    require_reference(settings, system)
    return settings.system, system


def test_axes_go_by_their_names():
    turned = ("x time y", V.transpose(2, 0, 1), {})
    staggered = ("time x y_edge", V.transpose(0, 2, 1), {})
    write({"u": ("time y x", U, {}), "v": turned, "w": staggered}, time=70, y=4, x=4, y_edge=4)
    assert fields("u", "v", "w")[0] == pytest.approx(np.stack([U, V, V], 1))


def test_bounds_coordinates_and_fixed_fields_are_no_fields():
    times = np.arange(70) / 4
    variables = {
        "when": ("when", times, {"units": "days since 2000-01-01", "bounds": "edges"}),
        "edges": ("when two", np.c_[times, times + 1], {}),
        "time_bnds": ("when two", np.c_[times, times + 1], {}),
        "depth": ("y x", V[0], {}),
        "u": ("y x when", U.transpose(1, 2, 0), {}),
    }
    write(variables, when=70, y=4, x=4, two=2)
    states, found = fields()
    assert states == pytest.approx(U) and found == pytest.approx(times)


def test_groups_are_searched():
    variables = {"ocean/u": U, "air/u": V, "air/high/v": -V}
    variables = {name: ("time y x", x, {}) for name, x in variables.items()}
    write(variables | {"time": ("time", np.arange(70), {})}, time=70, y=4, x=4)
    states, times = fields("/ocean/u", "v")
    assert states == pytest.approx(np.stack([U, -V], 1)) and times[-1] == 69
    with pytest.raises(UserError, match="several groups. It has: ocean/u, air/u, air/high/v"):
        fields("u")


@pytest.mark.parametrize(
    ("attributes", "last"),
    [
        ({}, []),
        ({"kind": "f4"}, []),
        ({"kind": "i2", "scale_factor": 0.01}, []),
        ({"missing_value": [-5.0, -7.0]}, [[0, -7, 0]]),
        ({}, [[0, 1e20, 0]]),
    ],
)
def test_an_unwritten_record_is_refused_before_training(attributes, last):
    rows = np.array([*WAVES[:99], *last])
    write({"u": ("time x", rows, attributes)}, time=100, x=3)
    with pytest.raises(UserError, match="unwritten or infinite value in row 99"):
        checked(0.25)


@pytest.mark.parametrize(
    ("units", "gap", "dt", "every"),
    [
        ("hours since 1979-01-01", 6, 0.25, 1),  # dt in days
        ("hours since 1979-01-01", 6, 3, 2),  # in hours
        ("hours since 1979-01-01", 6, 7200, 3),  # in seconds
        ("days since 1979-01-01", 0.5, 6, 2),
        ("seconds", 21_600, 0.125, 2),
        ("", 1, 0.05, 1),  # the rows' numbers
        ("", 1, 0.25, 4),  # or true times
        ("", 5, 0.3, 5),  # the steps' numbers
        ("1", 0.1, 0.05, 2),
    ],
)
def test_the_spacing_is_found_in_any_unit(units, gap, dt, every):
    rows = WAVES[::every][:500]
    times = ("time", gap * np.arange(500), {"units": units})
    write({"u": ("time x", rows, {}), "time": times}, time=500, x=3)
    states, spacing = read_reference(*checked(dt), WAVES[700:])
    assert spacing == every and states == pytest.approx(rows)


def test_the_time_scale_gives_the_pace_where_the_path_does_not():
    times = ("time", 6 * np.arange(500), {"units": "hours"})
    write({"u": ("time x", WAVES[:500], {}), "time": times}, time=500, x=3)
    section, system = checked(0.25)
    section = section.model_copy(update={"time_scale": 0.25 / np.sqrt(np.mean(RATES**2))})
    assert read_reference(section, system, WAVES[::24], stepwise=False)[1] == 1


def test_a_spacing_that_cannot_be_known_is_said():
    times = ("time", np.arange(500), {})
    write({"u": ("time x", WAVES[::4][:500], {}), "time": times}, time=500, x=3)
    with pytest.warns(Notice, match=r"system\.dt=0\.05.*not compared"):
        assert read_reference(*checked(0.05), WAVES)[1] is None


def test_a_forcing_gets_the_times_in_the_unit_of_the_step():
    times = ("time", 12 + 6 * np.arange(500), {"units": "hours since 2000-01-01"})
    write({"u": ("time x", WAVES[:500], {}), "time": times}, time=500, x=3)
    states, _ = read_reference(*checked(0.25, {"system.period": 2}), WAVES)
    assert states[:4, -1] == pytest.approx([0.5, 0.75, 1, 1.25])


def test_a_built_in_field_gives_its_own_pace():
    rates = dynlearn.make_system("lorenz63").rhs
    times = 0.025 * np.arange(400)
    rows = solve_ivp(rates, (0, 10), [-8, 8, 27], t_eval=times).y.T
    clock = ("time", 24 * times, {"units": "hours since 2000-01-01"})
    write({"u": ("time x", rows, {}), "time": clock}, time=400, x=3)
    settings, system = configure("lorenz63", {"system.dt": 0.025}, {"system.reference": "run.nc"})
    assert read_reference(settings.system, system, rows[::7].copy(), stepwise=False)[1] == 1


@pytest.mark.slow
def test_a_map_agrees_with_its_own_run_in_hours():
    def henon(u):
        return np.array([1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]])

    rows = [np.array([0.63, 0.19])]
    while len(rows) < 4000:
        rows.append(henon(rows[-1]))
    clock = ("time", 24 * np.arange(4000), {"units": "hours since 2000-01-01"})
    write({"u": ("time x", rows, {}), "time": clock}, time=4000, x=2)
    keys = {"system": "map", "system.reference": "run.nc", "evaluation": "quick"}
    with pytest.warns(Notice, match="system.dt"):
        record = dynlearn.judge(henon, henon, rows[900], 1, keys, progress=False)
    assert record.verdict["outcome"] in ("kept", "consistent")

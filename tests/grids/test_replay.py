"""Stored fields on the route of a path."""

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.dynamics.grid import Grid
from dynlearn.errors import UserError
from dynlearn.sampling.auto.from_snapshots import find_walls, is_forced
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.training.arguments import configure
from tests.grids.pdes import complex_start, diffusion, ginzburg_landau, noise
from tests.helpers import command

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


def waves(count, seed=0):
    """A run of the Ginzburg–Landau equation on its attractor, `[count, 48]`, 0.2 apart."""
    step, rows = ginzburg_landau(48, 24), [np.roll(complex_start(48), seed) * (1 + seed / 10)]
    while len(rows) < 200 + count:
        rows.append(step(rows[-1]))
    return np.array(rows[200:])


def as_dataset(rows):
    parts = {"re": (("time", "x"), rows.real, {"units": "V"}), "im": (("x", "time"), rows.imag.T)}
    return xr.Dataset(parts, {"time": 0.2 * np.arange(len(rows)), "x": np.arange(48) / 2})


@pytest.mark.parametrize("wall", ["cell:+", "cell:-", "node:+", "node:-", "ghost:-", "copy:+"])
def test_a_solver_s_walls_are_found_in_its_snapshots(wall):
    step = diffusion(wall, dt=4, substeps=40)
    starts = noise(200, 24)
    starts[:, [0, -1]] *= wall != "node:-"
    assert find_walls(Grid((24,), (False,)), step(starts)) == [wall] * 2


def test_a_steady_forcing_is_told_from_chance():
    rows, grid = waves(800).real, Grid((48,), (True,))
    assert not is_forced(grid, rows)
    assert is_forced(grid, rows + 0.3 * np.sin(np.arange(48) * np.pi / 8))


@pytest.mark.parametrize("held", [10**6, 0])
def test_batches_come_from_all_of_each_run_and_never_span_two(held, monkeypatch):
    """With too little room, most of the record stays in its file."""
    monkeypatch.setattr("dynlearn.sampling.replay.HELD_NUMBERS", held)
    times = [np.arange(400), 1000 + np.arange(150), 2000 + np.arange(330)]
    for i, t in enumerate(times):  # a state's mean is its time
        np.save(f"run{i}.npy", t[:, None] + np.sin(np.arange(16) * np.pi / 8 + t[:, None]))
    keys = {"system.path": "run?.npy", "system.grid": ["periodic"], "system.dt": 1, "m": 2}
    settings, system = configure("data", keys, {"data.batch_size": 50, "precision": "float64"})
    run = prepare(settings, system=system)
    objective, last = run.objective(run.new_model()), run.settings.trainer.max_steps
    batches = run.sampler.batches(objective, range(last - 12, last), 0, False)
    trained = torch.cat([x["nominal"] for x in batches]).mean(2).round()
    tested = run.sampler.validation_batch(objective)["nominal"].mean(2).round()
    assert (trained.diff() == 1).all() and trained.shape[1] == 3
    assert not set(trained[:, :2].ravel().tolist()) & set(tested[:, 0].tolist())
    assert len(trained.unique()) > 0.6 * 880
    assert len(run.sampler.seen) == (880 if held else 200)


@pytest.mark.slow
def test_a_model_of_data_gives_their_names_back():
    data = as_dataset(waves(100))
    brief = {"evaluation": "none"}
    model = dynlearn.fit(data, steps=2, overrides=brief, folder="run", progress=False)
    assert model.record.config["system"]["grid"] == ["periodic"]
    found = dynlearn.rollout(dynlearn.load("run"), data.isel(time=[3, 5]), 4, t0=1)
    states, _, _, _ = found
    out = found.to_xarray()
    assert dict(out.im.sizes) == {"member": 2, "time": 5, "x": 48} and out.re.units == "V"
    np.testing.assert_array_equal(out.x, data.x)
    np.testing.assert_allclose(out.time, 1 + 0.2 * np.arange(5))
    np.testing.assert_array_equal(out.im[:, 0], data.im.T[[3, 5]])
    np.testing.assert_array_equal(out.re, states[:, :, 0])
    out.to_netcdf("forecast.nc")


@pytest.mark.parametrize(
    ("change", "shape"),
    [
        (lambda x: x.re + 1j * x.im, (48,)),
        (lambda x: x.re.expand_dims("channel", 1), (1, 48)),
        (lambda x: x.to_dataarray("part").transpose("time", "x", "part"), (2, 48)),
    ],
)
def test_a_grid_s_states_have_the_data_s_form(change, shape):
    data = change(as_dataset(waves(60)))
    grid = configure(data, {}, {})[1].space.grid
    assert (grid.shape, grid.kinds) == (shape, ["periodic"])
    assert grid.is_complex == np.iscomplexobj(data)


def test_any_rollout_becomes_a_dataset():
    found = dynlearn.rollout(dynlearn.make_system("lorenz63", dt=0.01), np.ones((2, 3)), 5)
    out = found.to_xarray()
    assert list(out) == ["x", "y", "z"] and out.z.dims == ("member", "time")
    np.testing.assert_array_equal(out.y, found.states[..., 1])


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda x: x.isel(time=slice(30)), {}, "only 30 snapshots"),
        (lambda x: x.where(x.x > 3), {"system.grid": ["periodic"]}, "have land"),
        (lambda x: 0 * x + 1, {"system.grid": ["periodic"]}, "never change"),
        (lambda x: x, {"system.grid": ["periodic"] * 3}, "does not fit"),
    ],
)
def test_what_cannot_be_learned_is_refused(change, keys, message):
    with pytest.raises(UserError, match=message):
        dynlearn.fit(change(as_dataset(waves(60))), overrides=keys, progress=False)


@pytest.mark.slow
@pytest.mark.renders
def test_stored_runs_are_learned_and_evaluated_again():
    for i in range(2):
        as_dataset(waves(700, i)).to_netcdf(f"run{i}.nc")
    keys = "system=data", "system.path=run*.nc", "trainer.max_steps=600", "evaluation.members=4"
    command("train", *keys, "logger=none", "hydra.run.dir=run").succeeds()
    command("evaluate", "run=run", "logger=none", "hydra.run.dir=again").succeeds()
    later = waves(200, 5)
    model = dynlearn.load("again")
    found = dynlearn.rollout(model, as_dataset(later[:100]), 1).to_xarray().isel(time=1)
    errors = found.re + 1j * found.im - later[1:101]
    assert np.linalg.norm(errors) < 0.05 * np.linalg.norm(np.diff(later[:101], axis=0))


def ocean(months=400):
    """Two damped, noisy oscillations of fixed patterns, with land, from north to south."""
    lat, lon = np.linspace(75, -75, 11), np.arange(0, 360, 20.0)
    y, x = np.meshgrid(*map(np.radians, (lat, lon)), indexing="ij")
    patterns = np.array([np.exp(1j * k * x) * np.cos(k * y) for k in (1, 2)])
    z, kicks = [np.ones(2, complex)], noise(months, 2, 2) @ [0.2, 0.2j]
    for kick in kicks[1:]:
        z.append(0.95 * np.exp([0.3j, 0.5j]) * z[-1] + kick)
    sst = np.where((x > 4) & (y > 0), np.nan, 15 + np.tensordot(z, patterns, 1).real)
    time = xr.date_range("1980-01-01", periods=months, freq="MS")
    return xr.DataArray(sst, {"time": time, "lat": lat, "lon": lon}, name="sst")


def test_a_field_with_land_is_reduced_with_the_weights_of_its_latitudes():
    sst, brief = ocean(), {"evaluation": "none"}
    dynlearn.fit(sst, model="lim", overrides=brief, folder="run", progress=False)
    model = dynlearn.load("run")
    weights = model.modes.weights.reshape(11, 18)[:, 0]
    np.testing.assert_allclose(weights / weights[5], np.cos(np.radians(sst.lat)))
    assert model.reduced.dim == 4
    out = dynlearn.rollout(model, sst[-1].T, 2).to_xarray().sst
    assert list(out.time.dt.strftime("%Y-%m-%d")) == ["2013-04-01", "2013-05-01", "2013-06-01"]
    np.testing.assert_allclose(out[0, 0], sst[-1])
    assert (out.isnull() == sst[-1].isnull().drop_vars("time")).all()


def test_a_mesh_takes_its_nodes_and_areas_from_its_file():
    flat = ocean(100).stack(cell=["lat", "lon"]).reset_index("cell").dropna("cell")
    areas = xr.DataArray(1 + np.arange(flat.cell.size) % 3, dims="cell")
    data = xr.Dataset({"sst": flat.assign_attrs(cell_measures="area: size"), "size": areas})
    modes = configure(data, {}, {})[1].modes
    np.testing.assert_array_equal(modes.nodes, np.c_[flat.lon, flat.lat])
    np.testing.assert_allclose(modes.weights / modes.weights[0], areas)

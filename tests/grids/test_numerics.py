import numpy as np
import pytest
import scipy.linalg
import torch

import dynlearn
from dynlearn.config.run_folder import arrays
from dynlearn.dynamics import exponential
from dynlearn.dynamics.grid import Grid
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.time_series.twins import settled_rate, twin_growth
from dynlearn.dynamics.waves import Waves
from dynlearn.errors import UserError
from dynlearn.evaluation.statistics.blocks import Climate
from dynlearn.evaluation.statistics.climate_statistics import Spectrum
from dynlearn.evaluation.statistics.correlation import forecast_skill
from dynlearn.sampling.auto import from_pulses
from dynlearn.sampling.auto.from_fields import FieldSizes, perturbations
from dynlearn.sampling.auto.symmetries import find_symmetries
from dynlearn.systems.find_grid import find_grid, likely_grid
from dynlearn.systems.simulators import store
from tests.grids.pdes import diffusion, noise, second_difference

WALLS = ["cell:+", "cell:-", "node:+", "node:-", "ghost:-", "copy:+"]


def flat_step(step, shape):
    return lambda rows: np.array([step(x.reshape(shape).copy()).ravel() for x in rows])


def test_coarsening_drops_waves_or_takes_block_means():
    fine = Grid.of((24, 12), ["periodic", "bounded"])
    coarse = fine.coarser(3)

    def wave(n, k):
        return np.cos(2 * np.pi * k * np.arange(n) / n + 1)[:, None]

    ramp = np.arange(12.0)
    found = fine.resampled(
        ((wave(24, 3) + wave(24, 4) + wave(24, 7)) * ramp).reshape(1, -1), coarse
    )
    assert found.reshape(8, 4) == pytest.approx(wave(8, 3) * [1, 4, 7, 10])
    assert fine.resampled(coarse.resampled(found, fine), coarse) == pytest.approx(found)


@pytest.mark.parametrize("wall", ["cell:+", "cell:-", "node:+", "node:-", "ghost:-"])
def test_a_solvers_diffusion_is_a_multiplier_of_the_mirrored_waves(wall):
    u, waves = 0.3 + noise(9), Waves(Grid((9,), (False,)), [wall, wall])
    u[[0, -1]] = 0.3 if wall == "node:-" else u[[0, -1]]
    amplitudes = waves(torch.tensor(u - 0.3).view(1, 1, 9)) * (2 * waves.angles()[0].cos() - 2)
    assert waves.fields(amplitudes).flatten().numpy() == pytest.approx(second_difference(u, wall))


def test_unlike_walls_give_quarter_waves():
    u = np.sin(np.pi / 2 * (np.arange(10) + 0.5) / 10)
    waves = Waves(Grid((10,), (False,)), ["cell:-", "cell:+"])
    variances = waves.variances(torch.tensor(u).view(1, 1, 10))[0]
    assert variances[1] == pytest.approx(0.5) and variances.sum() == pytest.approx(0.5)


@pytest.mark.parametrize("wall", WALLS)
def test_pulses_show_each_kind_of_wall(wall):
    grid, uniform = Grid((17, 16), (False, False)), np.full(17 * 16, 0.3)
    step = flat_step(diffusion("node:+", wall), grid.shape)
    found = from_pulses.find_walls(grid, uniform, step(uniform[None])[0], np.ones(1), step)
    assert found == ["node:+", "node:+", wall, wall]


@pytest.mark.parametrize("wall", [*WALLS, "periodic"])
def test_pulses_show_which_axes_wrap(wall):
    shape = (2, 12, 10)
    step = flat_step(diffusion("periodic", wall), shape)
    found = find_grid(likely_grid(shape, False), noise(240), step)
    assert (found.fields, found.periodic) == (2, (True, wall == "periodic"))


def test_a_matrix_of_unrelated_numbers_is_no_grid():
    mixing = noise(100, 100) / 10
    assert find_grid(likely_grid((10, 10), False), noise(100), lambda x: x @ mixing) is None
    assert likely_grid((40, 3), False) is None


@pytest.mark.parametrize(
    "shape, kinds, message",
    [
        ((8, 8), ["periodic", "open"], "periodic or bounded"),
        ((64,), ["periodic", "periodic"], "does not fit a state of shape"),
        ((48, 48), ["periodic"], "as 48 real fields"),
        ((48, 48, 2), ["periodic", "periodic"], "Put the fields first"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(shape, kinds, message):
    with pytest.raises(UserError, match=message):
        Grid.of(shape, kinds)


def test_block_coefficients_are_those_of_the_matrix_exponential():
    blocks = (noise(2, 2, 3) + 1j * noise(2, 2, 3, seed=1) - 2 * np.eye(2)[..., None]) * [
        1e-6,
        1,
        300,
    ]
    half, full, kick, *weights = exponential.block_coefficients(
        torch.tensor(blocks[:, :, None]), 0.5
    )
    for i, matrix in enumerate(np.moveaxis(blocks, 2, 0)):
        grown = scipy.linalg.expm(np.block([[matrix / 2, np.eye(2)], [np.zeros((2, 4))]]))
        assert full[:, :, 0, i].numpy() == pytest.approx(grown[:2, :2], abs=1e-5)
        steady = (weights[0] + 2 * weights[1] + weights[2])[:, :, 0, i]
        assert steady.numpy() == pytest.approx(grown[:2, 2:] / 2, abs=1e-5)


def test_kolmogorov_flow_is_that_of_exponax():
    """exponax 0.2.0's KolmogorovFlowVorticity, of order 4 in 40 steps of 0.005, gave these."""
    x, y = np.meshgrid(*[np.arange(48) * 2 * np.pi / 48] * 2, indexing="ij")
    w = 2 * np.sin(x + 2 * y) + np.cos(3 * x - y + 1) + 0.5 * np.sin(2 * x)
    after = dynlearn.make_system("kolmogorov", points=48).step(w, dt=0.2)
    expected = [-0.55968143, 2.64708872, -1.22814815, -1.68010417]
    assert after[[0, 7, 20, 41], [0, 31, 5, 44]] == pytest.approx(expected, abs=1e-5)


def red_fields(count, seed, slope=2.0):
    amplitudes = (1 + np.arange(33)) ** (-slope / 2)
    return np.fft.irfft(amplitudes * np.fft.rfft(noise(count, 64, seed=seed)))


def test_perturbations_have_the_states_own_spectrum():
    path = red_fields(2000, 0)
    sizes = FieldSizes.of(path, Grid((64,), (True,)))
    drawn = perturbations(path, sizes, 2000, np.random.default_rng(0))
    ours, true = (np.mean(abs(np.fft.rfft(x)) ** 2, 0) for x in (drawn, path))
    assert ours[:12] == pytest.approx(true[:12], rel=0.15) and ours[-1] < 0.01 * ours[1]


@pytest.mark.parametrize("slope, differs", [(2.0, False), (2.4, True)])
def test_a_spectrum_differs_beyond_chance_only_if_it_is_another(slope, differs):
    spectrum = Spectrum(Climate([red_fields(800, 0)], Space.on(Grid((64,), (True,)))))
    runs = red_fields(4 * 800, 1, slope).reshape(4, 16, 50, 64)
    found = spectrum.compare(np.array([[spectrum.of_block(x) for x in run] for run in runs]))
    assert (found.value > found.chance) == differs and 0.05 < found.floor < 0.2


def test_twins_find_the_exponent_of_the_logistic_map():
    def advance(*both):
        return tuple(4 * x * (1 - x) for x in both)

    growth = twin_growth(advance, np.array([[0.3], [0.41]]), np.full((2, 1), 1e-9), 600)
    assert settled_rate(growth) == pytest.approx(np.log(2), abs=0.02)


def test_a_wave_at_the_wrong_speed_loses_its_correlation_on_time():
    path = np.cos(np.arange(16) * np.pi / 8 - 0.01 * np.arange(200)[:, None])
    skill = forecast_skill(lambda x: x, path, np.arange(4), 150, lambda x: x, 2.0)
    assert skill.time == pytest.approx(2 * np.arccos(0.9) / 0.01, rel=1e-3) and not skill.outlasted


def test_large_arrays_stay_on_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MAPPED_BYTES", 1000)
    rows, wanted = arrays.Rows(), noise(40, 2, 5)
    for piece in np.split(wanted, 8):
        rows.append(piece)
        assert (rows.array() == wanted[: len(rows)]).all()
    arrays.write_arrays(tmp_path / "a.npz", {"small": wanted[0], "large": rows.array()})
    found = arrays.read_arrays(tmp_path / "a.npz")
    assert (found["large"] == wanted).all() and isinstance(found["large"].base, np.memmap)


def test_a_store_of_large_states_keeps_them_all(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 10_000)
    monkeypatch.setattr(store, "SPARE_DISK", 0)
    written, states = store.Store(tmp_path / "store"), noise(30, 100)
    for row in states:
        written.add("value", row[None], 2 * row[None])
    written.close()
    (file,), later = store.read_samples(tmp_path / "store"), store.Store(None)
    later.learn("value", file.rows, 100)
    assert not file.rows.flags.owndata and (later.find("value", states[-1]) == 2 * states[-1]).all()
    assert later.find("value", states[0] + np.eye(100)[99]) is None


def test_a_vorticity_has_the_symmetries_of_the_square_with_signs():
    fine, coarse = (dynlearn.make_system("kolmogorov", points=n) for n in (48, 16))
    grids, w = (fine.space.grid, coarse.space.grid), fine.step(3 * noise(48 * 48), dt=2)

    def missed(x):
        before, after = (grids[0].resampled(y[None], grids[1])[0] for y in (x, fine.step(x)))
        return after - coarse.step(before)

    group = find_symmetries(*grids, w, missed, np.inf)
    mirrored = -np.roll(np.arange(1, 257).reshape(16, 16)[::-1], 1, 0).ravel()
    assert len(group) == 8 and (group == mirrored).all(1).any()
    assert len(find_symmetries(*grids, w, lambda x: missed(x) + noise(256), np.inf)) == 1

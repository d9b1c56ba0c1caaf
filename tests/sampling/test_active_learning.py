"""Where active learning spends its calls, on simulators that would mislead a simpler one."""

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.losses import samples
from dynlearn.progress import silent
from dynlearn.sampling import extent, proxy
from dynlearn.sampling.auto.scales import Scales
from dynlearn.sampling.exploration import Exploration, read_exploration, write_exploration
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.training.arguments import configure
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


def explored(f, u0, **keys):
    keys = {"system": "scipy", "model": "mlp", "system.u0": u0, "system.dt": 0.05} | keys
    settings, system = configure(f, keys, None)
    run = prepare(settings, silent, system)
    return run.sampler.exploration, run.problem


@pytest.mark.slow
def test_a_pilot_goes_on_until_it_has_come_round():
    def van_der_pol(t, u):
        return [u[1], 6 * (1 - u[0] ** 2) * u[1] - u[0]]

    found, problem = explored(van_der_pol, [2.0, 0.0], **{"system.max_calls": 1500})
    x = found.seen[:, 0].numpy()
    assert np.count_nonzero(np.diff(x > 0)) >= 3 and problem.calls_asked <= 0.75 * 1500
    assert found.states[:, 0].aminmax() == pytest.approx((-2.02, 2.02), abs=0.15)


@pytest.mark.slow
def test_a_simulator_that_comes_to_rest_gets_no_more_than_the_usual_hundred_periods():
    def spiral(t, u):
        return [-0.3 * u[0] - u[1], u[0] - 0.3 * u[1]]

    found, _ = explored(spiral, [1.0, 0.0], **{"system.max_calls": 600})
    assert 20 < found.values["evaluation.duration"] / (2 * np.pi) < 125


@pytest.mark.slow
def test_wild_samples_from_beside_a_pole_are_left_out():
    def with_a_pole(t, u):
        return np.add(zoo.cycle(t, u), [1e6 * (u[0] > 1.25) * (abs(u[1]) < 0.2), 0])

    found, _ = explored(with_a_pole, [1.0, 0.0], **{"system.max_calls": 1500, "method.eta": 0.2})
    assert len(found.samples["perturbed"]) > 500
    assert found.samples["perturbed"][:, 1].abs().max() < 10


@pytest.mark.slow
def test_the_step_is_halved_where_the_solver_alone_loses_the_attractor():
    def jerk(u):  # Sprott's simplest flow, which has a crisis at 2.0168
        x, y, z = u.unbind(-1)
        return torch.stack([y, z, y**2 - x - 2.017 * z], -1)

    system = dynlearn.make_system("custom", field=jerk, u0=[-0.54106, 0.59383, 0.45127], dt=0.05)
    start = torch.tensor([[-0.54106056, 0.59383201, 0.45127217]], dtype=torch.float64)
    states = dynlearn.rollout(system, start, 6000).states[0]
    with pytest.MonkeyPatch.context() as patched, torch.no_grad():
        patched.setattr(proxy.steps, "safe_step", lambda *_: 0.22)
        patched.setattr(proxy, "WATCHED_PERIODS", 20)
        known = Scales(states, states.std(0), 1.0, 12.0)
        assert proxy.with_a_step_that_holds(system, known).halvings >= 1
        patched.setattr(proxy.steps, "safe_step", lambda *_: 0.08)
        assert proxy.with_a_step_that_holds(system, known).halvings == 0


def test_rollouts_start_from_the_simulators_own_path_if_the_proxy_was_lost(tmp_path):
    lost, seen = torch.full((10, 2), 99.0), torch.arange(12.0).view(6, 2)
    write_exploration(RunFolder(tmp_path), Exploration({}, lost, seen, 1, {}, held=False))
    assert read_exploration(RunFolder(tmp_path)).state_sets()[1].equal(seen[3:])


def circle(turns, radius=1.0, centre=0.0, count=2000):
    angles = torch.linspace(0, 2 * np.pi * turns, count, dtype=torch.float64)
    return torch.stack([centre + radius * angles.cos(), radius * angles.sin()], 1)


PLANE, UNIT = dynlearn.make_system("custom", field=lambda u: -u, u0=[1, 1]).space, torch.ones(2)


def test_a_fast_excursion_counts_by_the_room_that_it_takes():
    states = torch.cat([circle(100, count=20_000), circle(1, radius=3, count=200)])
    share = (extent.evenly_in_space(states, PLANE, UNIT).norm(dim=1) > 2).double().mean()
    assert share == pytest.approx(0.75, abs=0.05)  # of the two circles' length


def test_a_long_run_strays_if_it_misses_a_lobe_but_not_if_it_misses_a_transient():
    run, other = circle(50), circle(1, centre=4, count=100)
    missed, strays = extent.compare(torch.cat([circle(1, count=100), other] * 4), run, PLANE, UNIT)
    assert strays and missed.equal(other.repeat(4, 1))
    spiral = circle(8, radius=torch.linspace(6, 1, 800), count=800)
    missed, strays = extent.compare(spiral, run, PLANE, UNIT)
    assert not strays and missed.norm(dim=1).min() == pytest.approx(1 + 0.5 * 2**0.5, abs=0.15)
    assert extent.compare(spiral, run[:0], PLANE, UNIT)[1]


def test_states_just_across_an_invariant_plane_are_no_starts():
    path = torch.tensor([[1.0, 1.0], [2.0, 1e-9]])
    states = torch.tensor([[1.0, 0.5], [-0.5, 0.1], [1.0, -1e-6]])
    assert extent.on_the_true_side(states, path, UNIT).equal(states[:2])


def test_a_lone_sample_is_trained_on_and_keeps_its_derivatives():
    states = circle(1, count=105)
    states[20] = 9
    found = {"perturbed": torch.stack([states, -states], 1), "perturbed/jac": 2 * states}
    training, heldout = samples.split(extent.holding_out_typical(found, PLANE, UNIT))
    assert heldout["perturbed"].max() <= 1 and training["perturbed"].max() == 9
    assert training["perturbed/jac"].equal(2 * training["perturbed"][:, 0])
    assert (
        len(torch.cat([training["perturbed/jac"], heldout["perturbed/jac"]]).unique(dim=0)) == 105
    )


def test_the_step_suits_a_spike_in_which_little_time_is_spent():
    def spiking(u):  # the unit circle, of which a short arc is passed a hundred times as fast
        x, y = u.unbind(-1)
        return torch.stack([-y, x], -1) * (1 + 100 * torch.exp(8 * (x - 1)))[..., None]

    system = dynlearn.make_system("custom", field=spiking, u0=[1, 0], dt=1e-3)
    states = circle(1, count=100_000)
    times = (1 / spiking(states).norm(dim=1)).cumsum(0)
    states = states[torch.searchsorted(times, torch.linspace(0, 0.9999, 8000) * times[-1])]
    with torch.no_grad():
        flow = proxy.free_flow(system, Scales(states, states.std(0), 1.0, float(times[-1]) / 16e3))
        after = flow.advance(circle(1, count=200)[:, None])[:, 0]
    assert (after.norm(dim=1) - 1).abs().max() < 0.01


def test_calls_go_to_the_true_path_while_the_proxy_misses_it(monkeypatch):
    def trapped(self, known, starts, periods):
        states = circle(20, radius=0.1)
        return states, states, known.period

    monkeypatch.setattr(proxy.Proxy, "roll_out", trapped)
    monkeypatch.setattr(proxy, "long_run", lambda *_: None)
    monkeypatch.setattr(proxy, "FIRST_STEPS", 2)
    monkeypatch.setattr(proxy, "LATER_STEPS", 1)
    found, problem = explored(zoo.cycle, [1.0, 0.0], **{"system.max_calls": 4200})
    # It goes beyond the usual 2,500 calls, in part to follow the simulator farther.
    assert problem.calls_asked == pytest.approx(4200 - 700, abs=30) and not found.held
    assert len(found.samples["nominal"]) > 0.5 * problem.calls_asked
    assert (found.samples["perturbed"][:, 0].norm(dim=1) > 0.6).double().mean() > 0.5


@pytest.mark.slow
def test_a_field_of_many_waves_gets_one_wide_layer_unless_the_user_chose_a_size():
    def labyrinth(t, u):
        return 8 * np.sin(np.roll(u, -1)) - 0.45 * u

    def size(**keys):
        keys |= {"system": "scipy", "system.u0": [1.0, 2.0, 4.0], "system.dt": 0.05, "model": "mlp"}
        settings, system = configure(labyrinth, keys | {"system.max_calls": 3000}, None)
        model = prepare(settings, silent, system).settings.model
        return model.depth, model.width

    assert size() == (1, 109)  # 766 weights, for the 771 of two layers of 24
    assert size(**{"model.width": 30}) == (2, 30)


@pytest.mark.slow
def test_samples_from_up_an_exponential_wall_are_left_out():
    asked = []

    def diode(t, u):
        asked.append(u[0])
        return np.add(zoo.cycle(t, u), [0, np.exp(60 * (u[0] - 1.02))])

    found, _ = explored(diode, [1.0, 0.0], **{"system.max_calls": 1000, "method.eta": 0.2})
    states, rates = found.samples["perturbed"].unbind(1)
    assert max(asked) > 1.2 and rates.abs().max() < 30  # at 1.2, the rate is 49,000
    assert states.norm(dim=1).max() > 1.2  # away from the wall, samples as far out are kept


@pytest.mark.slow
def test_a_lobe_that_the_pilot_never_saw_is_found_under_a_small_cap():
    def lorenz(t, u):
        return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

    keys = {"recipe": "precise", "model": "mlp", "system.max_calls": 1000}
    model = dynlearn.fit(lorenz, [-5.0, -8, 20], 0.01, overrides=keys, progress=False)
    other_lobe = np.array([12.0, 14, 30])
    assert model.rhs(0, other_lobe) == pytest.approx(lorenz(0, other_lobe), rel=1e-3)

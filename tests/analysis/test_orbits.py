import numpy as np
import pytest

from dynlearn import Notice, make_system, periodic_orbits
from dynlearn.analysis.questions.shooting import product_eigenvalues

pytestmark = pytest.mark.filterwarnings("error::dynlearn.Notice")
START = [-5.8, -8.2, 19.5]


def lorenz(t, u):
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


@pytest.mark.slow
def test_the_shortest_orbit_of_lorenz_63_is_polished_from_a_wrong_model():
    (orbit,) = periodic_orbits(make_system("lorenz63", rho=28.01), START, 1.7, lorenz)
    # Viswanath, Nonlinearity 16, 1035
    assert orbit.verified and orbit.period == pytest.approx(1.5586522107, abs=1e-8)
    sizes = orbit.multipliers.abs()
    assert sizes[1] == pytest.approx(1, abs=1e-5)
    # Liouville's formula, with the constant divergence
    assert sizes.log().sum() == pytest.approx(-41 / 3 * orbit.period, rel=1e-3)


@pytest.mark.slow
def test_the_logistic_map_has_one_cycle_for_each_binary_necklace():
    system = make_system("map", step=lambda u: 3.9999999 * u * (1 - u), u0=[0.3], vectorized=True)
    orbits = periodic_orbits(system, [0.3], 4)
    assert [x.period for x in orbits] == [1, 1, 2, 3, 3, 4, 4, 4]
    sizes = sorted(float(x.multipliers.abs()) for x in orbits)
    assert sizes == pytest.approx([2, 4, 4, 8, 8, 16, 16, 16], rel=1e-3)
    assert len(orbits.plot().axes) == 8 and not any(x.verified for x in orbits)


@pytest.mark.slow
def test_a_stepper_of_a_winding_angle_has_a_period_between_its_steps():
    def step(u):  # exactly, θ' = 1.3 and r' = −r; the angle is wrapped
        return np.c_[(u[:, 0] + 0.13) % (2 * np.pi), 1 + (u[:, 1] - 1) * np.exp(-0.1)]

    system = make_system("stepper", step=step, u0=[1.0, 2.0], dt=0.1, angles=[0], vectorized=True)
    (orbit,) = periodic_orbits(system, [1.0, 2.0], 11, lambda u: step(u[None])[0])
    assert orbit.verified and orbit.period == pytest.approx(2 * np.pi / 1.3, abs=1e-8)
    np.testing.assert_allclose(orbit.multipliers, [1, np.exp(-orbit.period)], atol=1e-6)


@pytest.mark.slow
def test_a_forced_orbit_starts_at_time_zero():
    def field(t, u):
        return [np.cos(t) - u[0]]

    def slower(t, u):
        return (t.cos() - u) * 0.99

    system = make_system("custom", field=slower, u0=[0.0], period=2 * np.pi)
    (orbit,) = periodic_orbits(system, [0.0], 13, field, dt=0.6)
    assert orbit.verified and orbit.period == pytest.approx(2 * np.pi)
    assert float(orbit.state) == pytest.approx(0.5, abs=1e-7)


@pytest.mark.slow
def test_an_equilibrium_is_no_orbit_and_another_system_is_no_reference():
    with pytest.warns(Notice, match="No periodic orbit"):
        orbits = periodic_orbits(make_system("lorenz63", rho=10), START, 1)
    assert not orbits and not orbits.complete
    with pytest.raises(ValueError, match="reference differs from the model"):
        periodic_orbits(make_system("lorenz63"), START, 1, "rossler")


@pytest.mark.slow
def test_rosslers_cycle_is_found_just_before_it_doubles():
    orbits = periodic_orbits(make_system("rossler", a=0.2, b=0.2, c=2.828), [1, 1, 0], 13)
    assert orbits.complete and [x.period for x in orbits] == pytest.approx([5.76956], abs=1e-5)
    assert orbits[0].multipliers[1].real == pytest.approx(-0.997, abs=1e-3)


@pytest.mark.slow
def test_a_long_cycle_is_no_drift_and_is_found_though_the_runs_are_in_phase():
    orbits = periodic_orbits(make_system("rossler", a=0.2, b=0.2, c=4.0), [1, 1, 0], 25)
    assert orbits.complete and [x.period for x in orbits] == pytest.approx([23.177], abs=1e-3)


def logistic(r):
    return make_system("map", step=lambda u: r * u * (1 - u), u0=[0.3], vectorized=True)


@pytest.mark.slow
def test_a_stable_cycle_is_found_from_runs_that_have_not_settled_and_the_list_is_not_complete():
    with pytest.warns(Notice, match="had not settled"):
        orbits = periodic_orbits(logistic(2.999), [0.5], 2, transient=0)
    assert not orbits.complete and [x.period for x in orbits] == [1]
    assert float(orbits[0].state) == pytest.approx(1 - 1 / 2.999)
    assert orbits[0].multipliers[0].real == pytest.approx(2 - 2.999)


@pytest.mark.slow
@pytest.mark.parametrize(("r", "period", "multiplier"), [(2.999, 1, -0.999), (3.01, 2, 0.9599)])
def test_runs_that_settle_slowly_are_waited_for(r, period, multiplier):
    orbits = periodic_orbits(logistic(r), [0.5], 2)
    assert orbits.complete and [x.period for x in orbits] == [period]
    assert orbits[0].multipliers[0].real == pytest.approx(multiplier)


def test_multipliers_far_below_rounding_and_complex_pairs():
    block = np.array([[2, 0, 0, 0], [0, 0.6, -0.8, 0], [0, 0.8, 0.6, 0], [0, 0, 0, -0.01]])
    basis = np.random.default_rng(0).normal(size=(4, 4))
    found = product_eigenvalues(np.tile(basis @ block @ np.linalg.inv(basis), (15, 1, 1)))
    np.testing.assert_allclose(np.sort(found), np.sort(np.linalg.eigvals(block) ** 15), rtol=1e-8)

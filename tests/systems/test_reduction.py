"""The modes of a large state, against a plain singular value decomposition."""

import numpy as np
import pytest

from dynlearn import Notice, UserError
from dynlearn.dynamics.sampling import held_out
from dynlearn.systems import reduction
from dynlearn.systems.find_grid import find_grid, likely_grid
from dynlearn.systems.mesh import Mesh
from dynlearn.systems.reduction import find_modes
from dynlearn.systems.simulators.states import Layout

POINTS, STEPS = 150, 600
TWO_FIELDS = Layout((2, POINTS), np.dtype(float))


def states(sizes, dim=2 * POINTS):
    """Random modes with these amplitudes, about a mean of 3."""
    draw = np.random.default_rng(0).standard_normal
    return 3 + draw((STEPS, len(sizes))) * sizes @ np.linalg.qr(draw((dim, len(sizes))))[0].T


def test_the_modes_are_those_of_the_weighted_and_scaled_states(monkeypatch):
    monkeypatch.setattr(reduction, "BLOCK_NUMBERS", 20_000)
    monkeypatch.setattr(reduction, "TRIED", 20)
    x = states(0.8 ** np.arange(60)) * np.repeat([1, 1e4], POINTS)
    masses = np.linspace(1, 9, POINTS)
    modes, (z,) = find_modes([x], TWO_FIELDS, 6, masses)

    spreads = np.sqrt(np.average(x.var(0).reshape(2, -1), 1, masses))
    roots = (np.sqrt(masses) / spreads[:, None]).ravel()
    exact = np.linalg.svd(((x - x.mean(0)) * roots)[~held_out(STEPS)])[2][:6]
    expected = x.mean(0) + (x - x.mean(0)) * roots @ exact.T @ exact / roots
    np.testing.assert_allclose(modes.decode(z) * roots, expected * roots, atol=2e-3)
    np.testing.assert_allclose(modes.encode(x), z, atol=1e-10)
    missed, whole = (((y - x) * roots)[held_out(STEPS)] ** 2 for y in (expected, x.mean(0)))
    assert modes.left_out[6] == pytest.approx(missed.sum() / whole.sum(), 1e-3)


def test_auto_takes_the_modes_that_there_are():
    assert find_modes([states(np.array([1, 0.7, 0.5, 0.3, 1e-3]))], TWO_FIELDS)[0].count == 4
    assert find_modes([states(np.ones(30))], TWO_FIELDS, most=12)[0].count == 12


def test_auto_takes_no_mode_that_a_few_states_alone_fill():
    x = states(np.ones(3)) + 0.02 * np.random.default_rng(1).standard_normal((STEPS, 2 * POINTS))
    x[:5] += 5 * np.eye(5, 2 * POINTS)  # a transient, which no held-out step shares
    modes = find_modes([x], TWO_FIELDS, most=8)[0]
    assert modes.count == 3 and modes.left_out[3] > 0.01
    with pytest.warns(Notice, match="system.reduce=3 is safer"):
        find_modes([x], TWO_FIELDS, 6)


def test_more_modes_than_the_states_span_are_refused():
    with pytest.raises(UserError, match="span only 3 modes. Use system.reduce=3"):
        find_modes([states(np.ones(3))], TWO_FIELDS, 4)


def test_a_constant_mask_stays_nan_and_a_changing_one_is_refused():
    x = states(np.ones(3))
    x[:, 10:40] = np.nan
    modes, (z,) = find_modes([x], TWO_FIELDS)
    np.testing.assert_allclose(modes.decode(z), x, atol=1e-9)
    x[7, 0] = np.nan
    with pytest.raises(UserError, match="not at the same points"):
        find_modes([x], TWO_FIELDS)


@pytest.mark.parametrize(
    ("shape", "field_of", "masses"),
    [
        ((2, 9), [0] * 9 + [1] * 9, [*range(9)] * 2),
        ((18,), [0] * 9 + [1] * 9, [*range(9)] * 2),
        ((9, 2), [0, 1] * 9, np.arange(9).repeat(2)),
        ((3, 3), [0] * 9, range(9)),
    ],
)
def test_the_weights_show_where_the_fields_are(shape, field_of, masses):
    mesh = Mesh.of(Layout(shape, np.dtype(float)), np.arange(9))
    assert list(mesh.masses) == list(masses)
    assert shape == (3, 3) or list(mesh.field_of) == field_of


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"weights": np.ones(7)}, "system.weights has 7 points"),
        ({"weights": -np.ones(POINTS)}, "negative"),
        ({"weights": [1, np.nan]}, "finite"),
        ({"weights": "none.npy"}, "system.weights=none.npy: there is no such file"),
        ({"nodes": np.ones((POINTS, 5))}, r"\[nodes, 2\]"),
        ({"nodes": np.ones((POINTS + 1, 2))}, "system.nodes has 151 points"),
    ],
)
def test_bad_weights_and_nodes_are_refused(given, words):
    with pytest.raises(UserError, match=words):
        Mesh.of(TWO_FIELDS, **given)


@pytest.mark.parametrize(
    ("shifts", "is_grid"), [((-1, 1), True), ((-6, -1, 1, 6), None), ((-15, -1, 1, 15), False)]
)
def test_a_mesh_that_is_numbered_row_by_row_is_no_grid(shifts, is_grid):
    """The middle case is a wave: two strong fronts, and little between them."""
    sizes = [0.02 if is_grid is None and abs(n) == 1 else 0.4 for n in shifts]

    def step(x):
        return sum(size * np.roll(x, n, 1) for size, n in zip(sizes, shifts, strict=True))

    found = find_grid(likely_grid((POINTS,), False), np.ones(POINTS), step)
    assert (found is None) == (is_grid is False)

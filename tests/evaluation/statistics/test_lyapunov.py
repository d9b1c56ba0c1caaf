import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import lyapunov_spectrum, make_system

LORENZ, ON_ATTRACTOR = make_system("lorenz63"), [[-5.8, -8.2, 19.5]]


def linear(matrix):
    return lambda u: u @ torch.tensor(matrix).to(u).T


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("matrix", "exponents"),
    [
        ([[-3.0, 0, 0], [0, 0.5, 0], [0, 0, -1]], [0.5, -1, -3]),
        ([[0.2, 2, 0], [-2, 0.2, 0], [0, 0, -40]], [0.2, 0.2, -40]),
        ([[1.0, 30], [0, -2]], [1, -2]),
    ],
)
def test_linear_flows_have_exact_exponents(matrix, exponents, dtype):
    starts = torch.zeros(2, len(matrix), dtype=dtype)
    result = lyapunov_spectrum(linear(matrix), starts, dt=0.02, steps=40, transient=300)
    np.testing.assert_allclose(result.exponents, [exponents] * 2, rtol=1e-3, atol=1e-3)
    assert result.divergence == pytest.approx(np.trace(matrix), rel=1e-5)


def test_a_sound_run_gives_errors_a_history_and_no_warning():
    result = lyapunov_spectrum(LORENZ, ON_ATTRACTOR)
    assert result.warnings == ()
    assert result.exponents.sum().item() == pytest.approx(-41 / 3, abs=1e-3)
    assert abs(result.exponents[0, 0] - 0.9056) < 3 * result.standard_errors[0, 0] < 0.15
    assert torch.equal(result.history[-1], result.exponents) and result.times[-1] == pytest.approx(
        300
    )


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"steps": 200}, "too short"),
        ({"dt": 0.1, "steps": 3000, "solver": "rk4"}, "step is too large"),
        ({"u0": [[300.0, 300, 300]], "transient": 0, "dt": 0.002}, "not settled"),
        ({"u0": [*ON_ATTRACTOR, [1e6, 1e6, 1e6]], "steps": 500}, "1 rollouts turned NaN"),
        ({"f": lambda u: -u - u.detach(), "steps": 50, "transient": 0}, "finite differences"),
    ],
)
def test_the_usual_mistakes_are_warned_of(arguments, complaint):
    with pytest.warns(dynlearn.Notice) as caught:
        result = lyapunov_spectrum(**{"f": LORENZ, "u0": ON_ATTRACTOR} | arguments)
    assert any(complaint in text for text in result.warnings)
    assert len(caught) == len(result.warnings) and result.mean.isfinite().all()


@pytest.mark.parametrize(
    "arguments",
    [
        *({"dt": dt} for dt in (0, np.nan, "0.1", 5.0)),
        *({"k": k} for k in (0, 4, 1.5)),
        *({"u0": u0} for u0 in ([[1, np.nan, 1]], [[1, 2]], [], "abc", [[1, 2, 3], [1]])),
        {"steps": 0},
        {"transient": -1},
        {"solver": "euler"},
        {"f": None},
        {"f": lambda u: u[:, :2]},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError):
        lyapunov_spectrum(**{"f": LORENZ, "u0": ON_ATTRACTOR, "steps": 50} | arguments)

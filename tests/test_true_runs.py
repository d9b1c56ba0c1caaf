"""The catalogue's true long runs, against published exponents."""

import pytest

from benchmarks import true_runs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
pytest.importorskip("dysts")


def long_run(name, scale, step, duration):
    lengths = {"transient": duration / 10, "duration": duration}
    return true_runs.long_run(
        name, {"system": {"rollout_dt": step, "scale": scale}, "evaluation": lengths}
    )


def test_lorenz_has_sprotts_exponent():
    found = long_run("Lorenz", [8.0, 9.0, 8.6], 0.02, 200)
    assert found["lambda1"] == pytest.approx(0.9056, abs=4 * found["se"]) and found["se"] < 0.005
    assert found["diverged"] == 0


def test_members_that_diverge_are_counted_and_the_others_measured():
    found = long_run("HyperLu", [8.0, 9.0, 6.0, 50.0], 0.008, 600)
    assert 0 < found["diverged"] < true_runs.MEMBERS and 0.9 < found["lambda1"] < 1.1

"""The rules that hold on every route, each on the fault that it is for."""

from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.evaluation.verdict import reach_verdict
from dynlearn.report.opening import opening
from tests.evaluation.test_routes import GRID, MAP, PATH, ROLLOUTS, henon, relaxing
from tests.grids.pdes import complex_start, ginzburg_landau

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
NOISY = MAP | ROLLOUTS | PATH | {"system.stochastic": True, "evaluation.duration": 2000}
KEYS = {"evaluation.duration": 100, "model.width": 8, "data.calls": 100, "model.noise": "white"}


def measured(value, limit, own_chance=0.0):
    """The metrics of a long reference, of which every statistic has this value and this limit."""
    found = {"lyapunov/rollouts": 48, "failures/total": 0, "closure/correlation_times": 500}
    found |= {"lyapunov/learned": None, "lyapunov/reference": None, "reference/measured": True}
    for name in ("w1", "spectrum", "autocorrelation"):
        ends = {"": value, "_limit": limit, "_floor": 0.01, "_reference_chance": own_chance}
        found |= {f"closure/{name}{end}": x for end, x in ends.items()}
    return found


@pytest.mark.parametrize("route", [{}, {"reference/recorded": True}, {"reference/stored": True}])
@pytest.mark.parametrize(
    ("found", "outcome"),
    [
        (measured(0.05, 0.1), "kept"),
        (measured(0.6, 0.9, own_chance=0.9), "unknown"),
        (measured(0.05, 0.9), "unknown"),  # nothing that can tell is left
        (measured(436, 1615, own_chance=0.3), "differs"),  # only the model's scatter is so wide
        (measured(0.2, 0.1), "differs"),
    ],
)
def test_chance_passes_no_model_and_excuses_no_gross_miss(found, outcome, route):
    assert reach_verdict(found | route, KEYS)["outcome"] == outcome


def test_a_step_that_is_worse_than_none_fails_whatever_its_statistics():
    waves = ginzburg_landau(24, 24)
    keys = GRID | {"system.coarsen": 2, "system.max_calls": 1000}
    found = dynlearn.judge(
        lambda a: -waves(a), ginzburg_landau(48, 24), complex_start(48), 0.2, keys, progress=False
    ).verdict
    assert found["outcome"] == "differs" and "as standing still" in found["text"]
    assert not found["forecasts"]


def test_a_model_that_cannot_forecast_is_not_offered_for_it():
    verdict = reach_verdict(
        measured(0.05, 0.1) | {"skill/step_ratio": 0.97, "skill/step_ratio_se": 0.01}
    )
    config = {"system": {"kind": "map"}, "judged": "mine"}
    assert verdict["outcome"] == "kept" and not verdict["forecasts"]
    assert "for forecasts" not in opening(config, verdict, Path()).use


def test_a_rollout_that_collapses_has_failed():
    found = dynlearn.judge(lambda u: 0.6 * u, relaxing(1, 1), [0.0], None, NOISY, progress=False)
    assert found.verdict["outcome"] == "lost" and found.metrics["failures/collapsed"] == 48


def test_a_coordinate_that_rests_on_the_clamp_has_failed():
    keys = MAP | {"system.stochastic": True, "system.delays": 2, "system.max_calls": 600}
    true, start = relaxing(1, 1), [0.0, 0.0]
    model = dynlearn.fit(
        true, start, steps=2, overrides=keys | {"model.noise": "white"}, progress=False
    )
    with torch.no_grad():  # the first coordinate is pushed out, and the second still moves
        model.learned.network.output_shift[0] += 30
    del keys["system.delays"]
    found = dynlearn.judge(model, true, start, None, keys | ROLLOUTS, progress=False)
    assert found.verdict["outcome"] == "lost" and found.metrics["failures/clamped"] == 48


@pytest.mark.parametrize("limit", [1e-6, 1])
def test_an_evaluation_that_runs_out_of_time_ends_in_a_verdict(limit):
    keys = MAP | {"evaluation.duration": 10**7, "evaluation.max_time": limit}
    keys |= {"system.max_calls": 2000}
    found = dynlearn.judge(henon(1.3), henon(1.4), [0.1, 0.1], None, keys, progress=False)
    assert found.metrics["evaluation/cut_short"] and "max_time" in found.verdict["text"]
    assert found.verdict["outcome"] != "consistent" and found.verdict["advice"]


@pytest.mark.slow
def test_a_shortened_evaluation_still_finds_the_fault():
    keys = MAP | {"evaluation.duration": 10**8, "evaluation.max_time": 10}
    found = dynlearn.judge(henon(1.2), henon(1.4), [0.1, 0.1], None, keys, progress=False)
    assert found.verdict["outcome"] in ("differs", "lost")
    assert found.metrics["lyapunov/duration"] < 10**6


@pytest.mark.slow
def test_advice_names_a_well_that_the_path_never_saw():
    draw = np.random.default_rng(3).standard_normal
    keys = {"system": "stepper", "system.stochastic": True, "system.vectorized": True}
    keys |= {"data.calls": 2000, "evaluation": "quick", "evaluation.duration": 400}

    def well(u):
        return u + 0.1 * (u - u**3) + 0.104 * draw(u.shape)

    found = dynlearn.fit(well, [1.0], 0.1, steps=200, overrides=keys, progress=False).record
    assert found.verdict["outcome"] == "differs" and "never went" in found.verdict["advice"]

import re
from pathlib import Path

import numpy as np
import pytest

import dynlearn
from benchmarks.verdicts import verdict_on
from dynlearn.evaluation.checks import needs_more_rollouts
from dynlearn.evaluation.verdict import reach_verdict
from tests import zoo
from tests.helpers import command, record, train

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SPECTRUM, ERRORS = [0.906, 0.0, -14.572], [0.002] * 3
AGREEING = {
    **{f"lyapunov/{side}": SPECTRUM for side in ("learned", "reference")},
    **{f"lyapunov/{side}_se": ERRORS for side in ("learned", "reference")},
    **{"lyapunov/duration": 300, "lyapunov/period": 0.75, "lyapunov/outliers": 0},
    **{"lyapunov/rollouts": 48, "lyapunov/reference_rollouts": 32, "lyapunov/whole_spectra": 32},
    **{"failures/total": 0, "failures/rarest": 0.091, "fresh/error": 1e-4, "fresh/jacobian": 1e-4},
    **{f"agreement/{key}": 0.02 for key in ("coordinates", "joint")},
    **{f"agreement/{key}_noise": 0.05 for key in ("coordinates", "joint")},
    **{"agreement/pace": 1.0, "agreement/pace_se": 0.002},
}


@pytest.mark.parametrize(
    ("change", "outcome", "words"),
    [
        ({}, "kept", "none of 48 rollouts failed.*fewer than 9.1% of rollouts"),
        ({"lyapunov/learned": [0.7, 0.0, -14.572]}, "differs", "exponent 1 is 0.7"),
        ({"lyapunov/learned": [0.906, 0.0, -17]}, "differs", "exponent 3 is -17"),
        ({"lyapunov/outliers": 6}, "differs", "6 of 48 rollouts have an outlying λ₁"),
        ({"failures/total": 3, "failures/escaped": 3}, "lost", "3 escaped part of the way"),
        ({"agreement/joint": 0.5}, "differs", "joint distribution is 0.5"),
        ({"agreement/pace": 3.0}, "differs", "3 times as far"),
        ({"fresh/error": 0.2}, "differs", "error at held-out states is 20"),
        # Weak evidence widens no tolerance.
        ({"lyapunov/reference_se": [0.1] * 3}, "unknown", "compared only to within 0.2"),
        ({"lyapunov/reference_se": None}, "unknown", "too little evidence"),
        ({"agreement/joint": 0.5, "agreement/joint_noise": 0.9}, "unknown", "joint"),
        ({"lyapunov/duration": 1.3}, "unknown", "only 1.7 oscillations.*evaluation.duration="),
        ({"fresh/jacobian": None}, "unknown", "Jacobian error at held-out states is not known"),
        (
            {"lyapunov/learned": [0.8, 0, -14.5], "lyapunov/reference_rollouts": 2},
            "unknown",
            "exponent 1 is 0.8",
        ),
    ],
)
def test_agreement_must_be_shown(change, outcome, words):
    verdict = reach_verdict(AGREEING | change)
    assert verdict["outcome"] == outcome and re.search(words, verdict["text"])
    assert (verdict["advice"] is None) == (outcome == "kept")
    assert all(x["result"] == "pass" for x in verdict["checks"]) == (outcome == "kept")


@pytest.mark.parametrize(
    ("trained", "words"),
    [
        (1e-4, "too few samples.*max_calls=8000"),
        (0.15, "more calls will not help"),
        (0.05, "more calls will not help"),
        (None, "not show"),
    ],
)
def test_advice_tells_too_few_samples_from_a_model_that_cannot_fit(trained, words):
    found = AGREEING | {"fresh/error": 0.2, "fresh/jacobian": 0.3, "fresh/training_error": trained}
    keys = {"system": {"max_calls": 2000}, "recipe": {"name": "precise"}}
    assert re.search(words, reach_verdict(found, keys)["advice"])


@pytest.mark.parametrize(
    ("along", "ratio", "chaotic", "ending"),
    [
        (0.9, 0.1, True, "λ₁ is 0.9 ± 0.1 (95% interval)."),
        (1.2, 0.1, True, "The model's own long run is less chaotic."),
        (0.9, 0.1, False, "(95% interval). The model does not confirm it. Why."),
        (0.9, 1.0, False, "leave open. There is no evidence of chaos. Why."),
        (0.05, 0.1, False, "leave open. There is no evidence of chaos. Why."),
    ],
)
def test_the_exponent_along_the_data_is_quoted_where_it_shows_chaos(along, ratio, chaotic, ending):
    found = {"lambda1": along, "lambda1_half_width": 0.1, "linear_error_ratio": ratio}
    found |= {"chaotic": chaotic, "chaos_evidence": "Why."}
    metrics = {f"data/{key}": x for key, x in found.items()}
    metrics |= {"reference/recorded": True, "lyapunov/learned_fixed": [True] * 3}
    assert ending in reach_verdict(AGREEING | metrics)["text"]


def test_every_finding_is_spelled_out():
    wrong = {"lyapunov/learned": [0.7, 0.0, -17], "agreement/joint": 0.5, "agreement/pace": 3.0}
    text = reach_verdict(AGREEING | wrong)["text"]
    assert all(x in text for x in ("exponent 1", "exponent 3", "joint", "3 times as far"))


@pytest.mark.parametrize(
    ("spectrum", "error", "regime"),
    [
        ([0.9, 0, -14], 0.01, "a chaotic attractor"),
        ([0.023, -0.05, -13], 0.047, None),
        ([0.003, -2, -3], 1e-4, "a limit cycle"),
        ([0.003, -0.002, -3], 1e-4, "a quasi-periodic orbit"),
    ],
)
def test_what_cannot_be_told_from_zero_is_not_called_zero(spectrum, error, regime):
    change = {"lyapunov/reference": spectrum, "lyapunov/reference_se": [error] * 3}
    assert reach_verdict(AGREEING | change)["regime"] == regime


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fault", "capped", "outcomes"),
    [
        ("flow", "none", True, ["consistent"]),
        ("map", "none", False, ["kept"]),
        ("flow", "mirrored", True, ["differs", "lost"]),
        ("flow", "wrong negative exponent", True, ["differs"]),
        ("flow", "rare trap", True, ["lost"]),
        ("map", "rare trap", False, ["lost"]),
        ("map", "one coordinate shifted", False, ["differs", "lost"]),
    ],
)
def test_planted_faults(kind, fault, capped, outcomes, monkeypatch):
    # All 48 rollouts miss such a trap once in 30 million runs, wherever chaos takes them.
    monkeypatch.setattr("benchmarks.planted.TRAPPED_SHARE", 0.3)
    found = verdict_on(kind, fault, capped, seed=0)
    assert found["outcome"] in outcomes and (found["calls"] <= 2000 or not capped)
    assert fault != "none" or found["regime"] == "a chaotic attractor"


@pytest.mark.slow
def test_a_trap_from_which_the_simulator_diverges_is_the_models_fault(monkeypatch):
    monkeypatch.setattr("dynlearn.evaluation.evidence.MOST_TRAPS", 48)
    monkeypatch.setattr("benchmarks.planted.TRAPPED_SHARE", 0.3)
    assert verdict_on("map", "rare trap", capped=False, seed=0)["outcome"] == "lost"


@pytest.mark.slow
@pytest.mark.renders
def test_judge_takes_plain_functions_and_writes_a_report():
    def sindy(u):
        return zoo.henon(u, 1.4, 0.30001)

    keys = {"system": "map", "evaluation.members": 2, "evaluation.diagnostics": ["rollouts"]}
    found = dynlearn.judge(sindy, zoo.henon, [0, 0], overrides=keys, folder="run", progress=False)
    assert found.verdict["outcome"] == "kept" == record("run")["verdict"]["outcome"]
    assert found.metrics["lyapunov/reference_rollouts"] > 2  # two members could not have told
    assert (
        found.metrics["failures/reference_rollouts"] == found.metrics["lyapunov/reference_rollouts"]
    )
    assert found.metrics["lyapunov/learned"] == pytest.approx([0.419, -1.623], abs=0.03)
    page = Path("run/report.html").read_text("utf-8")
    assert "sindy on henon" in page and "two standard errors of it" in page
    with pytest.raises(ValueError, match="3 coordinates, and the reference 2"):
        dynlearn.judge(dynlearn.make_system("rossler"), zoo.cycle, [1, 0], 0.1)


@pytest.mark.slow
def test_a_model_of_data_that_is_too_fast_is_not_kept():
    times = 0.2 * np.arange(4000)
    np.savetxt("run.csv", np.c_[times, np.cos(times), np.sin(times)], delimiter=",", header="t,x,y")
    keys = {
        "system.path": "run.csv",
        "evaluation.diagnostics": ["rollouts"],
        "evaluation.duration": 140,
    }
    for speed, outcome in ((1, "kept"), (3, "differs")):
        candidate = dynlearn.make_system(
            "scipy",
            field=lambda t, u, k=speed: k * np.array(zoo.cycle(t, u)),
            u0=[1, 0],
            vectorized=True,
        )
        found = dynlearn.judge(candidate, "data", overrides=keys, progress=False).verdict
        assert found["outcome"] == outcome and "sampling error only" in found["text"]


def test_a_uniform_fast_ring_is_excused():
    states = np.random.default_rng(0).normal(size=(2, 30))
    states[1, 10:14] = 0.3
    assert dynlearn.make_system("lorenz96", K=6, J=4).excused(states).tolist() == [False, True]


def test_runs_with_no_verdict_get_no_banner_of_success():
    train(folder="runs/a")
    command("compare", "runs=runs").succeeds()
    assert 'class="verdict unknown"' in Path("runs/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("failed", "kind", "own", "of", "grows", "outcome"),
    [
        (1, "escaped", 0, 16, True, "lost"),
        (1, "escaped", 0, 48, False, "lost"),
        (1, "escaped", 1, 48, False, "kept"),
        (12, "escaped", 1, 48, False, "lost"),
        (30, "escaped", 0, 16, False, "lost"),
        (1, "diverged", 1, 16, False, "lost"),
    ],
)
def test_the_reference_has_as_many_chances_to_fail(failed, kind, own, of, grows, outcome):
    found = AGREEING | {"failures/total": failed, f"failures/{kind}": failed}
    found |= {"failures/reference": own, "failures/reference_rollouts": of}
    found |= {"lyapunov/reference_rollouts": of}
    assert needs_more_rollouts(found) == grows and reach_verdict(found)["outcome"] == outcome


def test_a_close_fit_that_one_rollout_leaves_is_not_said_to_be_unable_to_fit():
    found = {"fresh/error": 3e-6, "fresh/training_error": 4e-6, "fresh/worst": 1.0}
    found |= {"failures/total": 1, "failures/diverged": 1}
    advice = reach_verdict(AGREEING | found, {"system": {"max_calls": 2000}})["advice"]
    assert "too few samples where it goes" in advice and "system.max_calls=8000" in advice

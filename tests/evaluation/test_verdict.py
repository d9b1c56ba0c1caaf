import pytest

from dynlearn.evaluation.verdict import reach_verdict

SPECTRUM = [0.906, 0.0, -14.572]
AGREEING = {
    "lyapunov/learned": SPECTRUM,
    "lyapunov/reference": SPECTRUM,
    "lyapunov/duration": 300,
    "lyapunov/rollouts": 32,
    "lyapunov/outliers": 0,
    "failures/total": 0,
}


@pytest.mark.parametrize(
    ("change", "outcome", "words"),
    [
        ({}, "kept", "none of 32 rollouts failed"),
        ({"lyapunov/learned": [0.7, 0.0, -14.572]}, "differs", "exponent 1 is 0.7"),
        ({"lyapunov/outliers": 6}, "differs", "6 of 32 rollouts have an outlying λ₁, and may"),
    ],
)
def test_the_verdict_does_not_rule_out_a_late_escape(change, outcome, words):
    verdict = reach_verdict(AGREEING | change)
    assert verdict["outcome"] == outcome and words in verdict["text"]
    assert "no rollout left" not in verdict["text"]

"""The gallery's scripts print the right answers, both as published and when they are run now."""

import re
from pathlib import Path

import pytest
from pytest import approx

from benchmarks.gallery import SCRIPTS, run
from benchmarks.published import read
from tests.helpers import ROOT

# Viswanath, Nonlinearity 16, 1035
PERIODS = [1.5586522107, *[2.3059072639] * 2, *[3.0235837034] * 2, 3.0842767758]
# For each script, patterns of its output, with the value of every match. Words are matched as text.
ANSWERS = {
    "lorenz63": {r"Verdict: (\w+)": ["kept"], r"exponent, \w+: (\S+)": approx([0.906] * 2, 0.02)},
    "reactor": {
        r"Verdict: (\w+)": ["kept"],
        r"has (.*)": ["a limit cycle"],
        r"temperature: (\S+)": approx([0], abs=0.04),  # 1% of its range
    },
    "fortran": {r"analysis: +(\S+)": approx([0], abs=0.5)},  # the observations' own noise
    "closure": {
        r"Verdict: (\w+)": ["consistent"],
        r"Noise: (\w+)": ["red"],
        r"(\d\.\d+)": approx([5.07] * 2, 0.03),  # the simulator's own spread
    },
    "measured": {
        r"Verdict: (\w+)": ["kept"],
        r"found: (\d+)": [10],
        r"exponent: (\S+)": approx([0.906], 0.08),
    },
    "turbulence": {r"corrected: (\S+)": approx([1], abs=0.03), r"fine solver: (\S+)": [1]},
    "pond": {r"Verdict: (\w+)": ["consistent"], r"Modes: (\d+)": approx([24], abs=5)},
    "forecast": {r"every (\S+)": approx([0.693 / 0.906], 0.15), r"(\d+) (?:members|left)": [0, 0]},
    "response": {r"= (\S+)": approx([1], 0.03)},
    "calibrate": {r"= (\S+)": approx([11.5, 31], 0.01)},
    "recover": {r"= (\S+)": approx([11.5, 33], 0.01)},
    "orbits": {r"Period (\S+): verified": approx(PERIODS, abs=1e-6)},
}


def require_answers(name, printed):
    for pattern, right in ANSWERS[name].items():
        found = [float(x) if re.match(r"-?\d", x) else x for x in re.findall(pattern, printed)]
        assert found == right, printed


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_has_a_page_that_shows_the_right_answers(name):
    assert f"<!-- table: gallery_{name} -->" in (ROOT / f"docs/gallery/{name}.md").read_text(
        "utf-8"
    )
    assert f"]({name}.md)" in (ROOT / "docs/gallery/index.md").read_text("utf-8")
    require_answers(name, read(f"gallery_{name}").printed[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_gives_the_right_answers_and_its_picture(name):
    require_answers(name, run(name, Path.cwd())["printed"])
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")

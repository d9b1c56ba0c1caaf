"""Commands compose to what they gave in release 0.2.1.

`compositions.json` holds that release's default configuration, and how each command departed
from it. Keys that were added since are not compared.
"""

import json
from pathlib import Path

import pytest

from dynlearn.config.compose import choices, compose
from dynlearn.config.tree import flatten
from dynlearn.experiments.sweep import expand
from tests.helpers import mostly_slow

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::dynlearn.Notice")
RELEASED = json.loads(Path(__file__).with_name("compositions.json").read_text())


@pytest.mark.parametrize("line", mostly_slow(RELEASED, every=2))
def test_a_command_composes_as_released(line):
    expected = {key: x for key, x in (RELEASED[""] | RELEASED[line]).items() if x != "absent"}
    found = flatten(compose(line.split()))
    assert {key: found.get(key, "absent") for key in expected} == expected


def test_tables_can_be_swept():
    jobs = expand(["tables.methods.mcjac.eta=3,5"])
    with pytest.warns(DeprecationWarning, match="stands for method.eta="):
        assert [compose(job)["method"]["eta"] for job in jobs] == [3, 5]


def test_tables_among_a_functions_overrides():
    values = {"method": "hes", "tables.methods.hes": {"alpha_hes": 7}, "seed": 1}
    assert compose(choices(values))["method"]["alpha_hes"] == 7 and values == {"seed": 1}

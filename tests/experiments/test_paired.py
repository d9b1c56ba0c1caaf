"""The paired differences of `compare`."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ttest_rel

from dynlearn.config.run_folder.arrays import write_arrays
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.scores import POWERS, Scores
from dynlearn.experiments.comparison.differences import differences
from dynlearn.experiments.comparison.groups import pool
from dynlearn.experiments.comparison.paired import NO_SCORES
from dynlearn.experiments.comparison.records import find_runs
from tests.experiments.test_compare import compare, stored_run

DRAW = np.random.default_rng(0)
STATES = DRAW.standard_normal((64, 3))
HARDNESS = np.exp(DRAW.standard_normal(8)).repeat(8)  # which dwarfs the gaps between methods


def scored_run(method, errors, metric="heldout/data", states=STATES, **settings):
    name = "-".join(map(str, (method, *settings.values())))
    folder, results = stored_run(name, 1.0, method__name=method, **settings), Results([], False)
    Scores.at(states, errors, np.ones(len(errors))).add_to(results, metric)
    write_arrays(folder.arrays, results.arrays)
    return folder


def found():
    groups = {x.settings["method"]: x for x in pool(list(find_runs(Path("runs"))))}
    (difference,) = differences(groups["mc"], groups["naive"])
    return difference.value - difference.margin, difference.value + difference.margin


def test_seeds_are_paired_as_scipy_pairs_them():
    errors = HARDNESS * np.exp(DRAW.standard_normal((2, 4, 64)))
    for seed in range(4):
        scored_run("mc", errors[0, seed], "field_error", seed=seed)
        scored_run("naive", errors[1, seed], "field_error", seed=seed)
    scored_run("naive", 1e6 * HARDNESS, "field_error", seed=9)  # which has no partner
    expected = ttest_rel(*errors.mean(2) ** POWERS["field_error"]).confidence_interval()
    assert found() == pytest.approx(expected)


def test_single_runs_are_paired_by_blocks_of_the_states_that_they_share():
    errors = HARDNESS * np.exp(DRAW.standard_normal((2, 64)))
    scored_run("mc", errors[0])
    scored_run("naive", errors[1, :48], states=STATES[:48])
    expected = ttest_rel(*errors[:, :48].reshape(2, 8, 6).mean(2)).confidence_interval()
    assert found() == pytest.approx(expected)


def test_a_planted_ranking_is_found_and_strangers_are_named():
    for method, factor in (("naive", 1.0), ("mc", 0.8), ("jac", 1.0), ("hes", np.inf)):
        errors = factor * HARDNESS * (1 + 0.01 * DRAW.standard_normal(64))
        scored_run(method, errors, "jacobian_error")
    scored_run("mcjac", 0 * HARDNESS, "jacobian_error", STATES + 1, data__seed=5)
    stored_run("old", 1.0, method__name="older")
    scored_run("torn", HARDNESS).arrays.write_bytes(b"damaged")
    compare()
    rows = [x.strip("| ").split(" | ") for x in Path("runs/tables.md").read_text().splitlines()]
    lower = {(x[0].split()[0], x[1].split()[0]): x[4] for x in rows if "8 blocks of states" in x}
    assert lower["mc", "naive"].startswith("mc") and lower["jac", "naive"] == "cannot tell"
    assert lower["hes", "naive"] == "not finite" and len(lower) == 6
    apart = {x[1]: x[0] for x in rows if len(x) == 2}
    assert apart["They differ from the first in data.seed."].startswith("mcjac")
    assert [x.split()[0] for x in apart[NO_SCORES].split("; ")] == ["older", "torn"]

import os
import re
from functools import cache
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.sizes import LIMITS, SPANS
from dynlearn.config.tree import flatten, updated
from dynlearn.errors import UserError
from tests.helpers import ROOT, TINY, command

SYSTEM_OF = {"system.N": "lorenz96_single", "system.points": "ks"}


@cache
def base(system="lorenz96", evaluation="paper"):
    return compose([f"system={system}", f"evaluation={evaluation}"])


def refusal(values, config=None):
    try:
        validate(updated(config or base(), values))
    except UserError as error:
        return str(error)
    return ""


@pytest.mark.parametrize("key", LIMITS)
def test_each_limit_is_sharp_and_its_refusal_names_key_value_and_limit(key):
    config, limit = base(SYSTEM_OF.get(key, "lorenz96")), LIMITS[key]
    assert f"{key}={limit + 1} is above its limit of {limit:,}" in refusal({key: limit + 1}, config)
    assert "above its limit" not in refusal({key: limit}, config)


@pytest.mark.slow
@given(st.dictionaries(st.sampled_from(sorted(LIMITS)), st.integers(1, 10**400), min_size=1))
def test_any_sizes_pass_or_are_refused_by_one_of_their_names(values):
    message = refusal(values)
    assert message or all(value <= LIMITS[key] for key, value in values.items())
    assert not message or any(f"{key}={value}" in message for key, value in values.items())


def test_every_whole_number_of_the_schema_has_a_limit_or_is_no_size():
    counts = flatten(validate(base()).model_dump())
    unlimited = {key for key, x in counts.items() if type(x) is int and key not in LIMITS}
    others = {"seed", "data.seed", "optimizer.warmup_steps", "trainer.validate_every"}
    others |= {"system.F", "system.h", "system.c", "system.held_out_fifth"}
    assert {key for key in unlimited if "objectives" not in key and "method." not in key} <= others


@pytest.mark.parametrize(
    "values",
    [
        {"model.width": 10**6},
        {"model.width": 10**4, "model.depth": 10**4},
        {"data.batch_size": 10**6, "m": 10**4},
        {"data.pool": 10**9},
        {"system.K": 10**6, "system.J": 10**6},
        {"system.K": 10**5, "evaluation.members": 10**6},
        {"system.K": 10**5, "evaluation.exponents": 10**6},
    ],
)
def test_sizes_that_are_too_large_together_are_refused(values):
    message = refusal(values)
    assert "1,000 GB" in message and all(f"{key}={x}" in message for key, x in values.items())


@pytest.mark.parametrize("key", SPANS)
def test_a_span_is_limited_in_steps_whatever_the_unit_of_time(key):
    assert key in refusal({key: 1e15})
    assert not refusal({key: 1e15, "system.dt": 1e12})
    assert not refusal({key: 1e15, "system.dt": "auto"})


def test_what_a_run_ignores_or_clips_may_be_large():
    assert not refusal({"evaluation.members": 10**8}, base(evaluation="none"))
    assert not refusal({"evaluation.exponents": 10**6, "evaluation.heldout": 10**10})


def test_what_this_machine_cannot_hold_is_refused_before_a_folder_is_made(monkeypatch):
    sizes, real = {"SC_PHYS_PAGES": 10**6, "SC_PAGE_SIZE": 1000}, os.sysconf
    monkeypatch.setattr(os, "sysconf", lambda name: sizes.get(name) or real(name))
    outcome = command("train", *TINY, "model.width=10000", "hydra.run.dir=run")
    outcome.is_refused("model.width=10000", "this machine has 1 GB")
    assert not Path("run").exists()


def test_running_out_of_memory_all_the_same_is_a_short_error(monkeypatch):
    import torch

    monkeypatch.setattr("dynlearn.training.job.prepare", lambda *args: torch.empty(2**58))
    command("train", *TINY).is_refused("more memory", "data.batch_size")


def test_the_docs_state_every_limit():
    text, stated = (ROOT / "docs/configuration.md").read_text("utf-8"), {}
    for limit, keys in re.findall(r"^\| ([\d,^]+) \| (.*)", text, re.MULTILINE):
        number, _, power = limit.replace(",", "").partition("^")
        stated |= dict.fromkeys(re.findall(r"`(.*?)`", keys), int(number) ** int(power or 1))
    assert stated == LIMITS

"""Runs of one system and `data.seed` are scored on the same states, which none has trained on."""

from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.sampling.shared_steps import covering, shared_steps
from dynlearn.training.arguments import configure
from tests.helpers import command

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
BRIEF = {"evaluation": "quick", "evaluation.members": 2, "evaluation.most_members": 2}
MAP = BRIEF | {"system": "map", "system.u0": [0.1, 0.1], "model": "quadratic"}
FIELD = MAP | {"system": "scipy", "system.u0": [1, 1, 20], "system.dt": 0.02}


def henon(u):
    return np.array([1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]])


def tangent(u, w):
    return np.array([w[1] - 2.8 * u[0] * w[0], 0.3 * w[0]])


def lorenz(t, u):
    return np.array([10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])


def prepared(f, keys):
    settings, system = configure(f, {}, keys)
    return prepare(settings, system=system)


def shared_by(f, keys):
    run = prepared(f, keys)
    shared = Context(run, run.new_model(), Workers()).shared
    asked = run.sampler.samples and [
        x[:, 0] for k, x in run.sampler.samples.items() if "/" not in k
    ]
    learned = torch.cat(asked) if asked else run.training.states
    assert not set(map(tuple, shared.states.tolist())) & set(map(tuple, learned.tolist()))
    return torch.cat([shared.states, shared.scale[None]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "keys", "others"),
    [
        (
            "lorenz63",
            BRIEF | {"evaluation.heldout": 64, "data.duration": 2, "recipe": "fast"},
            [{"recipe": "paper", "method": "naive"}, {"recipe": "precise", "seed": 1}],
        ),
        (
            henon,
            MAP | {"system.max_calls": 600},
            [{"system.tangent": tangent, "seed": 1}, {"method": "noise", "model": "mlp"}],
        ),
        (
            henon,
            MAP | {"system.max_calls": 12_000},
            [{"recipe": "fast", "model": "mlp"}, {"system.max_calls": 15_000, "method": "naive"}],
        ),
        (henon, MAP | {"data.calls": 200}, [{"method": "naive", "data.calls": 300}]),
        (lorenz, FIELD | {"system.max_calls": 900}, [{"method": "naive"}]),
    ],
    ids=["built-in", "capped", "samplers and caps", "no cap", "field"],
)
def test_the_states_depend_on_the_system_and_the_data_seed_alone(f, keys, others):
    first = shared_by(f, keys)
    for other in others:
        assert torch.equal(shared_by(f, keys | other), first), other
    if f is not lorenz:  # whose calibration is slow
        assert not torch.equal(shared_by(f, keys | {"data.seed": 7})[:4], first[:4])


@pytest.mark.slow
def test_a_field_that_is_a_tenth_too_fast_has_errors_of_a_tenth():
    keys = {"system.max_calls": 1000, "evaluation.duration": 1, "evaluation.transient": 0.2}
    keys |= BRIEF | {"system": "scipy"}
    found = dynlearn.judge(lambda t, u: 1.1 * lorenz(t, u), lorenz, [1, 1, 20], 0.02, keys).metrics
    assert (found["field_error"], found["jacobian_error"]) == pytest.approx((0.1, 0.1), rel=1e-5)
    assert found["simulator/calls"] <= 1000 and found["fresh/states"] >= 30


@pytest.mark.slow
def test_paths_of_different_lengths_are_scored_on_the_same_steps():
    keys = MAP | {"system.observe": [0, 1], "system.delays": None, "system.max_calls": 800}
    keys |= {"evaluation.diagnostics": ["heldout"], "trainer.max_steps": 2, "method.eta": 0.05}
    keys |= {"model": "mlp", "model.width": 4, "model.noise": "none"}
    step = lambda u: np.append(henon(u), 0.5 * u[2] + u[0])  # noqa: E731
    keys["system.u0"], digests, lengths = [0.1, 0.1, 0.0], set(), set()
    for method in ("naive", "mc"):
        sampler = prepared(step, keys | {"method": method}).sampler
        shared = sampler.exploration.samples["shared"]
        assert not torch.isin(sampler._rows(1, held=False)["nominal"], shared).any()
        own = {"method": method, "folder": Path("runs", method), "progress": False}
        model = dynlearn.fit(step, overrides=keys, **own)
        starts, ends = sampler.seen[shared].numpy(), sampler.seen[shared + 1].numpy()
        top, bottom = (((x - ends) / starts.std(0)) ** 2 for x in (model.step(starts), starts))
        expected = (top.sum() / bottom.sum()) ** 0.5
        assert model.record.metrics["heldout/step_error"] == pytest.approx(expected, rel=1e-4)
        digests.add(model.record.metrics["heldout/digest"])
        lengths.add(len(sampler.seen))
    assert len(digests) == 1 and len(lengths) == 2
    assert "blocks of states" in command("compare", "runs=runs").succeeds().out


def test_no_segment_that_is_trained_on_takes_a_shared_step():
    shared, pasts, m = shared_steps(2000, 30, 1000), 2, 3
    assert np.array_equal(shared + 30, shared_steps(2010, 50, 2000) + 50)
    taken = [bool(set(range(i + pasts, i + pasts + m)) & set(shared)) for i in range(900)]
    assert covering(shared, 900, pasts, m).tolist() == taken and 0.05 < np.mean(taken) < 0.15

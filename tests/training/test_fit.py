import logging
import os
import random
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from tests.helpers import TINY, train

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SMALL = {
    "data.duration": 7,
    "data.trajectories": 2,
    "data.batch_size": 16,
    "model.width": 16,
    "system.max_calls": 30_000,
    "data.pool": 128,
}


def cycle(u):
    return torch.stack([-u[..., 1], u[..., 0]], -1) + u * (1 - u.square().sum(-1, keepdim=True))


def global_state():
    return (
        *(torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        *(torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        *(dict(os.environ), list(sys.path), os.getcwd(), list(warnings.filters), np.geterr()),
        *(signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), logging.root.level),
    )


@pytest.mark.slow
def test_fit_writes_nothing_and_leaves_global_state_alone():
    dynlearn.fit(cycle, [1, 0], 0.1, steps=2, overrides=SMALL)  # the imports happen here
    before = global_state()
    with torch.no_grad():
        field = dynlearn.fit(cycle, np.array([1.0, 0]), 0.1, seed=0, steps=300, overrides=SMALL)
    dynlearn.wasserstein([[0, 0]], [[1, 1]])
    assert global_state() == before and not list(Path().iterdir())
    np.testing.assert_allclose(field([[0.6, 0.8]]), [[-0.8, 0.6]], atol=0.05)


def test_fit_is_the_same_training_as_the_command():
    overrides = {
        key: float(x) if "." in x else int(x)
        for key, _, x in (text.partition("=") for text in TINY)
        if "." in key
    }
    fitted, loaded = dynlearn.fit("lorenz63", overrides=overrides), dynlearn.load(train())
    assert all(map(torch.equal, fitted.parameters(), loaded.parameters()))


@pytest.mark.slow
def test_fit_into_a_folder_with_a_known_part():
    known, overrides = (lambda u: u), SMALL | {"evaluation": "none"}
    field = dynlearn.fit(
        cycle, [1, 0], 0.1, steps=3, known=known, overrides=overrides, folder="run"
    )
    u = torch.tensor([[0.6, 0.8]])
    assert torch.equal(dynlearn.load("run", known=known)(u), field(u))
    with pytest.raises(ValueError, match="known="):
        dynlearn.load("run")


@pytest.mark.parametrize(
    "arguments",
    [
        {"dt": -1},
        {"dt": None},
        {"u0": None},
        {"u0": [1, np.nan]},
        {"method": "best"},
        {"f": 3},
        {"overrides": {"width": 3}},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError):
        dynlearn.fit(**{"f": cycle, "u0": [1, 0], "dt": 0.1} | arguments)

"""No GPU is at hand, so the `meta` device stands for one."""

import sys
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.tree import updated
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.training.loop import move_to, resumed_module
from tests.helpers import TINY, command, config, train, weights


@pytest.fixture
def weights_move_in_place():
    """As they do between the CPU and CUDA."""
    torch.__future__.set_swap_module_params_on_conversion(True)
    yield
    torch.__future__.set_swap_module_params_on_conversion(False)


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_a_restored_optimiser_follows_its_weights(optimizer, request):
    folder = train(f"optimizer.name={optimizer}")
    module = resumed_module(prepare(config(folder)), RunFolder(folder))
    request.getfixturevalue("weights_move_in_place")
    move_to(module, torch.device("meta"))
    tensors = [x for x in tree_leaves(list(module.optimizer.state.values())) if torch.is_tensor(x)]
    assert {x.device.type for x in tensors} == {"meta"}


def test_resume_takes_another_accelerator():
    folder = RunFolder(train())
    expected = weights(folder.path)
    folder.write_config(updated(folder.read_config(), {"trainer.accelerator": "cuda"}))
    command("train", f"resume={folder.path}", "trainer.accelerator=cpu").succeeds()
    assert config(folder.path)["trainer"]["accelerator"] == "cpu"
    assert weights(folder.path) == expected


@pytest.mark.parametrize(("accelerator", "platform"), [("mps", "linux"), ("gpu", "darwin")])
def test_apples_gpu_is_refused_before_any_work(accelerator, platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    outcome = command("train", *TINY, f"trainer.accelerator={accelerator}", "hydra.run.dir=run")
    outcome.is_refused(f"trainer.accelerator={accelerator}", "float64", "trainer.accelerator=cpu")
    assert not Path("run").exists()

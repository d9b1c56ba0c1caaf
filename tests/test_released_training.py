"""A training loop that a program of an earlier release put together from dynlearn's parts."""

import pytest
import torch
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import read_checkpoint
from lightning import Trainer

from benchmarks.training import build, trained
from dynlearn.training.signals import StopRequest, current_handlers
from tests.helpers import TINY

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_released_callbacks_train_validate_and_save_under_a_callers_trainer():
    from dynlearn.training.data import Segments

    from dynlearn.training.callbacks import Checkpoints, Monitor

    keys = (*TINY, "trainer.max_steps=5", "trainer.validate_every=2")
    module, folder, ticks = build(*keys), RunFolder("run"), []
    segments = Segments(experiment=module.experiment, objective=module.objective, first_step=0)
    callbacks = [
        Monitor(segments.validation_batch, lambda: ticks.append),
        Checkpoints(folder, StopRequest(), current_handlers()),
    ]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=1, callbacks=callbacks, **quiet).fit(module, datamodule=segments)
    assert all(map(torch.equal, module.parameters(), trained(*keys).parameters()))
    history = read_checkpoint(folder)["state"]["history"]
    assert [row["step"] for row in history] == [2, 4, 5] and sum(ticks) == 5
    heldout = module.validation_losses(segments.validation_batch())
    assert heldout["total"].item() == pytest.approx(history[-1]["validation/total"])


@pytest.mark.parametrize("name", ["adam", "soap"])
def test_make_optimizer_gives_a_plain_pytorch_optimiser(name):
    from dynlearn.config.checks import validate
    from dynlearn.config.compose import compose
    from dynlearn.training.module import make_optimizer

    weight = torch.nn.Parameter(torch.tensor([1.0, -2.0]))
    section = validate(compose([f"optimizer.name={name}", "optimizer.lr=0.1"])).optimizer
    optimizer = make_optimizer((x for x in [weight]), section)
    for _ in range(15):
        optimizer.zero_grad()
        weight.square().sum().backward()
        optimizer.step()
    assert weight.norm() < 1.5

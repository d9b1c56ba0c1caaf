"""The product's training step in a bare loop, for the benchmarks."""

from collections.abc import Iterator

from dynlearn.config.compose import compose
from dynlearn.losses import Batch
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.training.module import NeuralODE


def build(*overrides: str) -> NeuralODE:
    return NeuralODE(prepare(compose(list(overrides))))


def batches(module: NeuralODE) -> Iterator[Batch]:
    return module.train_dataloader()


def trained(*overrides: str) -> NeuralODE:
    module = build(*overrides)
    for batch in batches(module):
        module.take_step(batch)
    return module

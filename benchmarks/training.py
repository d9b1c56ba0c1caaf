"""The product's training step in a bare loop, for the benchmarks."""

from collections.abc import Iterator

from dynlearn.config.compose import compose
from dynlearn.losses import Batch
from dynlearn.pipeline.prepare import prepare
from dynlearn.training.data import Segments
from dynlearn.training.module import NeuralODE


def build(*overrides: str) -> NeuralODE:
    return NeuralODE(prepare(compose(list(overrides))))


def batches(module: NeuralODE) -> Iterator[Batch]:
    return Segments(module.run, module.objective, first_step=0).batches(rank=0)


def trained(*overrides: str) -> NeuralODE:
    module = build(*overrides)
    for batch in batches(module):
        module.take_step(batch)
    return module
